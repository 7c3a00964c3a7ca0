"""The scores Σ w r X of each group, and the correction that gives back what a fit took from them.

A group is a row, a cluster, or a run of neighbouring rows. A fit with the hat matrix H = XRRᵀXᵀW
leaves group g the residuals e, which are replaced by (I − H_gg)⁻ᵖ e. The power p = 1/2 is Bell and
McCaffrey's (2002) CR2. The power 1 gives the residuals of the fit that leaves the group out. See
"Leverage" in docs/derivations/sandwich.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

CR2, JACKKNIFE = 0.5, 1.0

#: Leverage below this changes a variance by under 2%, and leaves 50 degrees of freedom.
SLIGHT = 0.02
#: A leverage within this of 1 is 1 but for rounding: the fit is exact in that direction.
_ROUNDING = 1e-7
#: The same for a leverage that is estimated from a sample of some 40 or more of a group's rows.
_SAMPLING = 0.15


@dataclass(frozen=True)
class GroupRows:
    """Weighted rows of X, or rows with about the same Gram matrix in each group.

    The first `count` are the groups' means, each times the root of its total weight. A row that is
    `sampled` has been scaled to stand for others of its group. Each group's residuals have been
    multiplied by its `inflation`, for the absorbed levels' share in H.
    """

    values: Array
    group: Array
    count: int
    sampled: Array
    inflation: Array

    @property
    def means(self) -> Array:
        return self.values[: self.count]

    @cached_property
    def by_size(self) -> list[Array]:
        """The places of each group's rows, in one table for each size of group."""
        order, sizes = np.argsort(self.group, kind="stable"), np.bincount(self.group)
        starts = np.cumsum(sizes) - sizes
        return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]

    def total(self, factors: Array, values: Array) -> Array:
        """For each group, the sum of its rows of `values`, each times its factor."""
        if len(self.group) == self.count:
            return factors[:, None] * values
        entries = factors, (self.group, np.arange(len(self.group)))
        return np.asarray(scipy.sparse.csr_array(entries, (self.count, len(self.group))) @ values)


@dataclass(frozen=True)
class LeverageDirections:
    """Eigenvectors of the groups' H_gg, as the combinations of X's rows that they are, a row each.

    Where the fit is `exact`, the group's residuals say nothing of the variance.
    """

    values: Array
    leverage: Array
    group: Array
    exact: Array


def _eigenpairs(roots: Array) -> tuple[Array, Array]:
    """Of AAᵀ for a stack of matrices A. For tall ones they are h and AV/√h, where AᵀA = VhVᵀ."""
    if roots.shape[1] == 1:
        return np.einsum("gij,gij->gi", roots, roots), np.ones((len(roots), 1, 1))
    if roots.shape[1] <= roots.shape[2]:
        return np.linalg.eigh(roots @ roots.swapaxes(1, 2))
    leverage, vectors = np.linalg.eigh(roots.swapaxes(1, 2) @ roots)
    # Far below rounding a direction changes nothing, and has no eigenvector to speak of.
    return leverage, roots @ (vectors / np.sqrt(np.maximum(leverage, _ROUNDING**2))[:, None])


@dataclass(frozen=True)
class GroupScores:
    """One response's `scores`, a row for each group, whose column `constant` is Σ w r.

    If the groups are a sample, each stands for its `multiplicity`, and `remainder` is what their
    squared scores lack of the sum over all the groups.
    """

    rows: GroupRows
    scores: Array
    constant: int
    multiplicity: Array
    remainder: Array | None = None

    @property
    def residuals(self) -> Array:
        """Each group's mean residual, times the root of its weight."""
        roots = self.rows.means[:, self.constant]
        return self.scores[:, self.constant] / np.maximum(roots, np.finfo(float).tiny)

    def less(self, coef: Array) -> "GroupScores":
        """The scores of the residuals less X @ coef."""
        rows = self.rows
        fitted = rows.values @ coef * rows.inflation[rows.group]
        return replace(self, scores=self.scores - rows.total(fitted, rows.values))

    def corrected(self, root: Array, power: float) -> tuple["GroupScores", LeverageDirections]:
        """With A = X_g R, (I − AAᵀ)⁻ᵖ e is e + f(AAᵀ) A Aᵀe, for f(h) = ((1 − h)⁻ᵖ − 1) / h."""
        rows, change, found = self.rows, np.zeros(len(self.rows.group)), []
        inflation = rows.inflation[:, None]
        roots = rows.values @ root * inflation[rows.group]
        pulled = np.einsum("ij,ij->i", roots, (self.scores @ root * inflation)[rows.group])
        for members in rows.by_size:
            leverage, vectors = _eigenpairs(roots[members])
            sampled = np.einsum("gi,gik->gk", rows.sampled[members], vectors**2)
            exact = leverage > 1 - _ROUNDING - _SAMPLING * sampled
            h = np.clip(leverage, _ROUNDING, 1 - _ROUNDING)
            # CR2 has nothing to restore where the fit is exact; the jackknife has all the more.
            gain = np.where(exact & (power == CR2), 0.0, np.expm1(-power * np.log1p(-h)) / h)
            along = gain * np.einsum("gi,gik->gk", pulled[members], vectors)
            change[members] = np.einsum("gik,gk->gi", vectors, along)
            g, k = np.nonzero(leverage > SLIGHT)
            owners = rows.group[members[g, 0]]
            starts, shape = np.arange(len(g) + 1) * members.shape[1], (len(g), len(rows.group))
            entries = vectors[g, :, k].ravel(), members[g].ravel(), starts
            values = scipy.sparse.csr_array(entries, shape) @ rows.values
            found.append((values, leverage[g, k], owners, exact[g, k]))
        directions = LeverageDirections(*map(np.concatenate, zip(*found, strict=True)))
        return replace(self, scores=self.scores + rows.total(change, rows.values)), directions
