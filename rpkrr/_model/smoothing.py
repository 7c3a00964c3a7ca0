"""Choosing λ for a fit: the range worth trying, and the criterion to minimise over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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


def shrinkage(mu: Array, lam: Array) -> Array:
    """μ / (μ + λ), with μ along a new last axis."""
    return mu / (mu + lam[..., None])


def lam_range(mu: Array, variances: Array, dof: int, count: int = 64) -> Array:
    """Descending λ, from almost no fit to almost all that the sketch or the data allow."""
    live = mu[variances > min(_LEAST_VARIANCE, variances.max() / 2)]
    grid = np.geomspace(_MARGIN * live[0], live[-1] / _MARGIN, 256)
    allowed = grid[shrinkage(mu, grid) @ variances <= _MOST_FITTED * dof]
    return np.geomspace(grid[0], allowed[-1] if len(allowed) else grid[0], count)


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
    dof: int

    def remainder(self, lam: Array) -> Remainder:
        d = shrinkage(self.mu, lam)
        squares = self.coordinates**2
        outside = np.maximum(self.rss - squares.sum(axis=1), 0.0)
        within = ((1 - d) ** 2 @ squares[:, :, None])[:, :, 0]
        return Remainder(outside[:, None] + within, self.dof - d @ self.variances)

    def gcv(self, lam: Array) -> Array:
        """n ‖(I − Δ) r‖² / (dof − tr Δ)², after Craven and Wahba (1979)."""
        rss, dof = self.remainder(lam)
        return self.n * rss / dof**2


def minimiser(criterion: Callable[[Array], Array], grid: Array) -> Array:
    """Each response's best λ: the best on a descending grid, then on finer grids about it."""
    logs = np.log(grid)
    best = logs[criterion(grid[None]).argmin(axis=1)]
    step = math.log(grid[0] / grid[1])
    for _ in range(_REFINEMENTS):
        near = np.clip(best[:, None] + step * np.linspace(1, -1, 9), logs[-1], logs[0])
        best = near[np.arange(len(best)), criterion(np.exp(near)).argmin(axis=1)]
        step /= 4
    return np.exp(best)
