"""The null laws of all the candidates of a search, for one covariance of the scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from rpkrr._ext import laws, tail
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


@dataclass(frozen=True)
class NullLaw:
    """The candidates' laws when z is normal with the given covariance, which may be singular.

    With `dof` above 0 the noise variance is estimated on that many degrees of freedom, by a sum
    of squares that includes z's. A candidate's *value* is ‖d z‖² over the noise variance. Every
    array has a row for each candidate. The `weights` may be `known` already.
    """

    candidates: Sequence[Candidate]
    covariance: Array
    dof: int = 0
    known: Array | None = None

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
        weights = self.known
        if weights is None:
            weights = laws.weights(self.coefficients, self.covariance)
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

    def zscores(self, values: Array) -> Array:
        return laws.sandwich_figures(self, values.ravel(), tails=False).reshape(values.shape)

    def log_tails(self, values: Array) -> Array:
        return laws.sandwich_figures(self, values.ravel(), tails=True).reshape(values.shape)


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
