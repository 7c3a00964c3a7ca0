"""Choosing λ for a fit: the range worth trying, and the criterion to minimise over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from rpkrr._runtime.types import Array

#: λ runs from this factor above the largest eigenvalue to as far below the smallest, where
#: every direction is 99% shrunk or 99% fitted.
_MARGIN = 100
#: A direction whose score has less variance lies almost in the null model, and sets no end.
_LEAST_VARIANCE = 0.01
#: No λ is tried that leaves the residuals under a tenth of their degrees of freedom.
_MOST_FITTED = 0.9
#: Each round of the search is four times finer: four give λ to about 0.1%.
_REFINEMENTS = 4
#: Each round tries these multiples of its step, about the best log λ so far.
_NEAR = np.linspace(1, -1, 9)
#: More responses than this try those one at a time, which takes a ninth of the memory.
_MANY_RESPONSES = 256
_TINY = np.finfo(float).tiny

#: From a row of λ for each response, or one row for all, to a row of scores for each response.
Criterion: TypeAlias = Callable[[Array], Array]


def shrinkage(mu: Array, lam: Array) -> Array:
    """μ / (μ + λ), with μ along a new last axis."""
    return mu / (mu + lam[..., None])


def log_spaced(first: float, last: float, count: int) -> Array:
    """`numpy.geomspace` for positive ends, at a tenth of its cost."""
    return first * np.exp(np.arange(count) * (math.log(last / first) / (count - 1)))


def lam_range(mu: Array, variances: Array, dof: float, count: int = 64) -> Array:
    """Descending λ, from almost no fit to almost all that the sketch or the data allow."""
    live = mu[variances > min(_LEAST_VARIANCE, variances.max() / 2)]
    smoothest, roughest = _MARGIN * live[0], live[-1] / _MARGIN
    if variances.sum() > _MOST_FITTED * dof:
        grid = log_spaced(smoothest, roughest, 256)
        allowed = grid[shrinkage(mu, grid) @ variances <= _MOST_FITTED * dof]
        roughest = allowed[-1] if len(allowed) else smoothest
    return log_spaced(smoothest, roughest, count)


class Remainder(NamedTuple):
    """The residual sum of squares of a fit, and its residual degrees of freedom."""

    rss: Array
    dof: Array


@dataclass(frozen=True)
class RidgePath:
    """The fits at every λ, to null residuals with a row of `coordinates` for each response.

    Each method takes a row of λ for each response, or one row for all.
    """

    mu: Array
    variances: Array
    coordinates: Array
    rss: Array
    n: int
    dof: float

    @cached_property
    def _squares(self) -> Array:
        return (self.coordinates**2)[:, :, None]

    @cached_property
    def _outside(self) -> Array:
        return np.maximum(self.rss[:, None] - self._squares.sum(axis=1), 0.0)

    def _squares_left(self, shares: Array) -> Array:
        """The squares outside the sketch, plus these shares of those in each of its directions."""
        return self._outside + (shares @ self._squares)[:, :, 0]

    def remainder(self, lam: Array) -> Remainder:
        d = shrinkage(self.mu, lam)
        return Remainder(self._squares_left((1 - d) ** 2), self.dof - d @ self.variances)

    def gcv(self, lam: Array) -> Array:
        """n ‖(I − Δ) r‖² / (dof − tr Δ)², after Craven and Wahba (1979)."""
        rss, dof = self.remainder(lam)
        return self.n * rss / dof**2

    def reml(
        self, lam: Array, variance: Array | float | None = None, copies: Array | float = 0.0
    ) -> Array:
        """−2 log restricted likelihood, less a constant (Wahba, 1985; Wood, 2011).

        Under the prior of `Ridge`, the coordinates cⱼ are independent N(0, σ²(1 + μⱼ/λ)), and the
        other directions of r are N(0, σ²). With P = ‖r‖² − Σ cⱼ² μⱼ/(μⱼ + λ), the criterion is

            Σ log(1 + μⱼ/λ) + P / σ²        for a given `variance` σ²,
            Σ log(1 + μⱼ/λ) + dof · log P   with σ² at its best value, P / dof.

        This needs the Demmler-Reinsch basis. `variance`, and the number of rows that are `copies`
        and so add nothing to dof, may differ among the responses.
        """
        ratios = self.mu / lam[..., None]
        log_determinant = np.log1p(ratios).sum(axis=-1)
        ratios += 1
        penalised = self._squares_left(np.reciprocal(ratios, out=ratios))
        if variance is not None:
            return log_determinant + penalised / np.asarray(variance).reshape(-1, 1)
        dof = np.maximum(self.dof - np.asarray(copies).reshape(-1, 1), 1.0)
        return log_determinant + dof * np.log(np.maximum(penalised, _TINY))


def minimiser(criterion: Criterion, grid: Array) -> Array:
    """Each response's best λ: the best on a descending grid, then on finer grids about it."""
    logs = np.log(grid)
    best = logs[criterion(grid[None]).argmin(axis=1)]
    step = math.log(grid[0] / grid[1])
    for _ in range(_REFINEMENTS):
        near = np.minimum(np.maximum(best[:, None] + step * _NEAR, logs[-1]), logs[0])
        if len(best) <= _MANY_RESPONSES:
            scores = criterion(np.exp(near))
        else:
            scores = np.hstack([criterion(lam[:, None]) for lam in np.exp(near).T])
        best = near[np.arange(len(best)), scores.argmin(axis=1)]
        step /= 4
    return np.exp(best)
