"""Directions in which a family's coefficients are infinite, since they predict some y exactly."""

from dataclasses import replace

import numpy as np

from rpkrr._ext import linalg
from rpkrr._families.families import Family
from rpkrr._fit.steps import Step, linearised
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import LeastSquares
from rpkrr._solve.mixed import RandomLevels
from rpkrr._terms.model import Model

#: Under separation the information in some direction falls by a factor exp(r) at each step, where r
#: is the `_rate`. It is falling while the factor exceeds 2ʳ, and gone at this share of what it was.
_VANISHED = 1e-7
#: On many rows it is gone sooner: at this share of its functions' squared lengths, which is safely
#: above the share at which they pass for collinear. But it must have fallen to the second share.
_LEGIBLE, _FALLEN = 1e-10, 1e-3
#: Under a slow rate that would take too many steps. It is also gone once η has fallen by this much,
#: which leaves a mean of 3e-20 times its start, and takes fewer steps than a fit is allowed.
_LONGEST_FALL = 45.0


def _rate(family: Family) -> float:
    """A step lowers η by 1 where y is 0, and Tweedie's working weight there is exp((2 − p) η)."""
    return 2 - family.power if family.distribution.shape == "power" else 1.0


def _without_random(problem: LeastSquares) -> LeastSquares:
    """The information falls as random effects' variances grow, and that is no separation."""
    sums = problem.sums
    if not isinstance(sums.levels, RandomLevels):
        return problem
    return replace(problem, sums=replace(sums, gram=sums.whole_gram, levels=None), whole=None)


class Information:
    """That on the unpenalised directions, over what it was in a `first` working model.

    Those that were known to diverge are left out. The others have the ascending `ratios`.
    """

    def __init__(self, first: WorkingModel) -> None:
        self._first, self._known = _without_random(first.problem), first.diverged
        self._free = self._first.to_fixed
        if known := self._known.shape[1]:
            products = self._first.to_columns(self._free).T @ self._first.sums.gram @ self._known
            self._free = self._free @ linalg.qr(products, complete=True)[0][:, known:]
        self.ratios = np.ones(self._free.shape[1])
        self._rate = _rate(first.residuals.family)

    def update(self, problem: LeastSquares) -> None:
        before = self.ratios
        self.ratios, axes = linalg.eigh(
            self._free.T @ _without_random(problem).fixed_gram @ self._free
        )
        self._axes = self._free @ axes
        lengths = self._first.lengths[: len(self._axes)] @ self._axes**2
        self._gone = np.clip(_LEGIBLE * lengths, _VANISHED, _FALLEN)
        self._gone = np.maximum(self._gone, np.exp(-self._rate * _LONGEST_FALL))
        self.vanished = self.ratios < self._gone
        self.falling = (self.ratios < before / 2**self._rate) & ~self.vanished

    @property
    def separated(self) -> bool:
        """Whether those that fell are gone; or one is far gone, since others may fall for ever."""
        return bool(
            self.vanished.any() and (not self.falling.any() or self.ratios[0] < _VANISHED**1.5)
        )

    @property
    def diverged(self) -> Array:
        if not self.vanished.any():
            return self._known
        found = self._first.to_columns(self._axes[:, self.vanished])
        return np.hstack([self._known, found]) if self._known.size else found

    async def leap(self, step: Step) -> WorkingModel | None:
        """The working model after as many steps as would make each falling direction vanish.

        There is none if the next step would turn back, since the coefficient is then finite.
        """
        axes, working = self._first.to_columns(self._axes[:, self.falling]), step.working
        to_coordinates, at = axes.T @ self._first.sums.gram, step.taken()
        outwards = to_coordinates @ step.move
        count = np.log(self.ratios / self._gone, where=self.falling, out=0 * self.ratios)
        count /= self._rate
        at = at.moved(at.about + axes @ (outwards * count[self.falling, None]))
        trial = await linearised(working.outcome, working.model, at)
        trial = trial.but(penalties=working.penalties, diverged=working.diverged)
        return trial if (outwards * (to_coordinates @ Step(trial).move) > 0).all() else None


def still_diverged(working: WorkingModel, model: Model) -> Array:
    """Those of a working model's diverged directions that another model holds."""
    if not working.diverged.size:
        return working.diverged
    own, directions = working.model, linalg.qr(working.diverged)[0]
    kept = {term.functions.basis for term in model.with_columns}
    lost = [directions[rows] for basis, rows in own.places.items() if basis not in kept]
    if lost:
        squares, axes = linalg.eigh(np.vstack(lost).T @ np.vstack(lost))
        directions = directions @ axes[:, squares < _FALLEN**2]
    return model.taken_from(own, directions)
