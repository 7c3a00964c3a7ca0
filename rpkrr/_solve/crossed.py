"""Regression on the levels of several factors at once, from their table of cross weights.

Let the largest factor's levels have the total weights D₁, the others' the normal matrix A, and let
C hold the weights of the cells that they share. The first factor is eliminated exactly, which
leaves the Schur complement S = A − CᵀD₁⁻¹C for the others (Gaure, 2013).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from rpkrr._bases.factors import Factors
from rpkrr._ext import linalg
from rpkrr._ext.cells import connected_sets, subtract_gram, subtract_product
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


def _directly(schur: Array, sides: Array) -> Array:
    lower, order = (
        linalg.pivoted_cholesky(schur, _REDUNDANT)
        if schur.diagonal().max() > _REDUNDANT
        else (schur[:, :0], schur[0, :0])
    )
    found, kept = np.zeros_like(sides), order[: lower.shape[1]]
    if len(kept):
        found[kept] = scipy.linalg.cho_solve(
            (lower[: len(kept)], True), sides[kept], check_finite=False
        )
    return found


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

    def _scaled(self, rows: slice, root: Array) -> Any:
        """Some rows' cells with the later factors, over the roots of their two levels' weights."""
        split, (start, stop, _) = self.factors.counts[0], rows.indices(len(root))
        starts = self.cells.indptr[start : stop + 1]
        own = slice(starts[0], starts[-1])
        columns = self.cells.indices[own]
        data = self.cells.data[own] / (np.repeat(root[rows], np.diff(starts)) * root.take(columns))
        shape = stop - start, len(root) - split
        return scipy.sparse.csr_array((data, columns - split, starts - starts[0]), shape)

    def solve(self, totals: Array, squares: Array, workers: Workers) -> tuple[Array, Array]:
        """The levels' coefficients M for columns with these totals B, and BᵀM.

        `squares` are the columns' own, which say how small a remainder is nothing. B becomes M.
        """
        split, root = self.factors.counts[0], np.sqrt(self.weights)
        shared, among = self._scaled(slice(split), root), self._scaled(slice(split, None), root)
        among, across, count = (among + among.T).tocsr(), shared.T, len(root) - split
        runs = [slice(start, min(start + _RUN, split)) for start in range(0, split, _RUN)]

        def eliminate(run: slice) -> Array:
            own = np.divide(totals[run], root[run, None], out=totals[run])
            return np.vstack([own.T @ own, shared[run].T @ own])

        of_first, in_others = np.split(sum(workers.map(eliminate, runs)), [totals.shape[1]])
        sides = totals[split:] / root[split:, None] - in_others

        def times(values: Array) -> Array:
            return np.asarray(values + among @ values - across @ (shared @ values))

        direct = np.sum(np.diff(shared.indptr).astype(float) ** 2) + count**3 / 3 / _DENSE_SPEED
        if direct < _USUAL_STEPS * 2 * self.cells.nnz * totals.shape[1]:
            schur = np.eye(count) + among.toarray()
            subtract_gram(shared.indptr, shared.indices, shared.data, schur)
            linalg.mirror(schur)
            others = _directly(schur, sides)
            left = sides - schur @ others
        else:
            others = _by_conjugate_gradients(times, sides, squares)
            left = sides - times(others)
        # With what is left of the equations added, the error in BᵀM is of the second order.
        between = of_first + sides.T @ others + others.T @ left
        others = np.ascontiguousarray(others)

        def substitute(run: slice) -> None:
            starts = shared.indptr[run.start : run.stop + 1]
            subtract_product(starts, shared.indices, shared.data, others, totals[run])
            totals[run] /= root[run, None]

        workers.run(substitute, runs, "")
        totals[split:] = others / root[split:, None]
        return totals, (between + between.T) / 2

    def redundant(self, live: Array) -> int:
        """How many of the `live` levels add nothing: exactly for two factors, else at least.

        Each connected set of two factors' levels holds one (Abowd, Creecy and Kramarz, 2002).
        """
        slices, cells, most = self.factors.slices, self.cells, dict[int, int]()
        for j, k in itertools.combinations(range(len(slices)), 2):
            members = np.zeros(len(live), np.uint8)
            members[slices[j]], members[slices[k]] = live[slices[j]], live[slices[k]]
            sets = connected_sets(cells.indptr, cells.indices, cells.data, members)
            most[k] = max(most.get(k, 0), sets)
        return sum(most.values())
