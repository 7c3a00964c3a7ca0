"""Grids of λ, and generalised cross-validation."""

import math
from dataclasses import dataclass

import numpy as np

from rpkrr._runtime.types import Array
from rpkrr._stats.spectrum import Spectrum

#: Each λ of the scan has this many times the effective dimension of the one before.
SCAN_RATIO = 1.7
SCAN_DIMENSION = 256


def shrinkage(mu: Array, lam: Array) -> Array:
    """μ / (μ + λ), with μ along a new last axis."""
    return mu / (mu + lam[..., None])


def lam_range(mu: Array, share: Array, dof: int, count: int = 64) -> Array:
    """Descending λ, from almost no fit to almost all that the sketch or the data allow."""
    live = mu[share > min(0.01, share.max() / 2)]
    grid = np.geomspace(100 * live[0], live[-1] / 100, 256)
    allowed = grid[shrinkage(mu, grid) @ share <= 0.9 * dof]
    return np.geomspace(grid[0], allowed[-1] if len(allowed) else grid[0], count)


def scan_grid(spectrum: Spectrum, dof: int) -> Array:
    """λ whose statistics have evenly spaced log degrees of freedom, so that none is wasted."""
    mu, share = spectrum.mu, spectrum.share
    ends = lam_range(mu, share, dof, 2)
    grid = np.geomspace(ends[0] / 10, min(ends[1], ends[0] / 10), 96)
    squares = shrinkage(mu, grid) ** 2
    covariance = spectrum.power(1, np.eye(len(mu)))
    nu = (squares @ share) ** 2 / np.einsum("ji,ji->j", squares @ covariance**2, squares)
    nu = np.maximum.accumulate(np.log(nu))
    most = min(math.log(min(0.75 * spectrum.rank, SCAN_DIMENSION)), nu[-1] - 0.01)
    if most < nu[0] + 0.1:
        return grid[:1]
    targets = np.linspace(nu[0], most, math.ceil((most - nu[0]) / math.log(SCAN_RATIO)) + 1)
    return np.append(grid[0], np.exp(np.interp(targets[1:], nu, np.log(grid))))


@dataclass(frozen=True)
class Gcv:
    """n ‖(I − Δ) r‖² / (dof − trace)², for residuals with these coordinates (a row each)."""

    mu: Array
    share: Array
    coordinates: Array
    rss: Array
    n: int
    dof: int

    def remainder(self, lam: Array) -> tuple[Array, Array]:
        """The residual sum of squares and degrees of freedom, for a row of λ per response."""
        d, squares = shrinkage(self.mu, lam), self.coordinates**2
        outside = np.maximum(self.rss - squares.sum(axis=1), 0.0)
        within = ((1 - d) ** 2 @ squares[:, :, None])[:, :, 0]
        return outside[:, None] + within, self.dof - d @ self.share

    def score(self, lam: Array) -> Array:
        rss, dof = self.remainder(lam)
        return self.n * rss / dof**2

    def minimiser(self, grid: Array) -> Array:
        best = np.log(grid)[self.score(grid[None]).argmin(axis=1)]
        step, each = math.log(grid[0] / grid[1]), np.arange(len(best))
        for _ in range(4):
            near = np.clip(best[:, None] + step * np.linspace(1, -1, 9), *np.log(grid[[-1, 0]]))
            best, step = near[each, self.score(np.exp(near)).argmin(axis=1)], step / 4
        return np.exp(best)
