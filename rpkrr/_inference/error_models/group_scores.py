"""The scores Σ w r X of each group, and the correction that gives back what a fit took from them.

A group is a row, a cluster, or a run of neighbouring rows. A fit with the hat matrix H = XRRᵀXᵀW
leaves group g the residuals e, which are replaced by (I − H_gg)⁻ᵖ e. The power p = 1/2 is Bell and
McCaffrey's (2002) CR2. The power 1 gives the residuals of the fit that leaves the group out. See
"Leverage" in docs/derivations/sandwich.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._bases.coded import CodedBasis
from rpkrr._bases.stack import Stack
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._sweep.sample import Sample

CR2, JACKKNIFE = 0.5, 1.0

#: Leverage below this changes a variance by under 2%, and leaves 50 degrees of freedom.
SLIGHT = 0.02
#: A leverage within this of 1 is 1 but for rounding: the fit is exact in that direction.
_ROUNDING = 1e-7
#: The same for a leverage that is estimated from a sample of some 40 or more of a group's rows.
_SAMPLING = 0.15

#: Beyond so many scores, their products cost more than those of the few functions of a row.
_MANY_SCORES = 2**19


def residual_root(root: Array, gram: Array) -> Array:
    """Residuals have the covariance (I − H)² = I − (2H − H²). This is that hat matrix's root."""
    shrinkage = root.T @ gram @ root
    try:
        return root @ np.linalg.cholesky(2 * np.eye(len(shrinkage)) - shrinkage)
    except np.linalg.LinAlgError:  # Rounding has magnified a direction that the rows lack.
        return root


@dataclass(frozen=True)
class GroupRows:
    """Weighted rows of X, or rows with about the same Gram matrix in each group. None is formed.

    The first `count` are the groups' `centres`, each times the root of its total weight. The rest
    are a sample's rows less their centres. Without centres, each of the sample's rows is a group.
    Every row is multiplied by its `scale`, by which one that is `sampled` stands for others of its
    group too. Each group's residuals have been multiplied by its `inflation`, for the absorbed
    levels' share in H.
    """

    sample: Sample
    scale: Array
    group: Array
    count: int
    sampled: Array
    inflation: Array
    centres: Array | None = None

    def means(self, coef: Array) -> Array:
        """The first `count` rows of `times`."""
        values = self.sample.times(coef) if self.centres is None else self.centres @ coef
        values *= self.scale[: self.count, None]
        return values

    def times(self, coef: Array) -> Array:
        if self.centres is None:
            return self.means(coef)
        values, count = np.empty((len(self.group), coef.shape[1])), self.count
        np.matmul(self.centres, coef, out=values[:count])
        for own, found in self.sample.deviations(coef, values[:count], self.group[count:]):
            np.multiply(found, self.scale[count:][own, None], out=values[count:][own])
        values[:count] *= self.scale[:count, None]
        return values

    def along(self, vectors: Any, coef: Array) -> Array:
        """A sparse matrix of `vectors` times `times`. Only the rows that it needs are made."""
        places = np.unique(vectors.indices)
        if self.centres is not None or 2 * len(places) > self.count:
            return np.asarray(vectors @ self.times(coef))
        if not len(places):
            return np.zeros((vectors.shape[0], coef.shape[1]))
        values = self.sample.some(places).times(coef) * self.scale[places, None]
        return np.asarray(vectors[:, places] @ values)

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
    """Eigenvectors of the groups' H_gg, in a sparse row each, with an entry for each of the rows.

    Where the fit is `exact`, the group's residuals say nothing of the variance.
    """

    vectors: Any
    leverage: Array
    group: Array
    exact: Array


def _eigenpairs(roots: Array) -> tuple[Array, Array]:
    """Of AAᵀ for a stack of matrices A. For tall ones they are h and AV/√h, where AᵀA = VhVᵀ."""
    if roots.shape[1] <= roots.shape[2]:
        return np.linalg.eigh(roots @ roots.swapaxes(1, 2))
    leverage, vectors = np.linalg.eigh(roots.swapaxes(1, 2) @ roots)
    # Far below rounding a direction changes nothing, and has no eigenvector to speak of.
    return leverage, roots @ (vectors / np.sqrt(np.maximum(leverage, _ROUNDING**2))[:, None])


@dataclass(frozen=True)
class GroupScores:
    """One response's scores: for each group, its `rows` times their `factors`, plus any `within`.

    If the groups are a sample, each stands for its `multiplicity`. Then `whole` holds the sum of
    the squared scores of all the groups, and the sample's factors in that sum. Under several
    ways of clustering, `crossed` holds the scores of the other ways and last of the cells.
    """

    rows: GroupRows
    factors: Array
    multiplicity: Array
    within: Array | None = None
    whole: tuple[Array, Array] | None = None
    crossed: tuple["GroupScores", ...] = ()

    @property
    def residuals(self) -> Array:
        """Each group's mean residual, times the root of its weight."""
        return self.factors[: self.rows.count]

    @cached_property
    def _totals(self) -> Array:
        """The scores of X itself, for groups that have centres."""
        rows, count = self.rows, self.rows.count
        assert rows.centres is not None
        factors, group = self.factors * rows.scale, rows.group[count:]
        of_centres = factors[:count] - np.bincount(group, factors[count:], count)
        of_sample = rows.sample.totals(group, factors[count:], count)
        found = of_centres[:, None] * rows.centres + of_sample
        return np.asarray(found if self.within is None else found + self.within)

    def _of_values(self, functions: Array, values: Array) -> Array:
        scores = self.rows.total(self.factors, values)
        return scores if self.within is None else scores + self.within @ functions

    def of(self, functions: Array) -> Array:
        """The scores of X @ `functions`, in a row for each group."""
        if self.rows.centres is None:
            return self._of_values(functions, self.rows.times(functions))
        return self._totals @ functions

    def combined(self, coefficients: Array) -> Array:
        """Σ c_g × (the scores of X in group g), for each column c of the `coefficients`."""
        return np.asarray(self._totals.T @ (coefficients * self.multiplicity[:, None]))

    @property
    def _held(self) -> Array | float:
        """The weights of the sample's rows in the `whole` sum, which has them too."""
        return 0.0 if self.whole is None else self.multiplicity * self.whole[1] ** 2

    def of_rows_squared(self, functions: Array) -> Array:
        """Σ t tᵀ over the scores t of single rows: the sample's, and what it lacks of the whole."""
        rows, weights = self.rows, self.multiplicity * self.factors**2 - self._held
        squares = 0.0 if self.whole is None else self.whole[0]
        are_many = functions.shape[1] * rows.count > _MANY_SCORES
        if are_many and isinstance(rows.sample.design.basis, CodedBasis | Stack):
            return functions.T @ (squares + rows.sample.gram(weights * rows.scale**2)) @ functions
        values = rows.times(functions)
        of_sample = values.T @ (values * weights[:, None])
        return of_sample if self.whole is None else of_sample + functions.T @ squares @ functions

    def less(self, coef: Array) -> "GroupScores":
        """The scores of the residuals less X @ coef."""
        fitted = self.rows.times(coef[:, None])[:, 0] * self.rows.inflation[self.rows.group]
        return replace(
            self,
            factors=self.factors - fitted,
            crossed=tuple(one.less(coef) for one in self.crossed),
        )

    def _spectra(self, root: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For each size of group: its rows' places, H_gg's eigenpairs, and the rows' H_gg e."""
        rows = self.rows
        if rows.centres is None:
            leverage = rows.sample.squared_norms(root) * (rows.scale * rows.inflation) ** 2
            pulled, ones = leverage * self.factors, np.ones((rows.count, 1, 1))
            yield rows.group[:, None], leverage[:, None], ones, pulled[:, None]
            return
        roots = rows.times(root)
        scores = self._of_values(root, roots) * rows.inflation[:, None]
        for members in rows.by_size:
            own, groups = roots[members], rows.group[members[:, 0]]
            own *= rows.inflation[groups, None, None]
            pulled = np.einsum("gik,gk->gi", own, scores[groups])
            yield members, *_eigenpairs(own), pulled

    def _corrected(
        self, root: Array, power: float
    ) -> tuple["GroupScores", list[tuple[Array, Array, Array, Array]]]:
        """With A = X_g R, (I − AAᵀ)⁻ᵖ e is e + f(AAᵀ) A Aᵀe, for f(h) = ((1 − h)⁻ᵖ − 1) / h."""
        rows, factors, spectra = self.rows, self.factors.copy(), []
        for members, leverage, vectors, pulled in self._spectra(root):
            sampled = np.einsum("gi,gik->gk", rows.sampled[members], vectors**2)
            exact = leverage > 1 - _ROUNDING - _SAMPLING * sampled
            h = np.clip(leverage, _ROUNDING, 1 - _ROUNDING)
            # CR2 has nothing to restore where the fit is exact; the jackknife has all the more.
            gain = np.where(exact & (power == CR2), 0.0, np.expm1(-power * np.log1p(-h)) / h)
            along = gain * np.einsum("gi,gik->gk", pulled, vectors)
            factors[members] += np.einsum("gik,gk->gi", vectors, along)
            spectra.append((members, leverage, vectors, exact))
        crossed = tuple(one.corrected(root, power) for one in self.crossed)
        return replace(self, factors=factors, crossed=crossed), spectra

    def corrected(self, root: Array, power: float) -> "GroupScores":
        return self._corrected(root, power)[0]

    def with_directions(
        self, root: Array, power: float
    ) -> tuple["GroupScores", LeverageDirections]:
        """`corrected`, and the directions whose leverage is more than slight."""
        (corrected, spectra), group, found = self._corrected(root, power), self.rows.group, []
        for members, leverage, vectors, exact in spectra:
            g, k = np.nonzero(leverage > SLIGHT)
            starts, shape = np.arange(len(g) + 1) * members.shape[1], (len(g), len(group))
            entries = vectors[g, :, k].ravel(), members[g].ravel(), starts
            high = scipy.sparse.csr_array(entries, shape)
            found.append((high, leverage[g, k], group[members[g, 0]], exact[g, k]))
        matrices, *others = zip(*found, strict=True)
        vectors = scipy.sparse.vstack(matrices, "csr")
        return corrected, LeverageDirections(vectors, *map(np.concatenate, others))


def single_rows(rows: SampleRows, squared_scores: Array | None = None) -> GroupScores:
    """Each sampled row as a group. If they are not all the rows, all have the `squared_scores`."""
    sample, each, residuals = rows.sample, np.arange(len(rows.root)), rows.residuals[:, 0]
    groups = GroupRows(sample, rows.root[:, 0], each, len(each), 0.0 * each, rows.inflation)
    whole = None if squared_scores is None else (squared_scores / rows.unit**2, residuals)
    return GroupScores(groups, residuals, sample.multiplicity, whole=whole)
