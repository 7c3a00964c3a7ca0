"""Choosing one λ: the range worth trying, and the criteria to minimise over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from rpkrr._ext import paths
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: Each round of the search is sixteen times finer: two give λ to about 0.1%.
_REFINEMENTS, _FINER = 2, 16
#: Each round tries these multiples of its step, about the best log λ so far.
_NEAR = np.linspace(1, -1, 2 * _FINER + 1)
#: The prior of log λ is this power of its information. Jeffreys's 1/2 makes the slopes of a flat
#: curve a fifth vaguer. This makes it uniform in a weak curve's standard deviation, as Gelman
#: (2006) advises.
_POWER = 0.25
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
    return log_spaced(*paths.lam_ends(np.ascontiguousarray(mu), variances, dof), count)


class Remainder(NamedTuple):
    """The residual sum of squares of a fit, and its residual degrees of freedom."""

    rss: Array
    dof: Array


class Plausible(NamedTuple):
    """Some `lams`, and their posterior probabilities in a row for each response."""

    lams: Array
    probabilities: Array

    def of_response(self, place: int) -> "Plausible":
        return Plausible(self.lams, self.probabilities[place : place + 1])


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
        return np.square(self.coordinates, order="C")

    @cached_property
    def _outside(self) -> Array:
        """The squares that lie outside the sketch."""
        return np.maximum(self.rss - self._squares.sum(axis=1), 0.0)[:, None]

    def remainder(self, lam: Array) -> Remainder:
        inside, trace = paths.residual(self.mu, self._squares, lam, self.variances)
        return Remainder(self._outside + inside, self.dof - trace)

    def gcv(self, lam: Array) -> Array:
        """n ‖(I − Δ) r‖² / (dof − tr Δ)², after Craven and Wahba (1979)."""
        rss, dof = self.remainder(lam)
        return self.n * rss / dof**2

    def reml(self, lam: Array, variance: float | None = None) -> Array:
        """−2 log restricted likelihood, less a constant (Wahba, 1985; Wood, 2011).

        Under the prior of `Ridge`, the coordinates cⱼ are independent N(0, σ²(1 + μⱼ/λ)), and the
        other directions of r are N(0, σ²). With P = ‖r‖² − Σ cⱼ² μⱼ/(μⱼ + λ), the criterion is

            Σ log(1 + μⱼ/λ) + P / σ²        for a given `variance` σ²,
            Σ log(1 + μⱼ/λ) + dof · log P   with σ² at its best value, P / dof.

        This needs the Demmler-Reinsch basis.
        """
        inside, log_determinant = paths.penalised(self.mu, self._squares, lam)
        penalised = self._outside + inside
        if variance is not None:
            return log_determinant + penalised / variance
        return log_determinant + max(self.dof, 1.0) * np.log(np.maximum(penalised, _TINY))

    @cached_property
    def grid(self) -> Array:
        if not self.variances.any():
            return np.ones(2)
        return lam_range(self.mu, self.variances, self.dof)

    def best(self, rule: str, variance: float | None = None) -> Array:
        """Each response's λ by "reml" or "gcv"."""
        return paths.best(
            self.mu,
            self.variances,
            self._squares,
            self._outside[:, 0],
            self.dof,
            paths.RULES[rule],
            variance or 0.0,
        )

    def beyond(self, count: int) -> "RidgePath":
        """The same, if the smoothest so many functions had no penalty. One other must remain."""
        if not 0 < count < np.count_nonzero(self.variances):
            return self
        rss = self.rss - self._squares[:, :count].sum(axis=1)
        rest = self.mu[count:], self.variances[count:], self.coordinates[:, count:]
        return RidgePath(*rest, rss, self.n, self.dof - count)

    def posterior(self, variance: float | None = None) -> Plausible:
        """That of each response's λ, from its restricted likelihood.

        The information on log λ is Σ d²/2 for the shrinkages d, and the prior is a power of that.
        """
        deviances = self.reml(self.grid[None], variance)
        prior = np.sum(shrinkage(self.mu, self.grid) ** 2 * (self.variances > 0), axis=1) ** _POWER
        weights = np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2) * (prior + _TINY)
        return Plausible(self.grid, weights / weights.sum(axis=1, keepdims=True))


def minimiser(criterion: Criterion, grid: Array) -> Array:
    """Each response's best λ: the best on a descending grid, then on finer grids about it."""
    best, step = grid[criterion(grid[None]).argmin(axis=1)], math.log(grid[0] / grid[1])
    for _ in range(_REFINEMENTS):
        near = np.minimum(np.maximum(best[:, None] * np.exp(step * _NEAR), grid[-1]), grid[0])
        best, step = near[np.arange(len(best)), criterion(near).argmin(axis=1)], step / _FINER
    return best
