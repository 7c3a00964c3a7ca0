"""The covariance of a fit, and the standard errors and critical values that follow from it."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: Degrees of freedom that stand for a known variance: the t law is then the normal.
KNOWN = 1e12


@dataclass(frozen=True, eq=False)
class Uncertainty(Stored, tag="uncertainty"):
    """The covariance of a fit's coordinates (see `Ridge.to_coordinates`), and its t law's `dof`.

    `covariance` has a matrix for each response, or just that matrix's diagonal.
    """

    covariance: Array
    dof: Array

    def standard_errors(self, contrasts: Array) -> Array:
        """√(cᵀ covariance c) for each row c, with a column for each response."""
        if self.covariance.ndim == 2:
            return np.sqrt(contrasts**2 @ self.covariance.T)
        variances = [np.einsum("ij,ij->i", contrasts @ one, contrasts) for one in self.covariance]
        return np.sqrt(np.maximum(np.column_stack(variances), 0.0))

    def critical_value(self, level: float) -> Array:
        return -scipy.special.stdtrit(self.dof, (1 - level) / 2)


def posterior_covariance(meat: Array, precision: Array, bias: Array) -> Array:
    """Wahba's (1983) covariance, with a sandwich for its sampling part.

    The fit's coordinates are their scores over `precision`. Those scores have the covariance
    `meat`, and shrinkage adds a mean squared `bias` to each.
    """
    return (meat + np.diag(bias)) / np.outer(precision, precision)
