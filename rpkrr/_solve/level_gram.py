"""The Gram matrix of a mixed model's effects, and what its pattern says of the factors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rpkrr._bases.factors import Factors
from rpkrr._ext import blocks as small
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve import dissection, schur
from rpkrr._solve.frontal import Elimination

#: So many effects take a twentieth of a second in one dense matrix, so no order is sought for them.
_DENSE = 1280
#: A front with this share of the levels leaves so little to spare that one dense matrix is faster.
_MOSTLY = 0.8


def block_diagonal(blocks: Array) -> Any:
    count, size, _ = blocks.shape
    places = np.arange(count + 1)
    return scipy.sparse.bsr_array((blocks, places[:-1], places), (count * size,) * 2).tocsr()


@dataclass(frozen=True, eq=False)
class LevelGram:
    """ZᵀWZ: each factor's `blocks` by level, and above them the `cells` that two factors share."""

    factors: Factors
    blocks: list[Array]
    cells: Any
    _counts_met: dict[tuple[int, int], Array] = field(init=False, default_factory=dict)

    @classmethod
    def of(cls, factors: Factors, rows: Array, cells: Any) -> "LevelGram":
        """From each effect's row of its level's block."""
        blocks = [factors.by_level(rows, f)[:, :, :q].copy() for f, q in enumerate(factors.sizes)]
        return cls(factors, blocks, cells if factors.are_crossed else None)

    def of_each(self, blocks: Any, table: Array) -> Array:
        """Each factor's rows of a table, times its own blocks."""
        each = zip(blocks, self.factors.slices, strict=True)
        found = [small.times(own.reshape(-1, *own.shape[-2:]), table[rows]) for own, rows in each]
        return np.vstack(found) if found[1:] else found[0]

    def times(self, table: Array) -> Array:
        found = self.of_each(self.blocks, table)
        return found if self.cells is None else found + self.cells @ table + self.cells.T @ table

    @cached_property
    def typical(self) -> list[Array]:
        """For each factor, its effects' mean weights."""
        return [np.maximum(np.einsum("lii->i", one) / len(one), 1e-100) for one in self.blocks]

    @cached_property
    def small_sets(self) -> list[Array] | None:
        """The later factors' effects by connected set, if those are many and all small."""
        split = self.factors.slices[0].stop
        if self.factors.total - split <= schur.LARGEST_BLOCK:
            return None
        of_levels = scipy.sparse.block_diag(
            [block_diagonal(np.ones_like(own)) for own in self.blocks]
        )
        labels = connected_components(self.cells + of_levels, directed=False)[1][split:]
        return (
            schur.sets_by_size(labels) if np.bincount(labels).max() <= schur.LARGEST_BLOCK else None
        )

    def _met(self, own: int, other: int) -> Any:
        """A sparse row for each level of one factor, of the levels of another that it meets."""
        slices, sizes, counts = self.factors.slices, self.factors.sizes, self.factors.counts
        first, second = sorted((own, other))
        shared = self.cells[slices[first], slices[second]].tocoo()
        levels = shared.row // sizes[first], shared.col // sizes[second]
        entries = np.ones(shared.nnz, bool), levels if own == first else levels[::-1]
        return scipy.sparse.csr_array(entries, (counts[own], counts[other]))

    @cached_property
    def elimination(self) -> Elimination | None:
        """An order of the later factors' effects, if they are many and it spares some entries."""
        counts, sizes = self.factors.counts[1:], self.factors.sizes[1:]
        if np.dot(counts, sizes) <= _DENSE or self.small_sets is not None:
            return None
        met = scipy.sparse.vstack([self._met(1 + f, 0) for f in range(len(counts))], "csr")
        last = dissection.dissected(met, np.repeat(np.less(counts, dissection.LEAF), counts))
        if max(len(front.own) for front in last.in_order()) > _MOSTLY * sum(counts):
            return None
        return Elimination.of(last, np.arange(sum(counts)).repeat(np.repeat(sizes, counts)))

    def levels_met(self, own: int, other: int) -> Array:
        """For each level of one factor, how many of another's levels it meets."""
        if (own, other) not in self._counts_met:
            self._counts_met[own, other] = np.diff(self._met(own, other).indptr)
        return self._counts_met[own, other]

    def is_nested(self, inner: int, outer: int) -> bool:
        return bool(self.levels_met(inner, outer).max() <= 1)
