"""A covariance that is estimated as a sum of squared terms, and how far it can be trusted.

See "The score test" and "The Wald test" in docs/derivations/sandwich.md.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.special

from rpkrr._ext import tail
from rpkrr._inference.candidates import Candidate
from rpkrr._inference.error_models.working import Posterior
from rpkrr._inference.law import Law, LawOfTerms
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: The score test's sandwich grows with z, which makes up for all but this share of the doubt
#: about the working model. Tuned on a time trend in AR and ARMA noise (studies/dependence.py).
_WORKING_DOUBT = 0.25
#: Edgeworth's expansion gives 0.9 here, but a false alarm comes with a sample that lacks the
#: noise's long tail, and so understates it. Tuned on y = x exp(normal) (studies/dependence.py).
_SKEW_DOUBT = 1.75
#: G normal residuals have an asymmetry of about 2/G by chance, and seldom over twice that.
_CHANCE_ASYMMETRY = 4.0
#: A fit's residuals are never known to better than this share of the null model's variance.
_LEAST_VARIANCE = 1e-28
_TINY = np.finfo(float).tiny


def asymmetry(residuals: Array) -> float:
    """The squared correlation of r with r², about zero, beyond what chance gives.

    It estimates skewness² over kurtosis, which lies from 0 to 1.
    """
    r = residuals / max(np.abs(residuals).max(), _TINY)
    squares = r * r
    found = (squares @ r) ** 2 / max(squares.sum() * (squares @ squares), _TINY)
    return max(float(found) - _CHANCE_ASYMMETRY / len(r), 0.0)


def concentration(squares: Array, multiplicity: Array | None = None) -> Array:
    """Σa² / (Σa)² down each column: one over the number of equal terms that they are worth.

    A row counts as often as its `multiplicity`.
    """
    counts = np.ones(len(squares)) if multiplicity is None else multiplicity
    shares = squares / np.maximum(counts @ squares, _TINY)
    return np.asarray(counts @ shares**2)


@dataclass(frozen=True)
class WorkingVariances:
    """The scores' variances under each member of a working model's posterior, a row each."""

    posterior: Posterior
    variances: Array


@dataclass(frozen=True)
class ScoreCovariance:
    """The estimated covariance of z, in units of the null model's residual variance.

    `squares` holds the squares of the terms that it was summed from, a row each, or of the largest
    of them. `overlap` of them count as one independent term. `asymmetry` is that of the noise.
    `terms` are the terms themselves, if they are few and independent.
    """

    matrix: Array
    squares: Array | None = None
    asymmetry: float = 0.0
    overlap: float = 1.0
    working: WorkingVariances | None = None
    terms: Array | None = None

    def law(self, candidate: Candidate) -> Law:
        weights, self_terms, inverse_dof = candidate.d**2, 0.0, 0.0
        if self.squares is not None:
            own = self.squares[:, candidate.block] @ weights
            self_terms = self.overlap * float(own @ own)
            mean = self.matrix.diagonal()[candidate.block] @ weights
            inverse_dof += _SKEW_DOUBT * self.asymmetry * self_terms / max(mean**2, _TINY)
        if self.working is not None:
            means = self.working.variances[:, candidate.block] @ weights
            inverse_dof += _WORKING_DOUBT * float(self.working.posterior.inverse_dof(means))
        scale_dof = 1 / inverse_dof if inverse_dof else math.inf
        law = Law if self.terms is None else partial(LawOfTerms, terms=self.terms)
        return law(candidate, self.matrix, self_terms=self_terms, scale_dof=scale_dof)


def _log_student_bound(squares: Array, dof: Array) -> Array:
    """The first term of log P(t² > squares), which does not underflow."""
    return -dof / 2 * np.log1p(squares / dof)


def _log_weights(count: int) -> Array:
    """Bonferroni's. Half of the weight is shared evenly, and half favours the smoothest."""
    place = np.arange(1.0, count + 1)
    return np.log(1 / max(count, 1) + 1 / (place * (place + 1))) - math.log(2)


def wald_floor(coordinates: Array, variances: Array) -> float:
    """A bound below `Wald.log_pvalue`, for any greater variances: the normal law's tail."""
    t = np.abs(coordinates) / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    return float(np.min(scipy.special.log_ndtr(-t) - _log_weights(len(t)), initial=0.0))


@dataclass(frozen=True)
class Wald:
    """A t test of each of the fit's `coordinates`, with the jackknife's `variances`.

    Under independent noise of one variance, group g would add `information`[g, j] χ²₁ to the j-th
    variance. Each group is worth 1/`overlap` of a term, and `doubt` is added to 1/ν besides. If
    the variances rest on a `working` model, the p-value is averaged over its posterior. If the
    groups are a sample, each stands for its `multiplicity`.
    """

    coordinates: Array
    variances: Array
    information: Array
    doubt: Array
    overlap: float = 1.0
    working: WorkingVariances | None = None
    multiplicity: Array | None = None

    @cached_property
    def _squares(self) -> Array:
        return self.coordinates**2 / np.maximum(self.variances, _LEAST_VARIANCE)

    @cached_property
    def _dof(self) -> Array:
        """Satterthwaite's."""
        inverse = self.overlap * concentration(self.information, self.multiplicity)
        return 1 / np.maximum(inverse + self.doubt, _TINY)

    @cached_property
    def _log_weights(self) -> Array:
        return _log_weights(len(self.coordinates))

    def _by_groups(self) -> float:
        """Satterthwaite's t law is far too heavy deep in its tail, so each group keeps its χ²."""
        j = int(np.argmin(_log_student_bound(self._squares, self._dof) - self._log_weights))
        counts = np.ones(len(self.information)) if self.multiplicity is None else self.multiplicity
        shares = self.information[:, j] / max(counts @ self.information[:, j], _TINY)
        if not (shares.any() and self._squares[j]):
            return 0.0
        each = self._dof[j] * (counts @ shares**2)
        weights = np.append(1.0, -self._squares[j] * shares / each)
        found = tail.log_tail(0.0, weights, np.append(1.0, each * counts))
        return found - float(self._log_weights[j])

    def _averaged(self, working: WorkingVariances) -> float:
        log_weights = working.posterior.log_weights
        squares = self._squares * np.exp(-working.posterior.log_ratios(working.variances))
        bounds = _log_student_bound(squares, self._dof)
        j = int(np.argmin(np.max(log_weights[:, None] + bounds, axis=0) - self._log_weights))
        tails = 2 * scipy.special.stdtr(self._dof[j], -np.sqrt(squares[:, j]))
        logs = np.where(tails > _TINY, np.log(np.maximum(tails, _TINY)), bounds[:, j])
        return float(np.logaddexp.reduce(log_weights + logs) - self._log_weights[j])

    def log_pvalue(self) -> float:
        """The best test's, over its weight."""
        return self._by_groups() if self.working is None else self._averaged(self.working)
