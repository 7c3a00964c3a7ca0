"""The null law of one candidate: a weighted sum of χ² variables, or that over a χ²."""

import math
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg, tail
from rpkrr._inference.candidates import Candidate
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A weight below this share of the largest is rounding error.
_ROUNDING = 1e-15
#: Removing the self terms leaves at least this share of the variance, however few the clusters.
_LEAST_VARIANCE = 0.1
#: On more degrees of freedom than this, a scale is as good as known.
_CERTAIN = 1e7


@dataclass(frozen=True)
class Law:
    """A candidate's law when z is normal with the given covariance.

    With `dof` above 0 the noise variance is estimated on that many degrees of freedom, by a sum
    of squares that includes z's. `self_terms` is the part of tr(matrix²) that comes from pairing
    an estimated covariance's terms with themselves, which adds nothing to the true variance.
    Such a covariance may also be in doubt by a factor, taken to be χ²_ν/ν for ν = `scale_dof`.
    Each method takes the candidate's value at z over the noise's standard deviation.
    """

    candidate: Candidate
    covariance: Array
    dof: int = 0
    self_terms: float = 0.0
    scale_dof: float = math.inf

    @cached_property
    def matrix(self) -> Array:
        block, d = self.candidate.block, self.candidate.d
        return d[:, None] * self.covariance[block, block] * d

    @cached_property
    def weights(self) -> Array:
        values = linalg.eigh(self.matrix, False)[0][::-1]
        return values[values > _ROUNDING * values[0]][: self.dof or None].copy()

    @cached_property
    def mean(self) -> float:
        return float(np.trace(self.matrix))

    @cached_property
    def _relative_square(self) -> float:
        """tr(matrix²) / tr(matrix)²."""
        return float(np.sum((self.matrix / self.mean) ** 2))

    @cached_property
    def _stretch(self) -> float:
        """The standard deviation with the self terms, over that without them."""
        share = 1 - self.self_terms / self.mean**2 / self._relative_square
        return max(share, _LEAST_VARIANCE) ** -0.5

    def zscore(self, value: float) -> float:
        if not self.mean > 0:
            return 0.0
        return (value / self.mean - 1) * self._stretch / math.sqrt(2 * self._relative_square)

    def log_tail(self, value: float) -> float:
        if not self.mean > 0 or value <= 0:
            return 0.0
        if self.dof:
            # A fit without any residual lies on the edge of the ratio's support.
            value = min(value / self.dof, self.weights[0] * (1 - _ROUNDING))
        elif value > self.mean:
            value = self.mean + (value - self.mean) * self._stretch
        if self.scale_dof < _CERTAIN:
            return self._log_tail_in_doubt(value, 0.0, self.weights)
        return tail.form_log_tail(value, self.weights, self.dof)

    def _log_tail_in_doubt(self, value: float, shift: float, weights: Array) -> float:
        """P(shift + Σ w χ²₁ > value × χ²_ν/ν), in which the difference is another form."""
        dof = min(self.scale_dof, _CERTAIN)
        dfs = np.append(np.ones(len(weights)), dof)
        return tail.log_tail(-shift, np.append(weights, -value / dof), dfs)


@dataclass(frozen=True, kw_only=True)
class LawOfTerms(Law):
    """The same for a covariance Σ t tᵀ of a few independent `terms` t, a row each.

    The value less its mean is then sᵀAs, for random signs s and the terms' Gram matrix A without
    its diagonal. With normal s, that form keeps its skewness as well as its variance.
    """

    terms: Array

    def log_tail(self, value: float) -> float:
        if not self.mean > 0 or value <= 0:
            return 0.0
        scaled = self.terms[:, self.candidate.block] * (self.candidate.d / math.sqrt(self.mean))
        gram = scaled @ scaled.T
        own = gram.diagonal().copy()
        # Where the other entries give less than the least variance, part of the diagonal stays.
        removable = (1 - _LEAST_VARIANCE) * self._relative_square / float(own @ own)
        kept = math.sqrt(max(1 - removable, 0.0))
        np.fill_diagonal(gram, kept * own)
        return self._log_tail_in_doubt(value / self.mean, 1 - kept, linalg.eigh(gram, False)[0])
