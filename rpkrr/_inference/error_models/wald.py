"""The Wald test, which carries on where a sandwich's score test meets its ceiling.

See "The Wald test" in docs/derivations/sandwich.md.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._ext import sandwich
from rpkrr._inference.error_models.tested_response import LEAST_VARIANCE
from rpkrr._inference.error_models.working_covariance import WorkingVariances
from rpkrr._runtime.types import Array

_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Wald:
    """A t test of each of a smooth's `coordinates`, with the jackknife's `variances`.

    Group g adds a multiple of χ²₁ to the j-th variance. That is taken as the square of
    `terms`[g, j], its own term in the coordinate, so that a coordinate which a few groups make has
    few degrees of freedom. It stands for its `multiplicity` of groups, and is worth 1/`overlap` of
    a term. The noise has the asymmetry `skew`. If the variances rest on a `working` covariance, the
    p-value is averaged over its posterior.
    """

    coordinates: Array
    variances: Array
    terms: Array
    multiplicity: Array
    skew: float
    overlap: float = 1.0
    working: WorkingVariances | None = None

    def _averaged(self, t_squares: Array, working: WorkingVariances) -> float:
        dof, shares = sandwich.wald_parts(self.terms, self.multiplicity, self.overlap, self.skew)
        log_weights = working.posterior.log_weights
        squares = t_squares * np.exp(-working.posterior.log_ratios(working.variances))
        # The first term of the log of the t law's tail, which does not underflow.
        bounds = -dof / 2 * np.log1p(squares / dof)
        j = int(np.argmin(np.max(log_weights[:, None] + bounds, axis=0) - shares))
        tails = 2 * scipy.special.stdtr(dof[j], -np.sqrt(squares[:, j]))
        logs = np.where(tails > _TINY, np.log(np.maximum(tails, _TINY)), bounds[:, j])
        return float(np.logaddexp.reduce(log_weights + logs) - shares[j])

    def log_pvalue(self) -> float:
        """The best test's, over its weight."""
        t_squares = self.coordinates**2 / np.maximum(self.variances, LEAST_VARIANCE)
        if self.working is not None:
            return self._averaged(t_squares, self.working)
        return sandwich.wald(t_squares, self.terms, self.multiplicity, self.overlap, self.skew)
