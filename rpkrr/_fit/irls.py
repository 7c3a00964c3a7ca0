"""Fit a family's model to one response, by iteratively reweighted least squares.

Each pass gives a working model, on which the step and any λ are found. This is the performance
iteration of Gu (1992), as in Wood, Goude and Shaw (2015).
"""

import math
from dataclasses import replace

import numpy as np

from rpkrr._fit import family_parameters, variances
from rpkrr._fit.copies import with_distinct_sums
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.separation import Information, still_diverged
from rpkrr._fit.steps import Step, along, at_fit, descended, linearised
from rpkrr._fit.working_model import WorkingModel
from rpkrr._solve import penalties
from rpkrr._solve.least_squares import LeastSquares, Penalties
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.points import WorkingResiduals
from rpkrr._terms.model import Model

#: A fit has converged when its next step has this root mean square in η. The step is still taken,
#: and its error is about the square of that. An estimated λ is known to no better than the second
#: figure. The third serves an undersmoothed null, and a start.
EXACT, ESTIMATED, ROUGH = 1e-7, 1e-3, 1e-2
#: Those hold while a row's noise in η is at least this large. Below it they shrink with the noise.
_QUIET = 0.1
#: Where the weights are not the score's own derivatives, the steps shrink only by a constant
#: factor.
_LINEARLY = 1e-4
#: Or the next step is this share of an effect under test, whose evidence it then moves by under 1%.
_BESIDE_THE_EFFECT = 0.1
_MOST_PASSES = 60
#: The log of a shape may err by so many times as much as η, on which it has little effect.
_SHAPE_STEPS = 10
#: Random effects' covariances are first moved once a step is this short, so that the working model
#: says something of them.
_NEAR = 0.5
#: After so short a step the weights have hardly changed, and the best penalties are near the last.
_NEAR_PENALTIES = 0.1
#: After this many the penalties are held, in case they and the weights chase each other.
_FREE_PASSES = 15
#: Near separation the weights vanish, and REML then sees no signal at all. So no pass raises a
#: penalty by more than this factor.
_LARGEST_STIFFENING = 100.0
#: From a start that was fitted to this many rows for each coefficient, two passes usually converge,
_ROWS_PER_COEFFICIENT = 100
#: and its own three or four steps cost less than the pass saved if it has this share of the rows.
_START_SHARE = 1 / 16


def _tolerance(problem: LeastSquares, smoothing: Smoothing) -> float:
    if not (smoothing.estimates(problem) or problem.model.design.factors.random):
        return EXACT
    return ROUGH if smoothing.null else ESTIMATED


def _has_converged(working: WorkingModel, size: float, tolerance: float) -> bool:
    """Whether a step of this size is slight, beside the noise too."""
    noise = math.sqrt(working.fit.rss[0] / working.problem.weight)
    beside_noise = max(EXACT, tolerance * noise / _QUIET)
    return size <= min(tolerance, beside_noise)


async def iterated(
    working: WorkingModel, smoothing: Smoothing, tolerance: float, size: float = math.inf
) -> WorkingModel:
    """`size` is that of the last step, if this goes on from a fit."""
    outcome, first = working.outcome, working.problem
    chosen: Penalties | None = working.penalties or None
    used, passes, information, may_leap = smoothing.held, 1, Information(working), True
    if getattr(working.residuals, "posterior", None):
        tolerance = max(tolerance, _LINEARLY)
    while True:
        problem = working.problem
        if used is None or (smoothing.held is None and passes <= _FREE_PASSES):
            working = await with_distinct_sums(working)
            distinct, is_near = working.distinct, size < _NEAR_PENALTIES
            best = penalties.reml(
                distinct.problem, 0, distinct.variance, smoothing.lam, chosen, is_near
            )
            if chosen and passes > 1:
                best = {t: min(one, _LARGEST_STIFFENING * chosen[t]) for t, one in best.items()}
            used = chosen = best
            if smoothing.null:
                used = penalties.Undersmoothing.of(problem).lighter(chosen, rounded=False)
        working = working.with_penalties(used)
        drift = 0.0
        if working.random is not None and outcome.covariances is None:
            drift = math.inf
            if size < _NEAR:
                working, drift = variances.stepped(working)
                working = working.with_fresh_pilot() if drift else working
                problem = working.problem
        step = Step(working)
        information.update(problem)
        size = math.sqrt(max(step.squares, 0.0) / min(first.weight, problem.weight))
        settled = not information.falling.any() and drift <= tolerance
        has_converged = settled and _has_converged(working, size, tolerance)
        if information.separated or has_converged or passes >= _MOST_PASSES:
            return working.but(diverged=information.diverged, converged=passes < _MOST_PASSES)
        if may_leap and not settled and size <= ESTIMATED and step.of_levels is None:
            may_leap, passes = False, passes + 1
            if leapt := await information.leap(step):
                working = leapt
                continue
        found, more = await descended(step, _MOST_PASSES - passes)
        working, passes = found or working, passes + more


async def _with_shape(
    working: WorkingModel, smoothing: Smoothing, tolerance: float
) -> WorkingModel:
    """Alternate the fit with steps towards the family's likeliest shape.

    While the shape still moves, the fit need be no more exact than that.
    """
    change = math.inf
    if not working.residuals.family.distribution.shape:
        return await iterated(working, smoothing, tolerance)
    for _ in range(_MOST_PASSES):
        allowed = max(tolerance, min(change, 1.0) / _SHAPE_STEPS)
        working = await iterated(working, smoothing, allowed, change)
        if not working.converged:
            return working
        # Under separation, each round would go further; the point of the last pass serves as well.
        step = Step(working)
        at = step.taken(0.0 if working.diverged.size else 1.0)
        family, before = await family_parameters.next_family(working.survey, at), at.family.shape
        change = 0.0 if family.shape == before else abs(math.log(family.shape / before or 1e-9))
        if change < _SHAPE_STEPS * tolerance:
            if allowed > tolerance:
                continue
            kept = replace(at.family, phi=family.phi)
            return working.but(residuals=replace(working.residuals, family=kept))
        if working.diverged.size:
            at = await working.outcome.start(at.design, at.responses)
        at = replace(at, family=family)
        moved = await linearised(working.outcome, working.model, at)
        working = moved.with_penalties(working.penalties)
    return replace(working, converged=False)


async def _start(
    outcome: Outcome, model: Model, response: int, smoothing: Smoothing
) -> WorkingResiduals:
    """The fit to a sample of the rows, if that can be had; and else a constant."""
    survey, at = outcome.survey, await outcome.start(model.design, np.array([response]))
    rows = _ROWS_PER_COEFFICIENT * model.design.width
    is_worthwhile = rows <= _START_SHARE * survey.n and not survey.in_pilot
    if not is_worthwhile or model.design.factors:
        return at
    # Many responses share the pilot, since a larger sample would hold them all for each.
    sample = replace(outcome, survey=survey.subsample(rows if len(survey.responses) == 1 else 0))
    if smoothing.held is not None:
        share = sample.survey.n / survey.n
        smoothing = replace(smoothing, held={t: share * one for t, one in smoothing.held.items()})
    first = await linearised(sample, model, at)
    rough = await _with_shape(first, smoothing, ROUGH)
    if not rough.converged:
        return at
    found = at_fit(rough)
    if not rough.diverged.size:
        return found
    # Where the sample holds too few events to say anything, η goes back to the constant.
    return found.moved(found.about - along(rough.diverged, first.sums.gram, found.about - at.about))


def was_iterated(working: WorkingModel) -> bool:
    return isinstance(working.residuals, WorkingResiduals) and not working.residuals.shared


async def in_design_of(working: WorkingModel, model: Model) -> WorkingModel:
    """One pass at a fit gives its working model in another design that holds its terms."""
    at = at_fit(working)
    at = at.moved(model.taken_from(working.model, at.about), model.design)
    return replace(
        await linearised(working.outcome, model, at),
        penalties=working.penalties,
        diverged=still_diverged(working, model),
        converged=working.converged,
    )


async def _from_neighbour(
    neighbour: WorkingModel, model: Model, smoothing: Smoothing
) -> WorkingModel:
    """The step from the fit of other terms in the same design is one like any other.

    It needs a pass only if it is large.
    """
    assert smoothing.held is not None
    diverged = still_diverged(neighbour, model)
    working = neighbour.part(model, smoothing.held).but(diverged=diverged)
    step, tolerance = Step(working), _tolerance(working.problem, smoothing)
    # Rows that the neighbour predicts well have little weight, but they may move the most.
    size = math.sqrt(max(step.squares / working.problem.weight, np.mean(step.at_pilot() ** 2)))
    if _has_converged(working, size, tolerance) and diverged.size == neighbour.diverged.size:
        return working
    if tolerance == ROUGH:
        # The step's size is that of the effect which was left out, and which will be tested.
        tolerance = max(ROUGH, min(size, 1.0) * _BESIDE_THE_EFFECT)
    working = replace(await linearised(working.outcome, model, step.taken()), diverged=diverged)
    return await _with_shape(working, smoothing, tolerance)


async def _from_coarser(coarser: WorkingModel, model: Model, smoothing: Smoothing) -> WorkingModel:
    """The fit of other terms is a start, in a design that holds both."""
    both, old = model, coarser.model.terms
    if not model.holds(old):
        both = Model.of(model.base, model.terms, old)
    start = await in_design_of(coarser, both)
    # A finer term's penalty is on the same scale.
    terms = [term if term in model.terms else term.finer or term for term in start.penalties]
    start = start.with_penalties(dict(zip(terms, start.penalties.values(), strict=True)))
    working = await _with_shape(start, smoothing, _tolerance(start.problem, smoothing))
    return working if both is model else await in_design_of(working, model)


async def irls(
    outcome: Outcome,
    model: Model,
    response: int,
    smoothing: Smoothing,
    neighbour: WorkingModel | None = None,
) -> WorkingModel:
    """The working model about the fit. A `neighbour` is that of other terms."""
    if neighbour is not None and neighbour.model.design is model.design:
        if smoothing.held is not None:
            working = await _from_neighbour(neighbour, model, smoothing)
            if working.converged and working.diverged.size <= neighbour.diverged.size:
                return working
    elif neighbour is not None and was_iterated(neighbour) and neighbour.converged:
        working = await _from_coarser(neighbour, model, smoothing)
        if working.converged:
            return working
    # The passes leave out the design's other terms, until the last.
    alone = model
    if len(model.places) > len({term.functions.basis for term in model.with_columns}):
        alone = Model.of(model.base, model.terms)
    working = await linearised(outcome, alone, await _start(outcome, alone, response, smoothing))
    working = await _with_shape(working, smoothing, _tolerance(working.problem, smoothing))
    return working if alone is model else await in_design_of(working, model)
