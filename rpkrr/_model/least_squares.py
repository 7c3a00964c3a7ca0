"""The Gaussian family: one pass serves every response."""

from dataclasses import replace

import numpy as np

from rpkrr._model.null_fit import NullSpace
from rpkrr._model.penalties import Penalties
from rpkrr._model.regression import Problem, Regression, regression_of
from rpkrr._model.residuals import Offset, Residuals, rough_residuals
from rpkrr._passes.levels import main_pass
from rpkrr._runtime.types import Array

#: If the rough fit left the residual sum of squares below this share of what the pass summed,
#: six digits cancelled, and the pass is run again about the better fit.
_CANCELLATION = 1e-6


def summarise(problem: Problem, offset: Offset, responses: Array) -> tuple[Residuals, NullSpace]:
    """Pass over the rows. Return the residuals that were read, and their sums."""
    survey, model = problem.survey, problem.model
    residuals = rough_residuals(model.design, offset, responses, survey.pilot)
    space = problem.space(residuals, main_pass(survey, model.design, residuals))

    to_fixed = space.features[:, : space.fixed] @ space.to_fixed
    coordinates = to_fixed.T @ space.sums.cross
    left = space.sums.squares - (coordinates**2).sum(axis=0)
    levels, summed = space.sums.levels, space.sums.squares
    if levels is not None:
        summed = summed + levels.weights @ levels.residuals**2
    if (left >= _CANCELLATION * summed).all():
        return residuals, space
    coef = to_fixed @ coordinates
    residuals = residuals.less(coef)
    if levels is not None:
        residuals = residuals.with_levels(levels.residuals - levels.design @ coef)
    return residuals, replace(space, sums=main_pass(survey, model.design, residuals))


def regressions(
    problem: Problem, offset: Offset, responses: Array, variance: float | None
) -> list[Regression]:
    """One regression for each set of responses whose null models have the same penalties."""
    residuals, space = summarise(problem, offset, responses)
    if not len(space.sizes):
        return [regression_of(problem, residuals, space, np.empty(0), variance)]
    problem, residuals = problem.absorbing(residuals, space.sums)
    rule, sharing = Penalties(space, variance), dict[tuple[float, ...], list[int]]()
    for j in range(len(responses)):
        problem.survey.rows.workers.check()
        sharing.setdefault(tuple(rule.for_test(rule.for_fit(j), rounded=True)), []).append(j)
    found = []
    for penalties, places in sharing.items():
        which = np.array(places)
        own = replace(space, sums=space.sums.select(which))
        found.append(
            regression_of(problem, residuals.select(which), own, np.array(penalties), variance)
        )
    return found
