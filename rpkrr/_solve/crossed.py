"""Regression on the levels of several factors at once, from their table of cross weights.

Let the largest factor's levels have the total weights D₁, the others' the normal matrix A, and let
C hold the weights of the cells that they share. The first factor is eliminated exactly, which
leaves the Schur complement S = A − CᵀD₁⁻¹C for the others (Gaure, 2013).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from rpkrr._bases.factors import Factors
from rpkrr._ext import linalg
from rpkrr._ext.cells import connected_sets, subtract_gram, subtract_product
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: A level is redundant if the others leave less than this share of its weight.
_REDUNDANT = 1e-11
#: Conjugate gradients stop at this share of a column's length. The sums' error is its square.
_TOLERANCE, _MOST_STEPS = 1e-7, 20_000
#: S is factored if that takes fewer operations than about this many steps of conjugate gradients.
#: A dense operation is this many times as fast as a sparse one.
_USUAL_STEPS, _DENSE_SPEED = 20, 30
#: The first factor's levels in one item of a thread's work: a few megabytes of totals.
_RUN = 2**14
#: The most levels of the later factors for which S is factored to find its rank, which takes a
#: tenth of a second; and to find errors, which takes a few seconds and 400 MB.
_MOST_RANKED, _MOST_INVERTED = 2048, 5000
#: Cells of a dense table that the errors of many rows may need at once.
_DENSE_CELLS = 2**22


def _factored(schur: Array) -> tuple[Array, Array]:
    """Cholesky's factor for the levels that are not redundant, and their places."""
    if schur.diagonal().max() <= _REDUNDANT:
        return np.empty((0, 0)), np.empty(0, np.intp)
    lower, order = linalg.pivoted_cholesky(schur, _REDUNDANT)
    return lower[: lower.shape[1]], order[: lower.shape[1]]


def _directly(schur: Array, sides: Array) -> Array:
    lower, kept = _factored(schur)
    solution = np.zeros_like(sides)
    if len(kept):
        solution[kept] = scipy.linalg.cho_solve((lower, True), sides[kept], check_finite=False)
    return solution


def _by_conjugate_gradients(times: Callable[[Array], Array], sides: Array, squares: Array) -> Array:
    """Hestenes and Stiefel's (1952) method for each column, which began with these squares."""
    found, live = np.zeros_like(sides), np.arange(sides.shape[1])
    residual, direction, before = sides.copy(), np.zeros_like(sides), np.ones(len(live))
    for _ in range(_MOST_STEPS):
        norms = np.einsum("ij,ij->j", residual, residual)
        if not (going := norms > _TOLERANCE**2 * squares[live]).all():
            live, norms, before = live[going], norms[going], before[going]
            residual, direction = residual[:, going], direction[:, going]
        if not len(live):
            return found
        direction, before = residual + norms / before * direction, norms
        product = times(direction)
        step = norms / np.maximum(np.einsum("ij,ij->j", direction, product), _REDUNDANT * norms)
        found[:, live] += step * direction
        residual -= step * product
    raise DataValueError(
        "covariates", "the absorbed factors are too loosely connected for their effects to be found"
    )


@dataclass(frozen=True)
class Crossed:
    """The levels' total `weights`, and the `cells`' in the upper triangle of a sparse matrix."""

    factors: Factors
    weights: Array
    cells: Any

    @property
    def _split(self) -> int:
        return self.factors.counts[0]

    @property
    def _later(self) -> int:
        """The number of levels that S has."""
        return len(self.weights) - self._split

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.weights)

    def _scaled(self, rows: slice) -> Any:
        """Some rows' cells with the later factors, over the roots of their two levels' weights."""
        root = self._root
        start, stop, _ = rows.indices(len(root))
        starts = self.cells.indptr[start : stop + 1]
        own = slice(starts[0], starts[-1])
        columns = self.cells.indices[own]
        data = self.cells.data[own] / (np.repeat(root[rows], np.diff(starts)) * root.take(columns))
        parts = data, columns - self._split, starts - starts[0]
        return scipy.sparse.csr_array(parts, (stop - start, self._later))

    @cached_property
    def _shared(self) -> Any:
        """C, where every level has the weight 1."""
        return self._scaled(slice(self._split))

    @cached_property
    def _among(self) -> Any:
        """A, less its diagonal."""
        upper = self._scaled(slice(self._split, None))
        return (upper + upper.T).tocsr()

    def _schur(self) -> Array:
        schur = np.eye(self._later) + self._among.toarray()
        subtract_gram(self._shared.indptr, self._shared.indices, self._shared.data, schur)
        linalg.mirror(schur)
        return schur

    def _schur_times(self, values: Array) -> Array:
        return np.asarray(values + self._among @ values - self._shared.T @ (self._shared @ values))

    def _later_solved(self, sides: Array, squares: Array) -> Array:
        """S⁻ `sides`, by the cheaper way."""
        direct = np.sum(np.diff(self._shared.indptr).astype(float) ** 2)
        direct += self._later**3 / 3 / _DENSE_SPEED
        if direct < _USUAL_STEPS * 2 * self.cells.nnz * sides.shape[1]:
            return _directly(self._schur(), sides)
        return _by_conjugate_gradients(self._schur_times, sides, squares)

    def solve(self, totals: Array, squares: Array, workers: Workers) -> tuple[Array, Array]:
        """The levels' coefficients M for columns with these totals B, and BᵀM.

        `squares` are the columns' own, which say how small a remainder is nothing. B becomes M.
        """
        split, root, shared = self._split, self._root, self._shared
        runs = [slice(start, min(start + _RUN, split)) for start in range(0, split, _RUN)]

        def eliminate(run: slice) -> Array:
            own = np.divide(totals[run], root[run, None], out=totals[run])
            return np.vstack([own.T @ own, shared[run].T @ own])

        of_first, in_others = np.split(sum(workers.map(eliminate, runs)), [totals.shape[1]])
        sides = totals[split:] / root[split:, None] - in_others
        others = np.ascontiguousarray(self._later_solved(sides, squares))
        # With what is left of the equations added, the error in BᵀM is of the second order.
        left = sides - self._schur_times(others)
        between = of_first + sides.T @ others + others.T @ left

        def substitute(run: slice) -> None:
            starts = shared.indptr[run.start : run.stop + 1]
            subtract_product(starts, shared.indices, shared.data, others, totals[run])
            totals[run] /= root[run, None]

        workers.run(substitute, runs, "")
        totals[split:] = others / root[split:, None]
        return totals, (between + between.T) / 2

    def _sets(self, live: Array, pair: tuple[int, int]) -> tuple[Array, int]:
        """Each level's connected set among two factors' `live` levels, and the number of sets."""
        members = np.zeros(len(live), np.uint8)
        for f in pair:
            members[self.factors.slices[f]] = live[self.factors.slices[f]]
        sets = connected_sets(self.cells.indptr, self.cells.indices, self.cells.data, members)
        return sets, int(np.count_nonzero(members[sets == np.arange(len(sets))]))

    def redundant(self, live: Array) -> int:
        """How many of the `live` levels add nothing.

        Each connected set of two factors' levels holds one (Abowd, Creecy and Kramarz, 2002). More
        factors may hold others, which only the rank of S shows. If S is too large, they are missed.
        """
        count, later = len(self.factors.slices), live[self._split :]
        if count > 2 and later.sum() > 0 and self._later <= _MOST_RANKED:
            return int(later.sum()) - len(_factored(self._schur()[np.ix_(later, later)])[1])
        return sum(max(self._sets(live, (j, k))[1] for j in range(k)) for k in range(1, count))

    def arbitrary_effects(self, live: Array) -> Array:
        """Random effects that sum to 0 in each row of the data. A level that is not `live` has NaN.

        Some levels have an identified sum only if these sum to 0 too.
        """
        rng = np.random.default_rng(0)
        if len(self.factors.slices) == 2:
            effects = 1e3 * rng.standard_normal(len(live))[self._sets(live, (0, 1))[0]]
            effects[self._split :] *= -1
        else:
            later = (rng.standard_normal(self._later) * self._root[self._split :])[:, None]
            later -= self._later_solved(self._schur_times(later), np.sum(later**2, axis=0))
            effects = np.vstack([-(self._shared @ later), later])[:, 0] / self._root
        return np.where(live, effects, np.nan)

    @cached_property
    def _schur_inverse(self) -> Array:
        lower, kept = _factored(self._schur())
        inverse = np.zeros((self._later, self._later))
        if len(kept):
            root = linalg.invert_lower(lower)
            inverse[np.ix_(kept, kept)] = root.T @ root
        return inverse

    def _forms(self, rows: Any) -> Array:
        """g S⁻ gᵀ for each sparse row g."""
        if self._later <= _MOST_INVERTED:
            return np.asarray(rows.multiply(rows @ self._schur_inverse).sum(axis=1))
        sides = rows.T.toarray()
        solution = _by_conjugate_gradients(self._schur_times, sides, np.sum(sides**2, axis=0))
        return np.einsum("ij,ij->j", sides, solution)

    def variances(self, combinations: Any, noise: Array) -> Array:
        """Those of some sparse, identified `combinations` of the effects, a row each.

        `noise` has each level's variance for a weight of 1, in a column for each response. For
        the parts g₁ and g₂ of a row, the variance under unit noise is g₁D₁⁻¹g₁ᵀ + gS⁻gᵀ, where
        g = g₂ − g₁D₁⁻¹C. The second part takes the mean noise of the levels in g.
        """
        scaled = scipy.sparse.csr_array(combinations.multiply(1 / self._root))
        first = scaled[:, : self._split]
        later = scipy.sparse.csr_array(scaled[:, self._split :] - first @ self._shared)
        step = max(_DENSE_CELLS // (self._later + self._split * (self._later > _MOST_INVERTED)), 1)
        forms = [
            self._forms(later[start : start + step]) for start in range(0, later.shape[0], step)
        ]
        squares = later**2
        ratios = np.maximum(np.concatenate([np.empty(0), *forms]), 0.0)
        ratios /= np.maximum(squares.sum(axis=1), np.finfo(float).tiny)
        of_later = ratios[:, None] * (squares @ noise[self._split :])
        return np.asarray(first**2 @ noise[: self._split] + of_later)
