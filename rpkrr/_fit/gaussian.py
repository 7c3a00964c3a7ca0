"""The sums of a linear family, about a fit that is near enough for them to keep their digits."""

from dataclasses import replace

import numpy as np

from rpkrr._fit.absorption import main_pass
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import LeastSquares
from rpkrr._sweep.points import Residuals, rough_residuals
from rpkrr._sweep.sample import Sample
from rpkrr._terms.model import Model

#: If the rough fit left the residual sum of squares below this share of what the pass summed,
#: six digits cancelled, and the pass is run again about the better fit.
_CANCELLATION = 1e-6


def _fixed_fit(working: WorkingModel) -> tuple[Array, Array, Array]:
    """The fit's coefficients of the fixed functions, the squares it leaves, and if it is exact."""
    problem, sums = working.problem, working.sums
    coordinates = problem.to_columns(problem.to_fixed).T @ sums.cross
    left = sums.squares - (coordinates**2).sum(axis=0)
    return problem.to_fixed @ coordinates, left, left <= working.rounding_squares


def _by_term(problem: LeastSquares, fixed: Array) -> tuple[Array, ...]:
    """From coefficients of the fixed functions to each term's share, as coefficients of X."""
    owners = problem.owners[: problem.fixed]
    terms = dict.fromkeys(filter(None, owners))
    marks = (np.array([one is term for one in owners]) for term in terms)
    return tuple(problem.to_columns(fixed * own[:, None]) for own in marks)


def _residuals_less(working: WorkingModel, coef: Array) -> Residuals:
    """Random effects stay, since the sums would only hold them again."""
    residuals, levels = working.residuals.less(coef), working.sums.levels
    if levels is None or working.random is not None:
        return residuals
    return residuals.with_levels(levels.residuals - levels.design @ coef)


async def least_squares(outcome: Outcome, model: Model, responses: Array) -> WorkingModel:
    """One pass serves every response of a linear family."""
    survey = outcome.survey
    residuals = rough_residuals(model.design, outcome.offset, responses, survey.pilot)
    pilot = Sample.pilot(survey, model.design)  # While it is held, its rows are coded only once.
    first = await main_pass(survey, residuals, outcome.covariances)
    if first.levels is None:
        working = WorkingModel(outcome, model, residuals, first, pilot)
    else:
        working = WorkingModel.of(outcome, model, residuals, first)
    sums, levels = working.sums, working.sums.levels
    summed = sums.squares + (levels.squares if levels and not working.random else 0.0)
    fixed, left, exact = _fixed_fit(working)
    if (left >= _CANCELLATION * summed).all() and not summed[exact].any():
        return working
    problem = working.problem
    residuals = _residuals_less(working, problem.to_columns(fixed))
    sums = await main_pass(survey, residuals, outcome.covariances)
    working = replace(working, residuals=residuals, sums=sums)
    more, _, exact = _fixed_fit(working)
    if exact.any() and working.random is None:
        # If y is a sum of the fixed functions, a curve would have only its rounding errors to
        # follow. So they count as noise that no function fits, within the limit of `rounding`.
        coef, fixed = problem.to_columns(more * exact), fixed + more * exact
        sums, noise = working.sums.plus(-coef), working.rounding_squares / 4
        sums = replace(
            sums, cross=sums.cross * ~exact, squares=np.where(exact, noise, sums.squares)
        )
        working = replace(working, residuals=_residuals_less(working, coef), sums=sums)
    return working.but(taken=_by_term(problem, fixed))
