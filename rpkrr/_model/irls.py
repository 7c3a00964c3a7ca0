"""Fit a family's model by iteratively reweighted least squares: first the pilot, then every row.

Each pass gives the cross products of the working response, on which the step and any λ are found.
This is the performance iteration of Gu (1992), as in Wood, Goude and Shaw (2015).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from rpkrr._ext import linalg
from rpkrr._input.table import Block
from rpkrr._model.null_fit import NullSpace
from rpkrr._model.regression import Problem
from rpkrr._model.residuals import WorkingResiduals
from rpkrr._model.terms import Model
from rpkrr._passes.cross_products import CrossProducts
from rpkrr._passes.levels import main_pass
from rpkrr._passes.survey import Survey
from rpkrr._passes.totals import total
from rpkrr._runtime.types import Array

#: The last step's root mean square in η. Its error is about the square of that. An estimated λ is
#: known to no better than the second figure, so more passes would add nothing.
EXACT, ESTIMATED = 1e-7, 1e-3
#: The same for a start, which need be no closer to its sample's fit than that is to the whole's.
_ROUGH = 3e-2
_MOST_PASSES = 60
#: After this many steps the penalties are held, in case they and the weights chase each other.
_FREE_STEPS = 15
#: Under separation the information in some direction falls by a factor e at each step. It is
#: falling while it more than halves, and gone at this share of what it was.
_VANISHED = 1e-7
#: The most that one step may raise η, where an overshoot would cost as many steps to undo.
_LARGEST_RISE = 4.0
#: θ is settled when Pearson's statistic is within the same share of its degrees of freedom. That
#: takes two to five rounds.
_THETA_ROUNDS = 20
#: After this many the penalties and the dof are held. The dof is rounded, so it and θ may cycle.
_FREE_ROUNDS = 5
#: From a start that was fitted to this many rows for each coefficient, two passes usually converge,
_ROWS_PER_COEFFICIENT = 100
#: and its own three or four steps cost less than the pass saved if it has this share of the rows.
_START_SHARE = 1 / 16


@dataclass(frozen=True)
class Step:
    """The fit to a working response: coefficients of X, the penalties used, and the dof left."""

    coef: Array
    penalties: Array
    dof: float


#: Fits the sums of a null space. It is given the step before, and whether to keep its penalties.
Solver: TypeAlias = Callable[[NullSpace, Step | None, bool], Step]


@dataclass(frozen=True)
class Iterated:
    """The last pass. `residuals` are those whose sums `space` holds, with the curves left in."""

    residuals: WorkingResiduals
    space: NullSpace
    step: Step
    converged: bool
    separated: bool

    @property
    def coef(self) -> Array:
        return self.residuals.coef + self.step.coef

    @property
    def at_fit(self) -> WorkingResiduals:
        """The working residuals about the fit itself."""
        residuals, levels = self.residuals, self.space.sums.levels
        if levels is not None:
            residuals = residuals.with_levels(levels.residuals - levels.design @ self.step.coef)
        return residuals.moved(self.coef)


def products(survey: Survey, residuals: WorkingResiduals) -> CrossProducts:
    return main_pass(survey, residuals.design, residuals, at_hand=len(survey.pilot) == survey.n)


def with_curves(
    residuals: WorkingResiduals, sums: CrossProducts
) -> tuple[WorkingResiduals, CrossProducts]:
    """Put the curves back into the working response, since a penalty is on the whole of each."""
    curves = residuals.about.copy()
    curves[residuals.design.constant :] = 0.0
    return residuals.less(-curves), sums.plus(curves)


def _least_information(first: NullSpace, now: NullSpace) -> float:
    """The least ratio of information on an unpenalised direction, between now and the start."""
    ratios = first.to_fixed.T @ now.gram[: now.fixed, : now.fixed] @ first.to_fixed
    return float(linalg.eigh(ratios, False)[0][0]) if len(ratios) else 1.0


def _between_levels(sums: CrossProducts) -> float:
    """The weighted sum of squares of a full step in the absorbed levels' means."""
    return float(sums.levels.weights @ sums.levels.residuals[:, 0] ** 2) if sums.levels else 0.0


def _descends(before: CrossProducts, after: CrossProducts, move: Array, share: float) -> bool:
    """Whether this `share` of a full step lowered the penalised deviance.

    For the move m, a quadratic deviance would fall by 2mᵀXᵀWr − mᵀGm, and the penalised one by at
    least (2 / share − 1) mᵀGm. So the true deviance may exceed the quadratic by that much.
    """
    between = _between_levels(before)
    curvature = float(move @ before.gram @ move) + share**2 * between
    slope = float(move @ before.cross[:, 0]) + share * between
    quadratic = before.deviance - 2 * slope + curvature
    rounding = 1e-10 * (abs(before.deviance) + before.gram.diagonal().max())
    return after.deviance <= quadratic + (2 / share - 1) * curvature + rounding


def _first_share(problem: Problem, at: WorkingResiduals, sums: CrossProducts, move: Array) -> float:
    """The share of the step to try first.

    Far above y, the gamma's and the negative binomial's deviance is linear in η. So it does not
    refuse a step that overshoots, and each later step comes back by only 1.
    """
    if at.family.name not in ("gamma", "negative_binomial"):
        return 1.0
    rise = float(problem.at_pilot(move).max())
    if (levels := sums.levels) is not None:
        rise += float((levels.residuals - levels.design @ move).max())
    return _LARGEST_RISE / max(rise, _LARGEST_RISE)


def _iterate(
    survey: Survey,
    model: Model,
    at: WorkingResiduals,
    solve: Solver,
    tolerance: float,
    step: Step | None,
    hold: bool,
) -> Iterated:
    sums, problem = products(survey, at), Problem(survey, model)
    first, information, passes = None, 1.0, 1
    while True:
        survey.rows.workers.check()
        residuals, working = with_curves(at, sums)
        space = problem.space(residuals, working)
        first = first or space
        step = solve(space, step, hold or passes > _FREE_STEPS)
        move = residuals.coef + step.coef - at.about

        before, information = information, _least_information(first, space)
        squares = move[:, 0] @ sums.gram @ move[:, 0] + _between_levels(sums)
        small = squares <= tolerance**2 * first.gram[0, 0]
        converged, separated = small and information > before / 2, information < _VANISHED
        if converged or separated or passes >= _MOST_PASSES:
            return Iterated(residuals, space, step, bool(converged), separated)

        share = _first_share(problem, at, sums, move)
        while passes < _MOST_PASSES:
            trial = at.moved(at.about + share * move)
            if (levels := sums.levels) is not None:
                trial = trial.with_levels(share * (levels.residuals - levels.design @ move))
            found, passes = products(survey, trial), passes + 1
            if _descends(sums, found, share * move[:, 0], share):
                at, sums = trial, found
                break
            share /= 2


def _pearson(residuals: WorkingResiduals, block: Block) -> Array:
    """Pearson's statistic, and how fast it falls as α = 1/θ grows."""
    working = residuals.at(block, residuals.design.rows(block))
    assert working.weights is not None
    terms = working.weights * working.values[:, 0] ** 2
    per_trial = working.weights if block.weights is None else working.weights / block.weights
    return np.array([terms.sum(), terms @ per_trial])


def _with_theta(
    survey: Survey,
    model: Model,
    at: WorkingResiduals,
    solve: Solver,
    tolerance: float,
    variance: float | None,
) -> Iterated:
    """Alternate the fit with Breslow's (1984) estimate: the θ at which Pearson's X² is the dof."""
    step, dof = None, 1.0
    for turn in range(_THETA_ROUNDS):
        hold = turn >= _FREE_ROUNDS
        fit = _iterate(survey, model, at, solve, tolerance, step, hold)
        if not (at.family.has_theta and fit.converged):
            return fit
        at, step = fit.at_fit, fit.step
        dof = dof if hold else max(step.dof, 1.0)
        statistic, slope = total(survey, partial(_pearson, at), model.design.step)
        excess = statistic / (dof * (variance or 1.0)) - 1
        if abs(excess) < tolerance or (excess < 0 and at.family.theta == math.inf):
            return fit
        # Newton's step for 1 / X², which is linear in α if the means are equal.
        alpha = 1 / at.family.theta + excess * statistic / max(slope, np.finfo(float).tiny)
        at = replace(at, family=replace(at.family, theta=1 / alpha if alpha > 0 else math.inf))
    return replace(fit, converged=False)


def _sample(survey: Survey, model: Model) -> Survey:
    """The rows to start from, as if they were all. Many responses share the pilot as it is."""
    if len(survey.rows.encodings["y"].codes) == 1:
        rows = min(_ROWS_PER_COEFFICIENT * model.design.width, int(_START_SHARE * survey.n))
        survey = survey.enlarged(rows)
    return replace(survey, n=len(survey.pilot))


def irls(
    survey: Survey,
    model: Model,
    start: WorkingResiduals,
    solve: Solver,
    tolerance: float,
    variance: float | None,
) -> Iterated:
    """Fit one response. `variance` is the dispersion, if it is known."""
    pilot_serves = not model.design.basis.positional and model.linear.absorbed is None
    if len(survey.pilot) < survey.n and pilot_serves:
        rough = _with_theta(_sample(survey, model), model, start, solve, _ROUGH, variance)
        # The pilot may hold too few events to say anything.
        if rough.converged:
            start = rough.at_fit
    return _with_theta(survey, model, start, solve, tolerance, variance)
