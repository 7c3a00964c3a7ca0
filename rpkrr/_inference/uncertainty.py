"""The covariance of a fit, and the standard errors and critical values that follow from it."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: Degrees of freedom that stand for a known variance: the t law is then the normal.
KNOWN = 1e12


@dataclass(frozen=True, eq=False)
class GroupInfluence(Stored, tag="influence"):
    """The directions in which single groups have leverage on one response's fit, a row each.

    Under independent noise a contrast c has the variance Σ c² / `precision`, of which
    (c · direction)² comes from that direction's `group`. `unfitted` is 1 − the leverage, or 0
    where the fit is exact and the variance was borrowed from the other groups.
    See "Degrees of freedom" in docs/derivations/sandwich.md.
    """

    directions: Array
    unfitted: Array
    group: Array
    precision: Array

    def _shares(self, contrasts: Array) -> Array:
        variances = np.maximum(contrasts**2 @ (1 / self.precision), np.finfo(float).tiny)
        return (contrasts @ self.directions.T) ** 2 / variances[:, None]

    def _by_group(self, shares: Array) -> Array:
        return shares @ (self.group[:, None] == np.arange(self.group.max() + 1))

    def largest_shares(self, contrasts: Array) -> Array:
        return self._by_group(self._shares(contrasts)).max(axis=1)

    def dof(self, contrasts: Array, overall: float) -> Array:
        """After Bell and McCaffrey (2002). The rest of the variance has `overall` dof."""
        own = self.unfitted > 0
        shares = self._shares(contrasts) * own
        inflated = self._by_group(shares / np.sqrt(np.where(own, self.unfitted, 1.0)))
        rest = np.maximum(1 - shares.sum(axis=1), 0.0)
        return np.clip(1 / (np.sum(inflated**2, axis=1) + rest**2 / overall), 1.0, overall)


@dataclass(frozen=True, eq=False)
class Uncertainty(Stored, tag="uncertainty"):
    """The covariance of a fit's coordinates (see `Ridge.to_coordinates`), and its t law's `dof`.

    `covariance` has a matrix for each response, or just that matrix's diagonal. A response's
    `influence` lowers the degrees of freedom of contrasts that few groups inform.
    """

    covariance: Array
    dof: Array
    influence: tuple[GroupInfluence | None, ...] = ()

    def standard_errors(self, contrasts: Array) -> Array:
        """√(cᵀ covariance c) for each row c, with a column for each response."""
        if self.covariance.ndim == 2:
            return np.sqrt(contrasts**2 @ self.covariance.T)
        variances = [np.einsum("ij,ij->i", contrasts @ one, contrasts) for one in self.covariance]
        return np.sqrt(np.maximum(np.column_stack(variances), 0.0))

    def dof_at(self, contrasts: Array) -> Array:
        """The degrees of freedom of each of those standard errors."""
        dof = np.tile(self.dof, (len(contrasts), 1))
        for k, influence in enumerate(self.influence):
            if influence is not None:
                dof[:, k] = influence.dof(contrasts, self.dof[k])
        return dof

    def largest_shares(self, contrasts: Array) -> Array:
        """The most that one group carries of each contrast's variance, for any response."""
        shares = [one.largest_shares(contrasts) for one in self.influence if one is not None]
        return np.max([np.zeros(len(contrasts)), *shares], axis=0)


def critical_value(dof: Array, level: float) -> Array:
    """The t law's, for a row of `dof` at each contrast. Rows are often alike, and it is slow."""
    distinct, places = np.unique(dof, return_inverse=True)
    return -scipy.special.stdtrit(distinct, (1 - level) / 2)[places].reshape(dof.shape)
