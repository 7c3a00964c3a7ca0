"""The null laws of all the candidates of a search, for one covariance of the scores."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from rpkrr._ext import linalg, tail
from rpkrr._laws.candidates import Candidate, coefficients_of
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A weight below this share of the largest is rounding error.
ROUNDING = 1e-15
#: Many values of one statistic share a polynomial of this degree for their log tails...
_DEGREE = 15
#: ...if its last coefficients are below this, which is about the tail integral's own error.
_TOLERANCE = 1e-9
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_COEFFICIENTS_OF_VALUES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
#: Removing a sandwich's self terms leaves at least this share of the variance.
_LEAST_VARIANCE = 0.1
#: On more degrees of freedom than this, a scale is as good as known.
_KNOWN = 1e7


@dataclass(frozen=True)
class NullLaw:
    """The candidates' laws when z is normal with the given covariance, which may be singular.

    With `dof` above 0 the noise variance is estimated on that many degrees of freedom, by a sum
    of squares that includes z's. A candidate's *value* is ‖d z‖² over the noise variance. Every
    array has a row for each candidate.
    """

    candidates: Sequence[Candidate]
    covariance: Array
    dof: int = 0

    @cached_property
    def coefficients(self) -> Array:
        return coefficients_of(self.candidates, len(self.covariance))

    @cached_property
    def means(self) -> Array:
        """Σ w: the values' means, were the noise variance known."""
        return self.coefficients @ self.covariance.diagonal()

    @cached_property
    def weights(self) -> Array:
        """The w in ‖d z‖² ~ Σ w χ²₁, descending, and filled out with zeros."""
        weights = np.zeros((len(self.candidates), max(len(one.d) for one in self.candidates)))
        start = 0
        for block, group in itertools.groupby(self.candidates, lambda one: one.block):
            d = np.array([one.d for one in group])
            found = linalg.scaled_eigenvalues(self.covariance[block, block], d)
            weights[start : start + len(d), : d.shape[1]] = found
            start += len(d)
        weights[weights <= ROUNDING * np.abs(weights[:, :1])] = 0.0
        return np.ascontiguousarray(weights[:, : self.dof or None])

    def zscores(self, values: Array) -> Array:
        """The values less their means, over their standard deviations √(2 Σ w²)."""
        top = np.where(self.weights[:, 0] > 0, self.weights[:, 0], np.inf)
        spread = np.sqrt(2 * np.maximum(((self.weights / top[:, None]) ** 2).sum(axis=1), 1.0))
        return ((values.T - self.means) / top / spread).T

    def log_tails(self, values: Array) -> Array:
        """Each candidate's own log p-value, for one value each or a column for each response."""
        statistics = np.array(values, float, order="C").reshape(len(values), -1)
        top = self.weights[:, :1]
        if self.dof:
            # A fit without any residual lies on the edge of the ratio's support.
            statistics = np.minimum(statistics / self.dof, top * (1 - ROUNDING))
        informative = (statistics > 0) & (top > 0)
        if statistics.shape[1] <= 2 * len(_NODES):
            logs = tail.form_log_tails(statistics, self.weights, self.dof)
        else:
            logs = np.zeros_like(statistics)
            for j, used in enumerate(informative):
                logs[j, used] = _interpolated(partial(self._log_tail, j), statistics[j, used])
        return np.where(informative, np.minimum(logs, 0.0), 0.0).reshape(values.shape)

    def _log_tail(self, j: int, statistics: Array) -> Array:
        return tail.form_log_tails(statistics[None], self.weights[j : j + 1], self.dof)[0]

    def quantiles(self, log_pvalues: Array) -> Array:
        """The values that have these log p-values, within 0.2% of the p-value."""
        found = [
            tail.form_quantile(log_p, weights[weights > 0], self.dof)[0] if weights[0] else np.inf
            for log_p, weights in zip(log_pvalues, self.weights, strict=True)
        ]
        return np.array(found) * (self.dof or 1)


@dataclass(frozen=True, kw_only=True)
class SandwichLaw(NullLaw):
    """The same laws for one response, whose covariance is Σ t tᵀ over the terms t that sum to z.

    A value less its mean then lacks the products of the terms with themselves, which make up
    `self_terms` of Σ w². Its scale is in doubt by a factor χ²_ν/ν, for 1/ν = `inverse_dofs`. Few
    independent `terms` are given themselves, a row each. See docs/derivations/sandwich.md.
    """

    self_terms: Array
    inverse_dofs: Array
    terms: Array | None = None

    @cached_property
    def _stretch(self) -> Array:
        """The standard deviation with the self terms, over that without them."""
        whole = np.maximum(np.sum(self.weights**2, axis=1), np.finfo(float).tiny)
        return np.maximum(1 - self.self_terms / whole, _LEAST_VARIANCE) ** -0.5

    def zscores(self, values: Array) -> Array:
        return (super().zscores(values).T * self._stretch).T

    def _log_tail_of(self, j: int, value: float) -> float:
        mean, weights, shift = self.means[j], self.weights[j][self.weights[j] > 0], 0.0
        if not (mean > 0 and value > 0 and len(weights)):
            return 0.0
        if self.terms is None:
            value = mean + (value - mean) * self._stretch[j] if value > mean else value
        else:
            # The value less its mean is sᵀAs, for random signs s and the terms' Gram matrix A
            # without its diagonal. With normal s, that form keeps its skewness as well.
            scaled = self.terms * np.sqrt(self.coefficients[j])
            gram = scaled @ scaled.T
            own = gram.diagonal().copy()
            removable = (1 - _LEAST_VARIANCE) * (weights @ weights) / (own @ own)
            kept = math.sqrt(max(1 - removable, 0.0))
            np.fill_diagonal(gram, kept * own)
            weights, shift = linalg.eigh(gram, False)[0], (1 - kept) * mean
        # P(shift + Σ w χ²₁ > value × χ²_ν/ν), in which the difference is another form.
        dof = 1 / max(self.inverse_dofs[j], 1 / _KNOWN)
        dfs = np.append(np.ones(len(weights)), dof)
        return tail.log_tail(-shift / mean, np.append(weights, -value / dof) / mean, dfs)

    def log_tails(self, values: Array) -> Array:
        logs = [self._log_tail_of(j, value) for j, value in enumerate(values.ravel().tolist())]
        return np.reshape(logs, values.shape)


def _interpolated(function: Callable[[Array], Array], points: Array) -> Array:
    """A costly, smooth function of positive points, by Chebyshev interpolation in their logs.

    The range is halved until a polynomial fits it, or it holds too few points to repay one.
    """
    if len(points) <= 2 * len(_NODES):
        return function(points)
    logs = np.log(points)
    middle, radius = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
    left = logs < middle
    if not left.any():
        return np.repeat(function(points[:1]), len(points))
    coefficients = _COEFFICIENTS_OF_VALUES @ function(np.exp(middle + radius * _NODES))
    if np.abs(coefficients[-3:]).max() < _TOLERANCE * (1 + abs(coefficients[0])):
        return chebyshev.chebval((logs - middle) / radius, coefficients)
    values = np.empty_like(points)
    values[left] = _interpolated(function, points[left])
    values[~left] = _interpolated(function, points[~left])
    return values
