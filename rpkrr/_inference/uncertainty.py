"""The covariance of a fit, and the standard errors and critical values that follow from it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.special

from rpkrr._runtime.matrices import compact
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
class LevelNoise:
    """The `variances` of y's mean in each level of an eliminated factor, and their `dof`.

    Both have a column for each response. The levels' columns of X begin at `start`.
    """

    variances: Array
    dof: Array
    start: int = 0

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.variances))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of a fit's coordinates (see `Ridge.to_coordinates`), and its t law's `dof`.

    `covariance` has a matrix for each response, or just that matrix's diagonal. A response's
    `influence` lowers the degrees of freedom of contrasts that few groups inform. Any `levels` are
    further coordinates, which are independent of these and of one another. Beside random
    effects, each matrix of `doubt` is the covariance's change for one standard error of theirs.
    `for_bands` is what a simultaneous band adds to each covariance, or to its diagonal.
    """

    covariance: Array
    dof: Array
    influence: tuple[GroupInfluence | None, ...] = ()
    levels: LevelNoise | None = None
    doubt: Array | None = None
    for_bands: Array | None = None

    def of_response(self, place: int) -> "Uncertainty":
        own, levels = slice(place, place + 1), self.levels
        if levels is not None:
            levels = LevelNoise(levels.variances[:, own], levels.dof[:, own], levels.start)
        for_bands = None if self.for_bands is None else self.for_bands[own]
        return Uncertainty(
            self.covariance[own], self.dof[own], self.influence[own], levels, self.doubt, for_bands
        )

    def band_covariance(self, place: int) -> Array:
        """One response's matrix, or its diagonal."""
        covariance = self.covariance[place]
        if self.for_bands is None:
            return covariance
        more = self.for_bands[place]
        return np.asarray(covariance + (np.diag(more) if more.ndim < covariance.ndim else more))

    def split(self, contrasts: Array) -> list[Array]:
        """Their parts along the fit's own coordinates, and along the levels."""
        return np.hsplit(contrasts, [self.covariance.shape[1]])

    def _variances(self, own: Array) -> Array:
        if self.covariance.ndim == 2:
            return own**2 @ self.covariance.T
        variances = [np.einsum("ij,ij->i", own @ one, own) for one in self.covariance]
        return np.maximum(np.column_stack(variances), 0.0)

    def standard_errors(self, contrasts: Array) -> Array:
        """√(cᵀ covariance c) for each row c, with a column for each response."""
        own, of_levels = self.split(contrasts)
        variances = self._variances(own)
        if self.levels is not None:
            variances += compact(of_levels) ** 2 @ self.levels.variances
        return np.sqrt(variances)

    def dof_at(self, contrasts: Array) -> Array:
        """The degrees of freedom of each of those standard errors."""
        own, of_levels = self.split(contrasts)
        dof = np.tile(self.dof, (len(contrasts), 1))
        for k, influence in enumerate(self.influence):
            if influence is not None:
                dof[:, k] = influence.dof(own, self.dof[k])
        if self.doubt is not None:  # Satterthwaite's ν = 2v² / Var v, as in lmerTest.
            changes = np.array([np.einsum("ij,ij->i", own @ one, own) for one in self.doubt])
            noise = np.sum(changes**2, axis=0)[:, None]
            found = np.divide(2 * self._variances(own) ** 2, noise, out=dof.copy(), where=noise > 0)
            dof = np.clip(found, 1.0, dof)
        if self.levels is None:
            return dof
        # Satterthwaite (1946): variances v on ν dof sum to one on (Σ v)² / Σ (v² / ν).
        squares, variances, shared = (
            compact(of_levels) ** 2,
            self.levels.variances,
            self._variances(own),
        )
        total = shared + squares @ variances
        noise = shared**2 / dof + squares**2 @ (variances**2 / self.levels.dof)
        combined = np.divide(total**2, noise, out=dof, where=noise > 0)
        return np.clip(combined, 1.0, self.dof)

    def one_group_exceeds(self, contrasts: Array, share: float) -> Array:
        """Whether one group carries over this share of a contrast's variance, for any response."""
        each = [one.one_group_exceeds(contrasts, share) for one in self.influence if one]
        return np.any([np.zeros(len(contrasts), bool), *each], axis=0)


def critical_value(dof: Array, level: float) -> Array:
    """The t law's, for a row of `dof` at each contrast. Rows are often alike, and it is slow."""
    distinct, places = np.unique(dof, return_inverse=True)
    return -scipy.special.stdtrit(distinct, (1 - level) / 2)[places].reshape(dof.shape)
