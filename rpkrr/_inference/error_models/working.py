"""A working model of dependent noise, and the λ that suits it.

No p-value or interval rests on this model alone: the sandwich checks it. It says how much of the
variation along the kernel's functions to expect from noise, which the fit's residuals cannot say
when the fit has absorbed that noise. See "The working model" in docs/derivations/sandwich.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from rpkrr._model.smoothing import minimiser, shrinkage
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: The density of a coordinate that holds signal, beside the normal's. Past 2.7 standard
#: deviations a coordinate is likelier signal than noise (studies/dependence.py).
_SIGNAL = 0.03
#: Mallows's criterion counts the variance this many times, since too small a λ costs more than
#: too large a one. 1.4 is usual for GCV, but loses weak signals here (studies/dependence.py).
_CAUTION = 1.2
#: Variances are kept above this share of the null model's, which is the rounding of their sums.
_LEAST_VARIANCE = 1e-32


@dataclass(frozen=True)
class Family:
    """Possible variances of the noise in some bands, up to a factor: a row for each member."""

    profiles: Array
    log_prior: Array


@dataclass(frozen=True)
class Posterior:
    """The members' probabilities, and their `variances` in each band."""

    log_weights: Array
    variances: Array

    @cached_property
    def weights(self) -> Array:
        return np.exp(self.log_weights)

    @cached_property
    def typical(self) -> Array:
        """The geometric mean of each band's variance."""
        return np.exp(self.weights @ np.log(self.variances))

    def log_ratios(self, estimates: Array) -> Array:
        """Of variances with a row for each member, to their geometric mean."""
        logs = np.log(np.maximum(estimates, np.finfo(float).tiny))
        return logs - self.weights @ logs

    def inverse_dof(self, estimates: Array) -> Array:
        """1/ν for such variances, since log χ²_ν has a variance near 2/ν."""
        return self.weights @ self.log_ratios(estimates) ** 2 / 2


@dataclass(frozen=True)
class Coordinates:
    """A response's `values` along orthonormal functions, and how noise reaches them.

    Each has the variance (the bands' variances) @ `loadings` + `within`.
    """

    values: Array
    loadings: Array
    within: Array

    def variances(self, bands: Array) -> Array:
        return np.maximum(bands @ self.loadings + self.within, _LEAST_VARIANCE)


def posterior(family: Family, squares: Array, counts: Array, fitted: Coordinates) -> Posterior:
    """Weigh a family by the residuals' sum of `squares` on `counts` dof in each band.

    The coordinates that were `fitted` count too, but any of them may hold signal.
    """
    total = max(counts.sum(), 1.0)
    scale = np.maximum((1 / family.profiles) @ squares / total, _LEAST_VARIANCE)
    variances = scale[:, None] * family.profiles
    logs = family.log_prior - np.log(variances) @ counts / 2

    spread, observed = fitted.variances(variances), fitted.values**2
    as_noise = np.exp(-observed / spread / 2) / np.sqrt(2 * math.pi * spread)
    # A density of 1/|c| has no scale, so a large coordinate says nothing of the noise's.
    as_signal = _SIGNAL / np.sqrt(observed + spread)
    logs += np.log(as_noise + as_signal).sum(axis=1)

    return Posterior(logs - np.logaddexp.reduce(logs), variances)


def mallows_lam(nu: Array, coordinates: Array, variances: Array, grid: Array) -> float:
    """The λ of least estimated squared error, Σ (1 − dⱼ)² cⱼ² + 2 dⱼ vⱼ (Mallows, 1973).

    REML is no guide here: it readily takes a signal for more of the dependent noise.
    """

    def risk(lam: Array) -> Array:
        d = shrinkage(nu, lam)
        return (1 - d) ** 2 @ coordinates**2 + 2 * _CAUTION * d @ variances

    return float(minimiser(risk, grid)[0])


def prior_variance(nu: Array, variances: Array, lam: float) -> float:
    """σ²/λ, with σ² the variance of those coordinates that the penalty is in doubt about."""
    doubt = nu / (nu + lam) / (1 + nu / lam)
    return float(doubt @ variances / max(doubt.sum(), np.finfo(float).tiny)) / lam
