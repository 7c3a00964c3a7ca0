"""errors="hac": serial correlation, by Newey and West's estimate from sums over runs of rows.

Unless the caller gives `max_lag`, the runs' mean residuals are first prewhitened by a working
ARMA(1, 1) model, and the means of X recoloured by it, which leaves the sum of the scores as it
was. See "Serial correlation" in docs/derivations/sandwich.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from rpkrr._inference.error_models.group_scores import SLIGHT, GroupScores
from rpkrr._inference.error_models.grouped import FEW_GROUPS, Grouped
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.working_covariance import (
    NoiseProfiles,
    Posterior,
    RidgeOfResponse,
    WorkingCovariance,
    WorkingVariances,
)
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn
from rpkrr._sweep.scores import Runs
from rpkrr._sweep.survey import Survey

#: With `max_lag` there are at most this many runs, so up to this n each run is one row.
_RUNS = 4096
#: Without it fewer serve as well: four for each of the 256 functions of the largest default sketch.
_AUTOMATIC_RUNS = 1024

#: The spectrum is taken as constant over bands of frequencies whose ends are in this ratio.
_BAND_RATIO = 1.15
#: The AR coefficients tried, −0.76 to 0.995, are evenly spaced in Fisher's z, at about twice
#: that estimate's standard error when ρ = 0.5.
_AR = np.tanh(np.linspace(-1.0, 3.0, 51))
#: The MA coefficients tried besides 0: −0.94 to 0.64.
_MA = np.tanh(np.linspace(-1.75, 0.75, 26))

#: Andrews's (1991) constant for Bartlett weights, doubled since a test minds bias most.
_BANDWIDTH = 2 * 1.1447
#: That rule is applied to this many of the fit's smoothest functions,
_LEADING = 6
#: with autocorrelations held in this range, where it is finite,
_CORRELATIONS = -0.9, 0.995
#: and at least this many windows fit in the series.
_LEAST_WINDOWS = 8
#: Fewer independent windows than this draw a warning.
_FEW_WINDOWS = FEW_GROUPS / 3
#: So does a working covariance that gives so few this probability. A strong signal in time leaves
#: the question open, and should draw none.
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

    def leakage(self, root: Array) -> Array:
        cosines = _cosines(root)
        rows = [
            np.sum((one @ cosines.T) ** 2, axis=0) for one in np.split(cosines, self.starts[1:])
        ]
        leaks = np.add.reduceat(rows, self.starts, axis=1)
        return np.asarray(leaks - np.diag(leaks.diagonal()))

    def spread(self, variances: Array) -> Array:
        """From a variance for each band to one for each frequency."""
        return np.exp(np.interp(np.arange(self.count), self.centres, np.log(variances)))


def arma_spectra(bands: Bands) -> NoiseProfiles:
    """The spectra |1 + θe^{iω}|² / |1 − φe^{iω}|², with a uniform prior on φ."""
    phi, theta = (grid.reshape(-1, 1) for grid in np.meshgrid(_AR, np.append(0.0, _MA)))
    cosines = np.cos(np.pi * bands.centres / bands.count)
    spectra = (1 + theta**2 + 2 * theta * cosines) / (1 + phi**2 - 2 * phi * cosines)
    return NoiseProfiles(
        spectra, np.log(1 - phi[:, 0] ** 2), bands.power, bands.sizes, bands.leakage
    )


def windows(terms: Array, width: int) -> Array:
    """Moving sums, whose Gram matrix is the estimate with Bartlett's weights 1 − lag / width."""
    if width == 1:
        return terms
    running = np.vstack([np.zeros((1, terms.shape[1])), np.cumsum(terms, axis=0)])
    ends = np.arange(1, len(terms) + width)
    moving = running[np.minimum(ends, len(terms))] - running[np.maximum(ends - width, 0)]
    return moving / math.sqrt(width)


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
    return int(min(_BANDWIDTH * (alpha * count) ** (1 / 3), count / _LEAST_WINDOWS)) + 1


@dataclass(frozen=True, kw_only=True)
class NeweyWest(Meat):
    """Bartlett's window over `width` runs of `length` rows, after any `prewhitening`.

    The other terms' fit leaves the share `unfitted` of each band's noise, over the mean share.
    """

    bands: Bands
    posterior: Posterior
    prewhitening: bool
    length: int
    unfitted: Array
    width: int = 1

    @property
    def max_lag(self) -> int:
        return self.width * self.length - 1

    @property
    def overlap(self) -> float:
        """Σₕ (1 − |h|/m)² over the lags |h| < m, for the width m."""
        return (2 * self.width**2 + 1) / (3 * self.width)

    @cached_property
    def _spectrum(self) -> Array:
        return self.bands.spread(self.posterior.typical)

    def terms(self, groups: GroupScores, functions: Array) -> tuple[Array, Array]:
        terms = groups.of(functions)
        if self.prewhitening:
            # The terms are uncorrelated if the spectrum is right. The window looks at the scores'
            # own frequencies, so what the fit took there is given back, as HC2 does for a row.
            means, r, root = groups.rows.means(functions), groups.residuals, np.sqrt(self._spectrum)
            white = _filtered(r, 1 / root / np.sqrt(self.bands.spread(self.unfitted)))
            terms += _filtered(means, root) * white[:, None] - means * r[:, None]
        terms = windows(terms, self.width)
        return terms, np.ones(len(terms))

    def working(self, groups: GroupScores, functions: Array) -> WorkingVariances | None:
        if not self.prewhitening:
            return None
        means = groups.rows.means(functions)
        within = groups.of(functions) - means * groups.residuals[:, None]
        between = self.posterior.variances @ self.bands.power(means)
        return WorkingVariances(self.posterior, between + np.sum(within**2, axis=0))

    def dof_of(self, groups: GroupScores, ridge: RidgeOfResponse) -> float:
        inverse = self.overlap / self.dof
        if (working := self.working(groups, ridge.ridge.hat_root(ridge.lam))) is not None:
            shares = np.append(np.ones(ridge.others.shape[1]), ridge.nu / (ridge.nu + ridge.lam))
            inverse += self.posterior.inverse_dof(working.variances) @ shares / shares.sum()
        return max(1 / inverse, 1.0)

    def group_variances(self, count: int) -> Array:
        return np.full(count, self._spectrum.mean())


@dataclass(frozen=True)
class SeriallyCorrelated(Grouped):
    name = "hac"

    max_lag: int | None = None

    def groupings(self, survey: Survey) -> list[Runs]:
        n, max_lag = survey.n, self.max_lag
        if max_lag is not None and max_lag >= n:
            raise ValueError(f"max_lag must be below the number of rows, {n:,}; got {max_lag:,}")
        length = -(-n // (_AUTOMATIC_RUNS if max_lag is None else _RUNS))
        return [Runs(-(-n // length), length)]

    def neighbours(self, survey: Survey) -> tuple[Array, Array]:
        places = np.arange(len(survey.pilot))
        return places[:-1], places[1:]

    def require_suitable(self, survey: Survey) -> None:
        """If the model holds any dates, one of them must never fall, or never rise."""
        survey.require_own_order('errors="hac" needs the rows in time order')
        encodings = survey.encodings
        dates = [
            (argument, j)
            for argument in ("x", "given", "covariates")
            if argument in encodings
            for j, code in enumerate(encodings[argument].codes)
            if code.kind == "datetime"
        ]
        steps = (np.diff(survey.pilot.values[argument][:, j]) for argument, j in dates)
        if dates and all((step > 0).any() and (step < 0).any() for step in steps):
            argument, j = dates[0]
            raise DataValueError(
                argument,
                f'errors="hac" needs the rows in time order, but {encodings[argument].where(j)} '
                'is out of order. Sort by it; or for several series use errors="cluster"; or if it '
                "is not the time of the row, convert it to a number",
            )

    def whitened(self, pilot: Block, residuals: Array) -> Array:
        """By Cochrane and Orcutt's (1949) transform, for the rows that follow their neighbours."""
        later = np.flatnonzero(np.diff(pilot.positions) == 1) + 1
        scaled = residuals / np.maximum(np.abs(residuals).max(axis=0), np.finfo(float).tiny)
        now, before, found = scaled[later], scaled[later - 1], np.zeros_like(residuals)
        rho = np.sum(now * before, axis=0) / np.maximum(
            np.sum(before**2, axis=0), np.finfo(float).tiny
        )
        found[later] = residuals[later] - np.maximum(rho, 0.0) * residuals[later - 1]
        return found

    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        (runs,) = self.groupings(survey)
        bands = Bands(runs.count)
        covariance = WorkingCovariance(arma_spectra(bands), groups, ridge, survey.n)
        posterior, automatic = covariance.posterior, self.max_lag is None
        unfitted = np.maximum(covariance.free / bands.sizes, SLIGHT)
        meat = NeweyWest(
            runs.count,
            covariance,
            bands=bands,
            posterior=posterior,
            prewhitening=automatic,
            length=runs.length,
            unfitted=unfitted / np.average(unfitted, weights=bands.sizes),
        )
        if self.max_lag is None:
            root = ridge.ridge.hat_root(ridge.lam)
            smoothest = np.concatenate([ridge.ridge.to_curved[:, :_LEADING], root[:, :_LEADING]], 1)
            meat = replace(meat, width=bandwidth(meat.terms(groups, smoothest[:, :_LEADING])[0]))
        else:
            meat = replace(meat, width=-(-(self.max_lag + 1) // runs.length))

        # The series is worth its length times its variance over its long-run variance.
        worth = posterior.variances @ bands.sizes / posterior.variances[:, 0]
        persistent = posterior.weights @ (worth < _FEW_WINDOWS) > _LIKELY
        if persistent or runs.count / meat.width < _FEW_WINDOWS:
            warn(
                "the rows span too few stretches as long as the serial correlation (max_lag) "
                "for reliable p-values and intervals"
            )
        return meat
