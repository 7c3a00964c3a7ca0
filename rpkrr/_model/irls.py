"""Fit a family's model to one response, by iteratively reweighted least squares.

Each pass gives a working model, on which the step and any λ are found. This is the performance
iteration of Gu (1992), as in Wood, Goude and Shaw (2015).
"""

import math
import operator
from dataclasses import replace

import numpy as np

from rpkrr._ext import linalg
from rpkrr._model import penalties, random_levels, shapes
from rpkrr._model.absorption import effects_of, main_pass
from rpkrr._model.copies import copies_in
from rpkrr._model.least_squares import LeastSquares, Penalties
from rpkrr._model.model import Model
from rpkrr._model.outcome import Outcome
from rpkrr._model.penalties import Smoothing
from rpkrr._model.residuals import WorkingResiduals
from rpkrr._model.working_model import WorkingModel
from rpkrr._passes.cross_products import CrossProducts
from rpkrr._runtime.types import Array

#: A fit has converged when its next step has this root mean square in η. The step is still taken,
#: and its error is about the square of that. An estimated λ is known to no better than the second
#: figure. The third serves an undersmoothed null, and a start.
EXACT, ESTIMATED, ROUGH = 1e-7, 1e-3, 1e-2
#: Or the next step is this share of an effect under test, whose evidence it then moves by under 1%.
_BESIDE_THE_EFFECT = 0.1
_MOST_PASSES = 60
#: After this many the penalties are held, in case they and the weights chase each other.
_FREE_PASSES = 15
#: Near separation the weights vanish, and REML then sees no signal at all. So no pass raises a
#: penalty by more than this factor.
_LARGEST_STIFFENING = 100.0
#: Under separation the information in some direction falls by a factor e at each step. It is
#: falling while it more than halves, and gone at this share of what it was.
_VANISHED = 1e-7
#: On many rows it is gone sooner: at this share of its functions' squared lengths, which is safely
#: above the share at which they pass for collinear. But it must have fallen to the second share.
_LEGIBLE, _FALLEN = 1e-10, 1e-3
#: A leap to that end is kept unless it costs more deviance than so many rows have.
_LEAP_COST = 1.0
#: The most that one step may raise η, where an overshoot would cost as many steps to undo.
_LARGEST_RISE = 4.0
#: From a start that was fitted to this many rows for each coefficient, two passes usually converge,
_ROWS_PER_COEFFICIENT = 100
#: and its own three or four steps cost less than the pass saved if it has this share of the rows.
_START_SHARE = 1 / 16


def linearised(outcome: Outcome, model: Model, at: WorkingResiduals) -> WorkingModel:
    """Make a pass. The terms go back into the response, since a penalty is on the whole of each."""
    sums, curves = main_pass(outcome.survey, at), at.about.copy()
    curves[model.design.constant :] = 0.0
    return WorkingModel.of(outcome, model, at.less(-curves), sums.plus(curves))


def _along(directions: Array, gram: Array, coef: Array) -> Array:
    """The part of X @ coef that lies along X @ `directions`."""
    products = directions.T @ gram
    return np.asarray(directions @ np.linalg.lstsq(products @ directions, products @ coef)[0])


class _Step:
    """From the point about which a model was made linear to that working model's fit.

    X's coefficients change by `move`, and the absorbed levels' effects by `of_levels`.
    """

    def __init__(self, working: WorkingModel) -> None:
        residuals, levels = working.residuals, working.sums.levels
        assert isinstance(residuals, WorkingResiduals)
        coef, diverged = working.fit.coef, working.diverged
        if diverged.size:  # Further steps along those would only lose them in rounding.
            coef = coef - _along(
                diverged, working.sums.gram, residuals.coef + coef - residuals.about
            )
        self.working, self.origin = working, residuals.moved(residuals.about)
        self.move = residuals.coef + coef - residuals.about
        self.sums = working.sums.plus(residuals.coef - residuals.about)
        self.of_levels = None if levels is None else levels.residuals - levels.design @ coef

    def taken(self, share: float = 1.0) -> WorkingResiduals:
        at = self.origin.moved(self.origin.about + share * self.move)
        if self.of_levels is None or self.sums.levels is None:
            return at
        levels = self.sums.levels
        if levels.penalty and at.family.bounded and at.family.canonical:
            at = replace(at, level_variances=1 / (levels.weights + levels.penalty))
        return at.with_levels(share * self.of_levels, levels.penalty)

    @property
    def _between(self) -> float:
        """The weighted sum of squares of the change in the levels' means of η."""
        return float(self.sums.levels.squares[0]) if self.sums.levels else 0.0

    @property
    def squares(self) -> float:
        """The weighted sum of squares of the change in η."""
        return float(self.move[:, 0] @ self.sums.gram @ self.move[:, 0]) + self._between

    def at_pilot(self) -> Array:
        """The change in η at the pilot rows, less its mean within any absorbed level."""
        return self.working.pilot.times(self.move)

    def first_share(self) -> float:
        """Without a canonical link the deviance is linear far above y, and allows an overshoot."""
        if self.origin.family.canonical:
            return 1.0
        levels = self.sums.levels
        rise = self.at_pilot().max() + (levels.residuals.max() if levels else 0.0)
        return _LARGEST_RISE / max(float(rise), _LARGEST_RISE)

    def descends(self, share: float, after: CrossProducts) -> bool:
        """Whether this share of the step lowered the penalised deviance.

        For the move m, a quadratic deviance would fall by 2mᵀXᵀWr − mᵀGm, and the penalised one by
        at least (2 / share − 1) mᵀGm. So the true deviance may exceed the quadratic by that much.
        """
        before, curvature = self.sums, share**2 * self.squares
        slope = share * (float(self.move[:, 0] @ before.cross[:, 0]) + self._between)
        quadratic = before.deviance - 2 * slope + curvature
        rounding = 1e-10 * (abs(before.deviance) + before.gram.diagonal().max())
        if before.levels and before.levels.penalty:  # The sums count the levels' penalty as rows.
            then, now = (effects_of(one).effects for one in (self.origin, self.taken(share)))
            quadratic -= before.levels.penalty * float(np.sum(now**2 - then**2))
            if (variances := self.origin.level_variances) is not None and after.levels:
                quadratic -= variances @ (after.levels.weights - before.levels.weights)
        return after.deviance <= quadratic + (2 / share - 1) * curvature + rounding


def at_fit(working: WorkingModel) -> WorkingResiduals:
    """The working residuals about the fit itself."""
    return _Step(working).taken()


def _tolerance(problem: LeastSquares, smoothing: Smoothing) -> float:
    if not (smoothing.estimates(problem) or problem.model.design.linear.random):
        return EXACT
    return ROUGH if smoothing.null else ESTIMATED


class _Information:
    """That on the unpenalised directions, over what it was in a `first` working model.

    Those that were known to diverge are left out. The others' `axes` are coefficients of X.
    """

    def __init__(self, first: WorkingModel) -> None:
        self._first, self._known, self._free = first.problem, first.diverged, first.problem.to_fixed
        if self._known.size:
            with_known = self._first.to_columns(self._free).T @ first.sums.gram @ self._known
            self._free = (
                self._free @ linalg.qr(with_known, complete=True)[0][:, with_known.shape[1] :]
            )
        self.ratios = np.ones(self._free.shape[1])

    def update(self, problem: LeastSquares) -> None:
        before = self.ratios
        self.ratios, axes = linalg.eigh(self._free.T @ problem.fixed_gram @ self._free)
        self._axes = self._free @ axes
        lengths = self._first.lengths[: len(self._axes)] @ self._axes**2
        self._gone = np.clip(_LEGIBLE * lengths, _VANISHED, _FALLEN)
        self.vanished = self.ratios < self._gone
        self.falling = (self.ratios < before / 2) & ~self.vanished

    @property
    def diverged(self) -> Array:
        if not self.vanished.any():
            return self._known
        found = self._first.to_columns(self._axes[:, self.vanished])
        return np.hstack([self._known, found]) if self._known.size else found

    def leap(self, step: _Step) -> Array:
        """The further steps along each falling direction that would take it to where it is gone."""
        axes, ratios = (
            self._first.to_columns(self._axes[:, self.falling]),
            self.ratios[self.falling],
        )
        along = axes.T @ step.sums.gram @ step.move[:, 0] / ratios
        return np.asarray(axes @ (along * np.log(ratios / self._gone[self.falling])))[:, None]


def _descended(step: _Step, most: int) -> tuple[WorkingModel | None, int]:
    """The working model after as much of the step as descends, and the passes that it took."""
    share, working = step.first_share(), step.working
    for passes in range(1, most + 1):
        trial = linearised(working.outcome, working.model, step.taken(share))
        if step.descends(share, trial.sums):
            return replace(trial, diverged=working.diverged), passes
        # An overshoot of η by d raises the deviance by about eᵈ, and is cut back to about 2.
        excess = trial.sums.deviance - step.sums.deviance
        share *= 2 / np.log(np.clip(np.nan_to_num(excess, nan=np.inf), math.exp(4), 1e30))
    return None, most


def _iterate(working: WorkingModel, smoothing: Smoothing, tolerance: float) -> WorkingModel:
    outcome, model, first = working.outcome, working.model, working.problem
    copies = 0.0 if smoothing.null else copies_in(outcome.survey, working.responses)[0]
    chosen: Penalties | None = working.penalties or None
    used, passes, information, may_leap = smoothing.held, 1, _Information(working), True
    while True:
        problem = working.problem
        if used is None or (smoothing.held is None and passes <= _FREE_PASSES):
            best = penalties.reml(problem, 0, working.variance, copies, smoothing.lam, chosen)
            if chosen and passes > 1:
                best = {t: min(one, _LARGEST_STIFFENING * chosen[t]) for t, one in best.items()}
            used = chosen = best
            if smoothing.null:
                used = penalties.Undersmoothing.of(problem).lighter(chosen, rounded=False)
        working = working.with_penalties(used)
        if model.design.linear.random and passes <= _FREE_PASSES:
            working = random_levels.with_variance(working, operator.attrgetter("penalties"))
            problem = working.problem
        step = _Step(working)
        information.update(problem)
        size = math.sqrt(max(step.squares, 0.0) / min(first.weight, problem.weight))
        settled = not information.falling.any()
        # Where the model predicts every row, the steps never grow small.
        separated = information.vanished.any() and (
            settled or information.ratios[0] < _VANISHED**1.5
        )
        if separated or (settled and size <= tolerance) or passes >= _MOST_PASSES:
            return working.but(diverged=information.diverged, converged=passes < _MOST_PASSES)
        if may_leap and not settled and size <= ESTIMATED and step.of_levels is None:
            at, may_leap, passes = step.taken(), False, passes + 1
            trial = linearised(outcome, model, at.moved(at.about + information.leap(step)))
            if (
                trial.sums.deviance
                <= step.sums.deviance + _LEAP_COST * step.sums.deviance / problem.n
            ):
                working = replace(trial, diverged=working.diverged)
                continue
        found, more = _descended(step, _MOST_PASSES - passes)
        working, passes = found or working, passes + more


def _with_shape(working: WorkingModel, smoothing: Smoothing, tolerance: float) -> WorkingModel:
    """Alternate the fit with steps towards the family's likeliest shape."""
    for _ in range(_MOST_PASSES):
        working = _iterate(working, smoothing, tolerance)
        if not (working.residuals.family.distribution.shape and working.converged):
            return working
        # Under separation, each round would go further; the point of the last pass serves as well.
        step = _Step(working)
        at = step.taken(0.0 if working.diverged.size else 1.0)
        family, before = shapes.next_family(working.survey, at), at.family.shape
        if family.shape == before or abs(math.log(family.shape / before or 1e-9)) < 10 * tolerance:
            kept = replace(at.family, phi=family.phi)
            return working.but(residuals=replace(working.residuals, family=kept))
        if working.diverged.size:
            at = working.outcome.start(at.design, at.responses)
        at = replace(at, family=family)
        working = linearised(working.outcome, working.model, at).with_penalties(working.penalties)
    return replace(working, converged=False)


def _start(outcome: Outcome, model: Model, response: int, smoothing: Smoothing) -> WorkingResiduals:
    """The fit to a sample of the rows, if that can be had; and else a constant."""
    survey, at = outcome.survey, outcome.start(model.design, np.array([response]))
    rows = _ROWS_PER_COEFFICIENT * model.design.width
    if (
        survey.in_pilot
        or model.design.linear.absorbed is not None
        or rows > _START_SHARE * survey.n
    ):
        return at
    # Many responses share the pilot, since a larger sample would hold them all for each.
    sample = replace(outcome, survey=survey.subsample(rows if len(survey.responses) == 1 else 0))
    if smoothing.held is not None:
        share = sample.survey.n / survey.n
        smoothing = replace(smoothing, held={t: share * one for t, one in smoothing.held.items()})
    first = linearised(sample, model, at)
    rough = _with_shape(first, smoothing, ROUGH)
    if not rough.converged:
        return at
    found = at_fit(rough)
    if not rough.diverged.size:
        return found
    # Where the sample holds too few events to say anything, η goes back to the constant.
    return found.moved(
        found.about - _along(rough.diverged, first.sums.gram, found.about - at.about)
    )


def was_iterated(working: WorkingModel) -> bool:
    return isinstance(working.residuals, WorkingResiduals) and not working.residuals.shared


def _still_diverged(working: WorkingModel, model: Model) -> Array:
    """Those of a working model's diverged directions that another model holds."""
    if not working.diverged.size:
        return working.diverged
    own, directions = working.model, linalg.qr(working.diverged)[0]
    kept = {term.functions.basis for term in model.terms}
    lost = [directions[rows] for basis, rows in own.places.items() if basis not in kept]
    if lost:
        squares, axes = linalg.eigh(np.vstack(lost).T @ np.vstack(lost))
        directions = directions @ axes[:, squares < _FALLEN**2]
    return model.taken_from(own, directions)


def in_design_of(working: WorkingModel, model: Model) -> WorkingModel:
    """One pass at a fit gives its working model in another design that holds its terms."""
    at = at_fit(working)
    at = at.moved(model.taken_from(working.model, at.about), model.design)
    return replace(
        linearised(working.outcome, model, at),
        penalties=working.penalties,
        diverged=_still_diverged(working, model),
        converged=working.converged,
    )


def _from_neighbour(neighbour: WorkingModel, model: Model, smoothing: Smoothing) -> WorkingModel:
    """The step from the fit of other terms in the same design is one like any other.

    It needs a pass only if it is large.
    """
    assert smoothing.held is not None
    diverged = _still_diverged(neighbour, model)
    working = neighbour.part(model, smoothing.held).but(diverged=diverged)
    step, tolerance = _Step(working), _tolerance(working.problem, smoothing)
    # Rows that the neighbour predicts well have little weight, but they may move the most.
    size = math.sqrt(max(step.squares / working.problem.weight, np.mean(step.at_pilot() ** 2)))
    if size <= tolerance and diverged.size == neighbour.diverged.size:
        return working
    if tolerance == ROUGH:
        # The step's size is that of the effect which was left out, and which will be tested.
        tolerance = max(ROUGH, min(size, 1.0) * _BESIDE_THE_EFFECT)
    working = replace(linearised(working.outcome, model, step.taken()), diverged=diverged)
    return _with_shape(working, smoothing, tolerance)


def _from_coarser(coarser: WorkingModel, model: Model, smoothing: Smoothing) -> WorkingModel:
    """The fit of other terms is a start, in a design that holds both."""
    both, old = model, coarser.model.terms
    if not model.holds(old):
        both = Model.of(model.design.linear, model.terms, old)
    start = in_design_of(coarser, both)
    # A finer term's penalty is on the same scale.
    start = start.with_penalties(
        {
            t.finer if t not in model.terms and t.finer else t: one
            for t, one in start.penalties.items()
        }
    )
    working = _with_shape(start, smoothing, _tolerance(start.problem, smoothing))
    return working if both is model else in_design_of(working, model)


def irls(
    outcome: Outcome,
    model: Model,
    response: int,
    smoothing: Smoothing,
    neighbour: WorkingModel | None = None,
) -> WorkingModel:
    """The working model about the fit. A `neighbour` is that of other terms."""
    if (
        neighbour is not None
        and smoothing.held is not None
        and neighbour.model.design is model.design
    ):
        working = _from_neighbour(neighbour, model, smoothing)
        if working.converged and working.diverged.size <= neighbour.diverged.size:
            return working
    elif (
        neighbour is not None
        and was_iterated(neighbour)
        and neighbour.converged
        and neighbour.model.design is not model.design
    ):
        working = _from_coarser(neighbour, model, smoothing)
        if working.converged:
            return working
    # The passes leave out the design's other terms, until the last.
    alone = model
    if len(model.places) > len({term.functions.basis for term in model.terms}):
        alone = Model.of(model.design.linear, model.terms)
    working = linearised(outcome, alone, _start(outcome, alone, response, smoothing))
    working = _with_shape(working, smoothing, _tolerance(working.problem, smoothing))
    return working if alone is model else in_design_of(working, model)
