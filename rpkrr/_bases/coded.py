"""Bases whose rows are coded: as a level, a number, or an interval and its B-splines, by column.

Such a basis is F = L T. A row touches few columns of L, so the compiled loops sum its products
quickly, and for several models at once. The table T is applied afterwards, once, to those sums.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._ext import local, loops
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array


class CodedRows(NamedTuple):
    """The `rows` of L, and the `block` that they were coded from."""

    rows: local.Rows
    block: Block


class CodedBasis(Basis):
    """By default T is the identity."""

    @property
    @abstractmethod
    def coded_width(self) -> int:
        """That of L."""

    @property
    @abstractmethod
    def touched(self) -> int:
        """The columns of L that a row has."""

    @abstractmethod
    def coded(self, block: Block) -> local.Rows: ...

    def to_coded(self, coef: Array) -> Array:
        """T @ coef."""
        return coef

    def from_coded(self, products: Array) -> Array:
        """Tᵀ @ products."""
        return products

    def of_both_sides(self, halves: Array) -> Array:
        """Tᵀ U T for each lane U, which may have a spare column."""
        return halves

    @property
    def scattered_sums(self) -> int:
        return self.coded_width**2

    @property
    def group_step(self) -> int:
        return self.step

    def locate(self, block: Block) -> CodedRows:
        """To read and code the rows costs as much as their sums, so it is done once."""
        return CodedRows(block.recall(self, self.coded), block)

    def prepare(self, coef: Array) -> Array:
        prepared = loops.aligned(self.coded_width, coef.shape[1], False)
        prepared[:] = self.to_coded(coef)
        return prepared

    def apply(self, located: CodedRows, prepared: Array) -> Array:
        return local.times(located.rows, prepared, np.zeros(prepared.shape[1]))

    def apply_from(self, start: Array, located: CodedRows, prepared: Array) -> Array:
        return local.times(located.rows, prepared, start)

    def squared_norms(self, start: Array, located: CodedRows, prepared: Array) -> Array:
        if len(start) % loops.lanes():
            return super().squared_norms(start, located, prepared)
        return local.squared_norms(located.rows, prepared, start)

    def sparse_products(self, located: CodedRows, matrix: Any) -> Array:
        sums = np.zeros((matrix.shape[1], self.coded_width))
        starts = matrix.indptr.astype(np.int64, copy=False)
        columns = matrix.indices.astype(np.int64, copy=False)
        local.add_sparse(located.rows, starts, columns, np.ascontiguousarray(matrix.data), sums)
        return self.from_coded(sums.T).T

    def zeros(self, columns: int, lanes: int = 1) -> Array:
        """With several `lanes`, each has its own weights and its own `columns`: none, or one.

        A row of the sums has an odd number of entries, which spreads the rows over the cache.
        """
        return loops.aligned(1, self.coded_width * ((self.coded_width | 1) + columns) * lanes)[0]

    def _halves_and_cross(self, sums: Array, lanes: int) -> tuple[Array, Array]:
        """Views of each lane's U, where LᵀWL = U + Uᵀ, and of LᵀW with the other columns."""
        width, stride = self.coded_width, self.coded_width | 1
        size = width * stride * lanes
        columns = (len(sums) - size) // max(width, 1)
        return sums[:size].reshape(width, stride, lanes), sums[size:].reshape(width, columns)

    def add(self, sums: Array, located: CodedRows, weight: Array | None, others: Array) -> None:
        if not self.coded_width:
            return
        half, cross = self._halves_and_cross(sums, 1)
        weight = None if weight is None else np.ascontiguousarray(weight)
        local.add_gram(located.rows, None if weight is None else weight[:, None], half)
        local.add_cross(located.rows, weight, others, cross)

    def add_lanes(self, sums: Array, located: CodedRows, weights: Array, scores: Array) -> None:
        """`add` for each column of the `weights`. The `scores` have been multiplied by those."""
        halves, cross = self._halves_and_cross(sums, weights.shape[1])
        local.add_gram(located.rows, weights, halves)
        local.add_cross(located.rows, None, scores, cross)

    def finish_lanes(self, sums: Array, lanes: int) -> Array:
        """`finish` for each lane, along a new first axis."""
        halves, cross = self._halves_and_cross(sums, lanes)
        width = self.width
        found = np.empty((lanes, width, width + 1 + cross.shape[1] // lanes))
        local.symmetrise(self.of_both_sides(halves), found)
        found[:, :, width] = found[:, self.sum_to_one or slice(0), :width].sum(axis=1)
        of_lanes = self.from_coded(cross).reshape(width, cross.shape[1] // lanes, lanes)
        found[:, :, width + 1 :] = of_lanes.transpose(2, 0, 1)
        return found

    def finish(self, sums: Array) -> Array:
        return self.finish_lanes(sums, 1)[0]

    def group_zeros(self, groups: int, columns: int) -> Array:
        return np.zeros((groups, self.coded_width, columns))

    def add_by_group(self, sums: Array, located: CodedRows, group: Array, factors: Array) -> None:
        local.scatter(located.rows, group, factors, sums)

    def finish_groups(self, sums: Array) -> Array:
        return sums.swapaxes(1, 2)
