"""One step of iteratively reweighted least squares: its pass, its length and its descent."""

import math
from dataclasses import replace

import numpy as np

from rpkrr._fit import conditioning, quadrature
from rpkrr._fit.absorption import main_pass
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve.mixed import RandomLevels
from rpkrr._sweep.points import WorkingResiduals
from rpkrr._sweep.sums import CrossProducts
from rpkrr._terms.model import Model

#: The most that one step may raise η, where an overshoot would cost as many steps to undo.
_LARGEST_RISE = 4.0
#: Where no deviance says whether a step overshot, none moves η or an effect further than this.
_LONGEST_MIXED = 2.0


async def linearised(outcome: Outcome, model: Model, at: WorkingResiduals) -> WorkingModel:
    """Make a pass. The terms go back into the response, since a penalty is on the whole of each."""
    at = await quadrature.with_posterior(outcome.survey, at)
    at = await conditioning.given_totals(outcome, at)
    sums, curves = await main_pass(outcome.survey, at, outcome.covariances), at.about.copy()
    curves[model.design.constant :] = 0.0
    return WorkingModel.of(outcome, model, at.less(-curves), sums.plus(curves))


def along(directions: Array, gram: Array, coef: Array) -> Array:
    """The part of X @ coef that lies along X @ `directions`."""
    products = directions.T @ gram
    return np.asarray(directions @ np.linalg.lstsq(products @ directions, products @ coef)[0])


class Step:
    """From the point about which a model was made linear to that working model's fit, or to `coef`.

    X's coefficients change by `move`, and the absorbed levels' effects by `of_levels`.
    """

    def __init__(self, working: WorkingModel, coef: Array | None = None) -> None:
        residuals, levels = working.residuals, working.sums.levels
        assert isinstance(residuals, WorkingResiduals)
        coef, diverged = working.fit.coef if coef is None else coef, working.diverged
        if diverged.size:  # Further steps along those would only lose them in rounding.
            coef = coef - along(
                diverged, working.sums.gram, residuals.coef + coef - residuals.about
            )
        self.working, self.origin = working, residuals.moved(residuals.about)
        self.move = residuals.coef + coef - residuals.about
        self.sums = working.sums.plus(residuals.coef - residuals.about)
        self._beyond, self.of_levels = quadrature.beyond_mode(residuals, levels), None
        if levels is not None:
            self.of_levels = levels.residuals - levels.design @ coef - self._beyond

    def taken(self, share: float = 1.0) -> WorkingResiduals:
        at = self.origin.moved(self.origin.about + share * self.move)
        if self.of_levels is None:
            return at
        working = self.working
        if self._has_deviance:
            return at.with_levels(share * self.of_levels)
        dispersion = working.variance or float(working.fit.rss[0]) / max(working.fit.dof, 1)
        change = np.clip(share * self.of_levels, -_LONGEST_MIXED, _LONGEST_MIXED)
        if (levels := working.random) is None:
            return replace(at, dispersion=dispersion).with_levels(change)
        posterior = quadrature.normal_posterior(levels, dispersion, working.survey.n, self._beyond)
        return replace(at, posterior=posterior).with_levels(change, levels.covariances)

    @property
    def _has_deviance(self) -> bool:
        """Whether the deviance of the rows is what the steps lower."""
        return self.working.random is None and self.origin.posterior is None

    @property
    def _between(self) -> float:
        """The weighted sum of squares of the change in the levels' means of η."""
        levels = self.sums.levels
        if isinstance(levels, RandomLevels):
            change = levels.residuals - self._beyond
            return float(np.sum(change * levels.sums.gram.times(change)))
        return float(levels.squares[0]) if levels else 0.0

    @property
    def squares(self) -> float:
        """The weighted sum of squares of the change in η."""
        return float(self.move[:, 0] @ self.sums.gram @ self.move[:, 0]) + self._between

    def at_pilot(self) -> Array:
        """The change in η at the pilot rows, less its mean within any absorbed level."""
        return self.working.pilot.times(self.move)

    def first_share(self) -> float:
        """Without a canonical link the deviance is linear far above y, and allows an overshoot."""
        if not self._has_deviance:
            return _LONGEST_MIXED / max(float(np.abs(self.at_pilot()).max()), _LONGEST_MIXED)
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
        if not self._has_deviance:
            return math.isfinite(after.deviance)
        before, curvature = self.sums, share**2 * self.squares
        slope = share * (float(self.move[:, 0] @ before.cross[:, 0]) + self._between)
        quadratic = before.deviance - 2 * slope + curvature
        rounding = 1e-10 * (abs(before.deviance) + before.gram.diagonal().max())
        return after.deviance <= quadratic + (2 / share - 1) * curvature + rounding


def at_fit(working: WorkingModel) -> WorkingResiduals:
    """The working residuals about the fit itself."""
    return Step(working).taken()


async def descended(step: Step, most: int) -> tuple[WorkingModel | None, int]:
    """The working model after as much of the step as descends, and the passes that it took."""
    share, working = step.first_share(), step.working
    for passes in range(1, most + 1):
        trial = await linearised(working.outcome, working.model, step.taken(share))
        if step.descends(share, trial.sums):
            return replace(trial, diverged=working.diverged), passes
        # An overshoot of η by d raises the deviance by about eᵈ, and is cut back to about 2.
        excess = trial.sums.deviance - step.sums.deviance
        share *= 2 / np.log(np.clip(np.nan_to_num(excess, nan=np.inf), math.exp(4), 1e30))
    return None, most
