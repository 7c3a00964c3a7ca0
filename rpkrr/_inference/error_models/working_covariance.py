"""A working covariance of dependent noise, and the λ that suits it.

No p-value or interval rests on it alone: the sandwich checks it. It says how much of the
variation along the kernel's functions to expect from noise, which the fit's residuals cannot say
when the fit has absorbed that noise. See "The working covariance" in docs/derivations/sandwich.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpkrr._fit.ridge import Ridge
from rpkrr._inference.error_models.group_scores import GroupScores
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.smoothing import Plausible, RidgePath, minimiser, shrinkage

#: The density of a coordinate that holds signal, beside the normal's. Past 2.7 standard
#: deviations a coordinate is likelier signal than noise (studies/dependence.py).
_SIGNAL = 0.03
#: At most this many of the smoothest coordinates may hold signal, and at most half of the groups'
#: degrees of freedom. With more, little would be left to show slow noise.
_MOST_LEADING = 48
#: Variances are kept above this share of the null model's, which is the rounding of their sums.
_LEAST_VARIANCE = 1e-32


@dataclass(frozen=True)
class NoiseProfiles:
    """Possible variances of the groups' mean residuals in some bands, up to a factor, a row each.

    `power` gives the sum of squares of each column in each band, which has `sizes` dimensions. For
    the hat matrix AAᵀ, `leakage` of A gives the sum of its squared entries between each two bands.
    """

    profiles: Array
    log_prior: Array
    power: Callable[[Array], Array]
    sizes: Array
    leakage: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Posterior:
    """The profiles' probabilities, and their `variances` in each band."""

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
        """Of variances with a row for each profile, to their geometric mean."""
        logs = np.log(np.maximum(estimates, np.finfo(float).tiny))
        return logs - self.weights @ logs

    def inverse_dof(self, estimates: Array) -> Array:
        """1/ν for such variances, since log χ²_ν has a variance near 2/ν."""
        return self.weights @ self.log_ratios(estimates) ** 2 / 2


@dataclass(frozen=True)
class WorkingVariances:
    """Some scores' variances under each profile of a posterior, a row each."""

    posterior: Posterior
    variances: Array


@dataclass(frozen=True)
class RidgeOfResponse:
    """One response's part of a ridge, in its `unit`."""

    ridge: Ridge
    response: int
    unit: float

    @property
    def others(self) -> Array:
        """The root of what the other terms take from the residuals."""
        return self.ridge.others.residual_root

    @property
    def lam(self) -> float:
        return float(self.ridge.lam[self.response])

    @cached_property
    def nu(self) -> Array:
        return self.ridge.path.mu[: self.ridge.spectrum.rank]

    @property
    def coordinates(self) -> Array:
        """Those of the other terms' residuals along `Ridge.to_curved`, before any shrinkage."""
        return self.ridge.path.coordinates[self.response, : len(self.nu)] / self.unit

    def coef(self, lam: float) -> Array:
        """The fit at this λ, as coefficients of X."""
        return self.ridge.to_curved @ (shrinkage(self.nu, np.array(lam)) * self.coordinates)


@dataclass(frozen=True)
class WorkingCovariance:
    """A `family` of profiles, met with the scores that a `ridge` leaves of n rows.

    A group's score has two parts. That *between* groups is its mean X times its mean residual, and
    the rest lies *within* it. The profiles describe the first, and the sandwich the second.
    """

    family: NoiseProfiles
    groups: GroupScores
    ridge: RidgeOfResponse
    n: int

    @cached_property
    def _means(self) -> Array:
        return self.groups.rows.means(self.ridge.ridge.to_curved)

    @cached_property
    def _loadings(self) -> Array:
        """Each band's share in each of the ridge's coordinates."""
        return self.family.power(self._means)

    @cached_property
    def _within(self) -> Array:
        ridge, residuals = self.ridge, self.groups.residuals
        within = self.groups.of(ridge.ridge.to_curved) - self._means * residuals[:, None]
        # The ridge may have absorbed an isolated row, so the pooled variance is a floor.
        rss = ridge.ridge.rss[ridge.response] / ridge.unit**2
        pooled = max(rss - residuals @ residuals, 0.0) / max(self.n - len(residuals), 1)
        floor = pooled * np.maximum(1 - self._loadings.sum(axis=0), 0.0)
        return np.maximum(np.sum(within**2, axis=0), floor)

    def _variances(self, bands: Array) -> Array:
        """Of the ridge's coordinates, if the bands have these."""
        return np.maximum(bands @ self._loadings + self._within, _LEAST_VARIANCE)

    @cached_property
    def free(self) -> Array:
        """The degrees of freedom that the other terms leave in each band."""
        fitted = self.family.power(self.groups.rows.means(self.ridge.others))
        return np.asarray(self.family.sizes - fitted.sum(axis=1))

    @cached_property
    def posterior(self) -> Posterior:
        """From the residuals of an unpenalised fit of the leading coordinates, and from those."""
        family, ridge, c, free = self.family, self.ridge, self.ridge.coordinates, self.free
        # Both sides are often whole or half numbers, and the quarter keeps rounding from deciding.
        leading = np.cumsum(self._loadings.sum(axis=0)) < free.sum() / 2 + 0.25
        leading[_MOST_LEADING:] = False
        refit = (leading - shrinkage(ridge.nu, np.array(ridge.lam))) * c
        squares = family.power((self.groups.residuals - self._means @ refit)[:, None])[:, 0]
        counts = np.maximum(free - self._loadings @ leading, 0.0)

        seen = family.profiles
        if family.leakage is not None:
            # A fit carries noise from band to band, so the residuals' profile is the flatter. The
            # likelihood is of what they should show, as in Sykulski and others (2019).
            fitted = [self.groups.rows.means(ridge.ridge.to_basis), self._means[:, leading]]
            leaks = family.leakage(np.hstack(fitted))
            shares = leaks / np.maximum(np.maximum(counts, leaks.sum(axis=0)), _LEAST_VARIANCE)
            seen = seen * (1 - shares.sum(axis=0)) + seen @ shares
        scale = np.maximum((1 / seen) @ squares / max(counts.sum(), 1.0), _LEAST_VARIANCE)[:, None]
        variances, logs = (
            scale * family.profiles,
            family.log_prior - np.log(scale * seen) @ counts / 2,
        )

        # Any of the leading coordinates may hold signal. A density of 1/|c| has no scale, so a
        # large one says nothing of the noise's.
        spread, observed = self._variances(variances)[:, leading], c[leading] ** 2
        as_noise = np.exp(-observed / spread / 2) / np.sqrt(2 * math.pi * spread)
        logs += np.log(as_noise + _SIGNAL / np.sqrt(observed + spread)).sum(axis=1)
        return Posterior(logs - np.logaddexp.reduce(logs), variances)

    @cached_property
    def of_coordinates(self) -> Array:
        """The variances of the ridge's coordinates under the typical profile."""
        return self._variances(self.posterior.typical)

    def smoothing(self, free: bool) -> tuple[float, Plausible, float]:
        """The λ of least estimated squared error if it is `free`; the plausible λ; and the
        noise's variance at the first.

        That error is Σ (1 − dⱼ)² cⱼ² + 2 dⱼ vⱼ (Mallows, 1973). λ is never below REML's, which is
        the steadier rule on independent noise, but readily takes dependent noise for signal.
        """
        ridge, nu, lam = self.ridge, self.ridge.nu, self.ridge.lam
        variances = self.of_coordinates

        def risk(lams: Array) -> Array:
            d = shrinkage(nu, lams)
            return (1 - d) ** 2 @ ridge.coordinates**2 + 2 * d @ variances

        if free:
            lam = max(lam, float(minimiser(risk, ridge.ridge.path.grid)[0]))
        # The variance that matters is along the coordinates that the penalty half shrinks.
        halfway = nu / (nu + lam) / (1 + nu / lam)
        noise = float(halfway @ variances / max(halfway.sum(), np.finfo(float).tiny))
        # Each coordinate in units of its own noise has the variance 1 + ν noise / (λ vⱼ).
        order = np.argsort(-nu / variances)
        scaled = (ridge.coordinates / np.sqrt(variances))[None, order]
        gains, ones = (nu * noise / variances)[order], np.ones(len(nu))
        path = RidgePath(gains, ones, scaled, rss=np.zeros(1), n=len(nu), dof=np.inf)
        return lam, path.posterior(variance=1.0), noise
