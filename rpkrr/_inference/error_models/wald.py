"""The Wald test, which carries on where a sandwich's score test meets its ceiling.

See "The Wald test" in docs/derivations/sandwich.md.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._ext import tail
from rpkrr._inference.error_models.working_covariance import WorkingVariances
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A fit's residuals are never known to better than this share of the null model's variance.
_LEAST_VARIANCE = 1e-28
_TINY = np.finfo(float).tiny
#: More groups than this are pooled, in so many classes to each factor e of their weights. That
#: keeps five digits of a log p-value, and three where it is in the tens of thousands.
_MANY, _CLASSES = 512, 16


def _concentration(squares: Array, multiplicity: Array) -> Array:
    """Σa² / (Σa)² down each column: one over the number of equal terms that they are worth.

    A row counts as often as its `multiplicity`.
    """
    shares = squares / np.maximum(multiplicity @ squares, _TINY)
    return np.asarray(multiplicity @ shares**2)


def _pooled(weights: Array, counts: Array) -> tuple[Array, Array]:
    """Σ w χ², with each class of like weights made one term of the same mean and variance."""
    kept = weights > _TINY**0.25
    weights, counts = weights[kept], counts[kept]
    classes = (_CLASSES * np.log(weights.max() / weights)).astype(np.intp)
    means, variances = (np.bincount(classes, counts * one) for one in (weights, weights * weights))
    means, variances = means[means > 0], variances[means > 0]
    return variances / means, means * means / variances


def _log_student_bound(squares: Array, dof: Array) -> Array:
    """The first term of log P(t² > squares), which does not underflow."""
    return -dof / 2 * np.log1p(squares / dof)


@dataclass(frozen=True)
class Wald:
    """A t test of each of a smooth's `coordinates`, with the jackknife's `variances`.

    Group g adds a multiple of χ²₁ to the j-th variance. That is taken as `squares`[g, j], its own
    squared term in the coordinate, so that a coordinate which a few groups make has few degrees of
    freedom. It stands for its `multiplicity` of groups, and is worth 1/`overlap` of a term. The
    noise has the asymmetry `skew`. If the variances rest on a `working` covariance, the p-value is
    averaged over its posterior.
    """

    coordinates: Array
    variances: Array
    squares: Array
    multiplicity: Array
    skew: float
    overlap: float = 1.0
    working: WorkingVariances | None = None

    @cached_property
    def _t_squares(self) -> Array:
        return self.coordinates**2 / np.maximum(self.variances, _LEAST_VARIANCE)

    @cached_property
    def _dof(self) -> Array:
        """Satterthwaite's."""
        inverse = (1 + self.skew) * _concentration(self.squares, self.multiplicity)
        return 1 / np.maximum(self.overlap * inverse, _TINY)

    @cached_property
    def _log_weights(self) -> Array:
        """Bonferroni's. Half of the weight is shared evenly, and half favours the smoothest."""
        place = np.arange(1.0, len(self.coordinates) + 1)
        return np.log(1 / len(place) + 1 / (place * (place + 1))) - math.log(2)

    def _by_groups(self) -> float:
        """Satterthwaite's t law is far too heavy deep in its tail, so each group keeps its χ²."""
        j = int(np.argmin(_log_student_bound(self._t_squares, self._dof) - self._log_weights))
        counts = self.multiplicity
        shares = self.squares[:, j] / max(counts @ self.squares[:, j], _TINY)
        if not (shares.any() and self._t_squares[j]):
            return 0.0
        each = self._dof[j] * (counts @ shares**2)
        shares, counts = _pooled(shares, counts) if len(shares) > _MANY else (shares, counts)
        weights = np.append(1.0, -self._t_squares[j] * shares / each)
        found = tail.log_tail(0.0, weights, np.append(1.0, each * counts))
        return found - float(self._log_weights[j])

    def _averaged(self, working: WorkingVariances) -> float:
        log_weights = working.posterior.log_weights
        squares = self._t_squares * np.exp(-working.posterior.log_ratios(working.variances))
        bounds = _log_student_bound(squares, self._dof)
        j = int(np.argmin(np.max(log_weights[:, None] + bounds, axis=0) - self._log_weights))
        tails = 2 * scipy.special.stdtr(self._dof[j], -np.sqrt(squares[:, j]))
        logs = np.where(tails > _TINY, np.log(np.maximum(tails, _TINY)), bounds[:, j])
        return float(np.logaddexp.reduce(log_weights + logs) - self._log_weights[j])

    def log_pvalue(self) -> float:
        """The best test's, over its weight."""
        return self._by_groups() if self.working is None else self._averaged(self.working)
