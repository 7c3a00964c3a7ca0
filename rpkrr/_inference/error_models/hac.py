"""errors="hac": serial correlation, by Newey and West's estimate from sums over runs of rows.

Unless the caller gives `max_lag`, the runs' mean residuals are first prewhitened by a working
ARMA(1, 1) model, and the means of X recoloured by it, which leaves the sum of the scores as it
was. See "Serial correlation" in docs/derivations/sandwich.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from rpkrr._inference.error_models import grouped
from rpkrr._inference.error_models.grouped import Dependence, GroupScores, Sandwich
from rpkrr._inference.error_models.sandwich import FEW_CLUSTERS, Estimate, Setting
from rpkrr._inference.error_models.terms import ScoreCovariance, WorkingVariances
from rpkrr._inference.error_models.working import Family, Posterior
from rpkrr._passes.group_sums import Runs
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: With `max_lag` there are at most this many runs, so up to this n the estimate is the textbook's.
_RUNS = 4096
#: Without it fewer serve as well: four for each of the 256 functions of the largest default sketch.
_AUTOMATIC_RUNS = 1024
#: The Wald test's Bonferroni weight. It finds a narrow peak, such as the seasons, that the score
#: test's candidates dilute (studies/dependence.py).
_WALD_WEIGHT = 0.05

#: The spectrum is taken as constant over bands of frequencies whose ends are in this ratio.
_BAND_RATIO = 1.15
#: The AR coefficients tried, −0.76 to 0.995, are evenly spaced in Fisher's z, at about twice
#: that estimate's standard error when ρ = 0.5.
_AR = np.tanh(np.linspace(-1.0, 3.0, 51))
#: The MA coefficients tried besides 0: −0.94 to 0.64.
_MA = np.tanh(np.linspace(-1.75, 0.75, 26))
#: The prior probability of a plain AR(1). Without it, doubt about the MA part halves the degrees
#: of freedom of a trend's variance (studies/dependence.py).
_PLAIN_AR = 0.8
#: An MA coefficient this far below minus the AR one gives a spectrum with a hole at frequency 0.
_DEEPEST_DIP = 0.2

#: Andrews's (1991) constant for Bartlett weights, doubled since a test minds bias most.
_BANDWIDTH = 2 * 1.1447
#: That rule is applied to this many of the fit's smoothest functions,
_LEADING = 6
#: with autocorrelations held in this range, where it is finite,
_CORRELATIONS = -0.9, 0.995
#: and at least this many windows fit in the series.
_LEAST_WINDOWS = 8
#: Windows that start this many times in a width are as good as windows that start at every run.
_STARTS = 16
#: Fewer independent windows than this draw a warning.
_FEW_WINDOWS = FEW_CLUSTERS / 3
#: So does a working model that gives so few this probability. A strong signal in time leaves the
#: question open, and should draw none.
_LIKELY = 0.75


def _cosines(values: Array) -> Array:
    """The orthonormal cosine transform, in which a stationary covariance is nearly diagonal."""
    return np.asarray(scipy.fft.dct(values, axis=0, norm="ortho"))


def _filtered(values: Array, gains: Array) -> Array:
    return np.asarray(scipy.fft.idct((_cosines(values).T * gains).T, axis=0, norm="ortho"))


@dataclass(frozen=True)
class Bands:
    """The frequencies πk/`count` of the cosine transform, gathered in bands that widen with k."""

    count: int

    @cached_property
    def starts(self) -> Array:
        steps = np.arange(math.ceil(math.log(self.count, _BAND_RATIO)))
        return np.unique(np.append(0, (_BAND_RATIO**steps).astype(np.intp)))

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=self.count)

    @cached_property
    def centres(self) -> Array:
        return self.starts + (self.sizes - 1) / 2

    def power(self, values: Array) -> Array:
        return np.add.reduceat(_cosines(values) ** 2, self.starts)

    def spread(self, variances: Array) -> Array:
        """From a variance for each band to one for each frequency."""
        return np.exp(np.interp(np.arange(self.count), self.centres, np.log(variances)))


def arma_family(frequencies: Array) -> Family:
    """The spectra |1 + θe^{iω}|² / |1 − φe^{iω}|², with a uniform prior on φ."""
    phi, theta = (grid.ravel() for grid in np.meshgrid(_AR, np.append(0.0, _MA)))
    kept = (theta == 0) | (phi + theta > -_DEEPEST_DIP)
    phi, theta, cosines = phi[kept, None], theta[kept, None], np.cos(frequencies)
    spectra = (1 + theta**2 + 2 * theta * cosines) / (1 + phi**2 - 2 * phi * cosines)
    prior = np.where(theta == 0, _PLAIN_AR, (1 - _PLAIN_AR) / len(_MA)) * (1 - phi**2)
    return Family(spectra, np.log(prior[:, 0]))


def prewhitened(runs: GroupScores, spectrum: Array) -> Array:
    """Terms with the same sum as the scores, and no serial correlation if `spectrum` is right."""
    root = np.sqrt(spectrum)
    return runs.within + _filtered(runs.means, root) * _filtered(runs.residuals, 1 / root)[:, None]


def _stride(width: int) -> int:
    return max(k for k in range(1, max(width // _STARTS, 1) + 1) if width % k == 0)


def windows(terms: Array, width: int) -> Array:
    """Moving sums whose Gram matrix is Bartlett's estimate, thinned if that loses little."""
    if width == 1:
        return terms
    running = np.vstack([np.zeros((1, terms.shape[1])), np.cumsum(terms, axis=0)])
    stride = _stride(width)
    ends = np.arange(stride, len(terms) + width, stride)
    moving = running[np.minimum(ends, len(terms))] - running[np.maximum(ends - width, 0)]
    return moving * math.sqrt(stride / width)


def _overlap(windows_in_width: int) -> float:
    """Σₕ (1 − |h|/m)² over the lags |h| < m: how many windows count as one independent term."""
    return (2 * windows_in_width**2 + 1) / (3 * windows_in_width)


def bandwidth(terms: Array) -> int:
    """Andrews's (1991) AR(1) rule for the width of Bartlett's window."""
    count, tiny = len(terms), np.finfo(float).tiny
    terms = terms / max(np.abs(terms).max(initial=0.0), tiny)
    variance = np.sum(terms**2, axis=0) + tiny
    rho = np.clip(np.sum(terms[1:] * terms[:-1], axis=0) / variance, *_CORRELATIONS)
    importance = ((1 + rho) / (1 - rho)) ** 2
    # White terms have ρ² near 1/count, and should not get a window by chance.
    squares = np.maximum(rho**2 - 2 / count, 0.0)
    alpha = importance @ (4 * squares / (1 - squares) ** 2) / max(importance.sum(), tiny)
    width = int(min(_BANDWIDTH * (alpha * count) ** (1 / 3), count / _LEAST_WINDOWS)) + 1
    return width - width % max(width // _STARTS, 1)


@dataclass(frozen=True)
class NeweyWest(Sandwich):
    """Bartlett's window over `width` runs of `length` rows, after any `prewhitening`."""

    bands: Bands
    posterior: Posterior
    prewhitening: bool
    length: int
    width: int = 1

    @property
    def max_lag(self) -> int:
        return self.width * self.length - 1

    @property
    def overlap(self) -> float:
        return _overlap(self.width)

    @cached_property
    def _spectrum(self) -> Array:
        return self.bands.spread(self.posterior.typical)

    def terms(self, fit: GroupScores) -> Array:
        terms = prewhitened(fit, self._spectrum) if self.prewhitening else fit.scores
        return windows(terms, self.width)

    def working(self, scores: GroupScores) -> WorkingVariances | None:
        if not self.prewhitening:
            return None
        between = self.posterior.variances @ self.bands.power(scores.means)
        return WorkingVariances(self.posterior, between + np.sum(scores.within**2, axis=0))

    def score_covariance(self, null: GroupScores) -> ScoreCovariance:
        terms, overlap = self.terms(null), _overlap(self.width // _stride(self.width))
        return ScoreCovariance(
            terms.T @ terms, terms**2, overlap=overlap, working=self.working(null)
        )

    def group_variances(self) -> Array:
        return np.full(self.bands.count, self._spectrum.mean())


def _runs(setting: Setting) -> Runs:
    n = setting.regression.null.n
    length = -(-n // (_AUTOMATIC_RUNS if setting.noise.max_lag is None else _RUNS))
    return Runs(-(-n // length), length)


class SerialCorrelation(Dependence):
    wald_weight = _WALD_WEIGHT
    independent = False

    @cached_property
    def _bands(self) -> Bands:
        return Bands(len(self.weights))

    @cached_property
    def family(self) -> Family:
        return arma_family(np.pi * self._bands.centres / self._bands.count)

    def power(self, means: Array) -> Array:
        return self._bands.power(means)

    @property
    def band_sizes(self) -> Array:
        return self._bands.sizes

    def sandwich(self, posterior: Posterior, fit: GroupScores) -> Sandwich:
        max_lag, length = self.setting.noise.max_lag, _runs(self.setting).length
        sandwich = NeweyWest(self._bands, posterior, max_lag is None, length)
        if max_lag is None:
            leading = fit.columns(self.setting.curved).columns(slice(_LEADING))
            width = bandwidth(sandwich.terms(leading))
        else:
            width = -(-(max_lag + 1) // length)
        # The series is worth its length times its variance over its long-run variance.
        worth = posterior.variances @ self._bands.sizes / posterior.variances[:, 0]
        persistent = posterior.weights @ (worth < _FEW_WINDOWS) > _LIKELY
        if persistent or self._bands.count / width < _FEW_WINDOWS:
            warn(
                "the rows span too few stretches as long as the serial correlation (max_lag) "
                "for reliable p-values and intervals"
            )
        return replace(sandwich, width=width)

    def dof(self, sandwich: Sandwich, fit: GroupScores, shrinkage: Array) -> float:
        working, doubt = sandwich.working(fit), 0.0
        if working is not None:
            doubt = working.posterior.inverse_dof(working.variances) @ shrinkage / shrinkage.sum()
        return max(1 / (sandwich.overlap / self._bands.count + doubt), 1.0)


def estimates(setting: Setting) -> Iterator[Estimate]:
    n, max_lag = setting.regression.null.n, setting.noise.max_lag
    if max_lag is not None and max_lag >= n:
        raise ValueError(f"max_lag must be below the number of rows, {n:,}; got {max_lag:,}")
    return grouped.estimates(setting, _runs(setting), SerialCorrelation)
