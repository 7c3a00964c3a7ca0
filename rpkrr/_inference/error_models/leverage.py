"""Give back to each group's score what the fit took from it: CR2, and the jackknife.

The rows X are in coordinates that are orthonormal on the data, and the fit shrinks coordinate j
by dⱼ, so its hat matrix is H = X diag(d) Xᵀ. Group g's residuals e are replaced by (I − H_gg)⁻ᵖe.
The power p = 1/2 is Bell and McCaffrey's (2002) CR2. The power 1 gives the residuals of the fit
that leaves the group out. See "Leverage" in docs/derivations/sandwich.md.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from rpkrr._ext import linalg
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

CR2, JACKKNIFE = 0.5, 1.0

#: A group whose leverages sum to more than this is always decomposed. There are at most 2 df.
_HEAVY = 0.5
#: So are this many of the groups with the most leverage, unless they have next to none.
_DECOMPOSED = 64
#: Leverage below this changes a variance by under 2%, and leaves 50 degrees of freedom.
_SLIGHT = 0.02
#: A leverage within this of 1 is 1 but for rounding: the fit is exact in that direction.
_ROUNDING = 1e-7
#: The same for a leverage that is estimated from a sample of some 40 or more of a group's rows.
_SAMPLING = 0.15
#: Below this leverage a direction changes nothing, and rounding spoils its eigenvector.
_NONE = 1e-12


@dataclass(frozen=True)
class GroupedRows:
    """Rows of X, or rows with about the same Gram matrix in each group.

    A row that stands for others has a `multiplicity` above 1, and is not yet scaled by it.
    """

    values: Array
    group: Array
    groups: int
    multiplicity: Array

    @cached_property
    def _membership(self) -> scipy.sparse.csr_array:
        entries = np.ones(len(self.group)), (self.group, np.arange(len(self.group)))
        return scipy.sparse.csr_array(entries, shape=(self.groups, len(self.group)))

    @cached_property
    def squares(self) -> Array:
        return self.values**2

    def members(self, group: int) -> Array:
        start, stop = self._membership.indptr[group : group + 2]
        return self._membership.indices[start:stop]

    def sum(self, values: Array) -> Array:
        """Add up each group's rows."""
        return np.asarray(self._membership @ values)

    def cross(self, residuals: Array) -> Array:
        """X_gᵀ e_g for each group."""
        membership = self._membership
        entries = residuals[membership.indices], membership.indices, membership.indptr
        return np.asarray(scipy.sparse.csr_array(entries, shape=membership.shape) @ self.values)

    def scales(self, shrinkage: Array) -> Array:
        """What to multiply the rows by. One sampled row is no evidence of a high leverage."""
        leverage = np.maximum(self.squares @ shrinkage, np.finfo(float).tiny)
        return np.sqrt(np.clip(_SLIGHT / leverage, 1.0, self.multiplicity))


@dataclass(frozen=True)
class Directions:
    """Eigenvectors of the groups' H_gg, as the combinations of X's rows that they are, a row each.

    Where the fit is `exact`, the group's residuals say nothing of the variance.
    """

    values: Array
    leverage: Array
    group: Array
    exact: Array


@dataclass(frozen=True)
class Restored:
    """The groups' `scores` X_gᵀ(I − H_gg)⁻ᵖe_g, and the `change` in each row's residual."""

    scores: Array
    change: Array
    directions: Directions


def _gain(leverage: Array, power: float) -> Array:
    """g(h) = ((1 − h)⁻ᵖ − 1) / h, so that (I − H)⁻ᵖ = I + g(H) H."""
    leverage = np.clip(leverage, _ROUNDING, 1 - _ROUNDING)
    return np.expm1(-power * np.log1p(-leverage)) / leverage


def _decomposed(traces: Array) -> Array:
    order = np.argsort(-traces, kind="stable")
    count = max(np.count_nonzero(traces > _HEAVY), _DECOMPOSED)
    return order[: min(count, np.count_nonzero(traces > _SLIGHT))]


def _eigenpairs(root: Array) -> tuple[Array, Array]:
    """Of H_gg = AAᵀ. If A is tall they come from the smaller AᵀA = VhVᵀ, as h and AV/√h."""
    if len(root) <= root.shape[1]:
        return linalg.eigh(root @ root.T)
    leverage, vectors = linalg.eigh(root.T @ root)
    kept = leverage > _NONE
    return leverage[kept], root @ (vectors[:, kept] / np.sqrt(leverage[kept]))


def restore(rows: GroupedRows, scores: Array, shrinkage: Array, power: float) -> Restored:
    """Correct the `scores` X_gᵀe_g, a row for each group."""
    scales = rows.scales(shrinkage)
    # H_gg e_g = X_g diag(d) X_gᵀ e_g needs the scores alone.
    pulled = scales * np.einsum("ij,ij->i", rows.values, (scores * shrinkage)[rows.group])

    # The Rayleigh quotient stands for H_gg: exact at rank one, and to first order at any rank.
    lengths = np.maximum(rows.sum(pulled**2), np.finfo(float).tiny)
    rayleigh = rows.cross(scales * pulled) ** 2 @ shrinkage / lengths
    change = _gain(np.minimum(rayleigh, _HEAVY), power)[rows.group] * pulled

    found = [Directions(scores[:0], np.empty(0), np.empty(0, np.intp), np.empty(0, bool))]
    for group in _decomposed(rows.sum(scales**2 * (rows.squares @ shrinkage))):
        members = rows.members(group)
        own = rows.values[members] * scales[members, None]
        leverage, vectors = _eigenpairs(own * np.sqrt(shrinkage))
        sampled = (scales[members] > 1) @ vectors**2
        exact = leverage > 1 - _ROUNDING - _SAMPLING * sampled
        gain = np.where(exact, 0.0, _gain(leverage, power))
        change[members] = vectors @ (gain * (pulled[members] @ vectors))
        kept = leverage > _SLIGHT
        owner = np.full(np.count_nonzero(kept), group)
        found.append(Directions(vectors[:, kept].T @ own, leverage[kept], owner, exact[kept]))

    directions = Directions(
        values=np.vstack([one.values for one in found]),
        leverage=np.concatenate([one.leverage for one in found]),
        group=np.concatenate([one.group for one in found]),
        exact=np.concatenate([one.exact for one in found]),
    )
    return Restored(scores + rows.cross(scales * change), change, directions)


def borrowed_terms(directions: Directions, variances: Array) -> Array:
    """Terms for the directions that are fitted exactly, from each group's pooled variance."""
    exact = directions.exact
    return directions.values[exact] * np.sqrt(variances[directions.group[exact]])[:, None]
