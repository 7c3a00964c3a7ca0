"""The covariance of a fit, and the standard errors and critical values that follow from it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.special

from rpkrr._runtime.types import Array

#: Degrees of freedom that stand for a known variance: the t law is then the normal.
KNOWN = 1e12


@dataclass(frozen=True, eq=False)
class GroupInfluence:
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
        places = np.arange(len(self.group))
        members = scipy.sparse.csr_array((np.ones(len(places)), (self.group, places)))
        return np.asarray(members @ shares.T).T

    def one_group_exceeds(self, contrasts: Array, share: float) -> Array:
        """Whether any one group carries more than this share of each contrast's variance."""
        # By Cauchy and Schwarz, a direction d carries at most Σ d² × precision of any variance.
        able = (np.bincount(self.group, self.directions**2 @ self.precision) > share)[self.group]
        if not able.any():
            return np.zeros(len(contrasts), bool)
        few = replace(self, directions=self.directions[able], group=self.group[able])
        return few._by_group(few._shares(contrasts)).max(axis=1) > share

    def dof(self, contrasts: Array, overall: float) -> Array:
        """After Bell and McCaffrey (2002). The rest of the variance has `overall` dof."""
        own = self.unfitted > 0
        shares = self._shares(contrasts) * own
        inflated = self._by_group(shares / np.sqrt(np.where(own, self.unfitted, 1.0)))
        rest = np.maximum(1 - shares.sum(axis=1), 0.0)
        return np.clip(1 / (np.sum(inflated**2, axis=1) + rest**2 / overall), 1.0, overall)


@dataclass(frozen=True, eq=False)
class Uncertainty:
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

    def one_group_exceeds(self, contrasts: Array, share: float) -> Array:
        """Whether one group carries over this share of a contrast's variance, for any response."""
        each = [one.one_group_exceeds(contrasts, share) for one in self.influence if one]
        return np.any([np.zeros(len(contrasts), bool), *each], axis=0)


def critical_value(dof: Array, level: float) -> Array:
    """The t law's, for a row of `dof` at each contrast. Rows are often alike, and it is slow."""
    distinct, places = np.unique(dof, return_inverse=True)
    return -scipy.special.stdtrit(distinct, (1 - level) / 2)[places].reshape(dof.shape)
