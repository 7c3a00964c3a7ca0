"""The null laws of all the candidates of a search, for one covariance of the scores."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import independent, laws, tail
from rpkrr._laws.candidates import Candidates
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class NullLaw:
    """The candidates' laws when z is normal with the given covariance, which may be singular.

    With `dof` above 0 the noise variance is estimated on that many degrees of freedom, by a sum
    of squares that includes z's. A candidate's *value* is ‖d z‖² over the noise variance. Every
    array has a row for each candidate. The `weights` may be `known` already.
    """

    candidates: Candidates
    covariance: Array
    dof: int = 0
    known: Array | None = None

    @property
    def coefficients(self) -> Array:
        return self.candidates.coefficients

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

    def log_tails(self, values: Array) -> Array:
        """Each candidate's own log p-value, for one value each or a column for each response."""
        logs = independent.log_tails(self.weights, self.dof, values.reshape(len(values), -1))
        return logs.reshape(values.shape)

    def quantiles(self, log_pvalues: Array) -> Array:
        """The values that have these log p-values, within 0.2% of the p-value."""
        found = [
            tail.form_quantile(log_p, weights[weights > 0], self.dof) if weights[0] else np.inf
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
        """The values less their means, over their standard deviations."""
        return laws.sandwich_figures(self, values.ravel(), tails=False).reshape(values.shape)

    def log_tails(self, values: Array) -> Array:
        return laws.sandwich_figures(self, values.ravel(), tails=True).reshape(values.shape)
