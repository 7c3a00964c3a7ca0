"""Several smoothing parameters at once, by Newton's method on the restricted likelihood.

After Wood (2011), for penalties κⱼ‖γⱼ‖² on separate blocks of coefficients. With A = G + diag(κ)
and γ = A⁻¹b, the penalised residual sum of squares is P = rss − bᵀγ, and the criterion is

    log|A| − Σ rⱼ log κⱼ + (P / σ² if the variance σ² is known, and else dof · log P),

where rⱼ is the size of block j. The unknowns are ρ = log κ.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg.lapack

from rpkrr._ext import linalg
from rpkrr._runtime.types import Array

#: The search stops when a step promises less than this in −2 log likelihood.
_TOLERANCE = 5e-3
#: No step changes a ρ by more, since the criterion is far from quadratic over such a distance.
_LONGEST_STEP = 4.0
_MOST_STEPS, _MOST_HALVINGS = 50, 8
#: Curvature is taken to be at least this, where the criterion is flat in some ρ.
_LEAST_CURVATURE = 1e-4
#: Without a start, the best of so many points between the bounds is taken: there may be two minima.
_STARTS = 5


@dataclass(frozen=True)
class _Point:
    rho: Array
    criterion: float
    factor: Array
    coef: Array
    penalised_rss: float


@dataclass(frozen=True)
class Reml:
    """G, b and rss, once the unpenalised terms are projected out, leaving `dof`."""

    gram: Array
    cross: Array
    rss: float
    dof: float
    variance: float | None
    sizes: Array

    def _at(self, rho: Array) -> _Point:
        matrix = self.gram.copy(order="F")
        matrix.flat[:: len(matrix) + 1] += np.repeat(np.exp(rho), self.sizes)
        factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            return _Point(rho, math.inf, factor, self.cross, self.rss)
        coef, _ = scipy.linalg.lapack.dpotrs(factor, self.cross, lower=True)
        left = max(self.rss - self.cross @ coef, 1e-14 * self.rss, np.finfo(float).tiny)
        misfit = left / self.variance if self.variance else self.dof * math.log(left)
        criterion = 2 * np.log(factor.diagonal()).sum() - self.sizes @ rho + misfit
        return _Point(rho, float(criterion), factor, coef, left)

    def criterion(self, rho: Array) -> float:
        return self._at(rho).criterion

    def _derivatives(self, point: _Point) -> tuple[Array, Array]:
        # C = κ^½ A⁻¹ κ^½ and c = κ^½ γ, whose sums over blocks give every derivative.
        root = np.repeat(np.exp(point.rho / 2), self.sizes)
        scaled_factor = point.factor / root[:, None]  # The Cholesky factor of C⁻¹.
        inverse, _ = scipy.linalg.lapack.dpotri(scaled_factor, lower=True, overwrite_c=True)
        linalg.mirror(inverse.T)
        member = np.repeat(np.eye(len(self.sizes)), self.sizes, axis=0)
        coef = member * (root * point.coef)[:, None]

        traces = inverse.diagonal() @ member
        gradient = traces - self.sizes
        hessian = np.diag(traces) - member.T @ inverse**2 @ member

        slope = np.sum(coef**2, axis=0)
        curvature = np.diag(slope) - 2 * coef.T @ inverse @ coef
        variance = self.variance or point.penalised_rss / self.dof
        if not self.variance:
            curvature -= np.outer(slope, slope) / point.penalised_rss
        return gradient + slope / variance, hessian + curvature / variance

    def minimiser(self, lower: Array, upper: Array, start: Array | None = None) -> Array:
        """The best ρ within the bounds."""
        starts = np.linspace(upper, lower, _STARTS + 2)[1:-1] if start is None else [start]
        point = min((self._at(np.clip(rho, lower, upper)) for rho in starts), key=_criterion)
        if point.criterion == math.inf:
            point = self._at(upper)
        for _ in range(_MOST_STEPS):
            gradient, hessian = self._derivatives(point)
            free = np.where(gradient > 0, point.rho > lower, point.rho < upper)
            if not free.any():
                break
            values, vectors = linalg.eigh(hessian[np.ix_(free, free)])
            step = np.zeros(len(free))
            along = vectors.T @ gradient[free] / np.maximum(np.abs(values), _LEAST_CURVATURE)
            step[free] = -vectors @ np.clip(along, -_LONGEST_STEP, _LONGEST_STEP)
            if -gradient @ step < _TOLERANCE:
                break
            steps = (step / 2**halvings for halvings in range(_MOST_HALVINGS))
            trials = (self._at(np.clip(point.rho + one, lower, upper)) for one in steps)
            better = next((trial for trial in trials if trial.criterion < point.criterion), None)
            if better is None:
                break
            point = better
        return point.rho


def _criterion(point: _Point) -> float:
    return point.criterion
