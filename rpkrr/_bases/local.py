"""Local bases: B-splines and factors, of which a row touches at most four functions each.

Their cross products cost a few vector additions a row, however many functions there are.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.warps import Warp, Wrap
from rpkrr._ext import linalg, local
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array

#: The compiled loops touch four columns from a factor's level on, so the last needs spare ones.
SPARE = 3
#: Terms times rows in a block: 2 MB of values, so that threads seldom wait for the GIL.
_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class BSplines:
    """The cubic B-splines of one column, continued as tangents beyond the end knots.

    A fit replaces those by secants: see `continuation.py`. With a `warp`, the splines and their
    knots are of the warped column.
    """

    argument: str
    column: int
    knots: Array
    warp: Warp | Wrap | None = None

    __getstate__ = without_caches
    slots, sums_to_one = 1, True

    @property
    def width(self) -> int:
        return len(self.knots) + 2

    @cached_property
    def greville(self) -> Array:
        """The coefficients that give x itself. Those of a smooth f are near f(greville)."""
        padded = self.knots.take(np.arange(-2, len(self.knots) + 2), mode="clip")
        middle = padded[1:-1]
        return middle + ((padded[:-2] - middle) + (padded[2:] - middle)) / 3

    def at(self, points: Array) -> Array:
        """The functions' values at some points on the knots' scale.

        At the `greville` points that matrix can be inverted (Schoenberg and Whitney, 1953).
        """
        basis = LocalBasis((BSplines("x", 0, self.knots),))
        return basis.matrix(basis.locate(Block({"x": points[:, None]})))

    @cached_property
    def _pieces(self) -> Array:
        return local.spline_pieces(self.knots)

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        x = block.values[self.argument][:, self.column]
        if self.warp is not None:
            x = self.warp(x)
        local.bsplines(x, self.knots, self._pieces, start, first[0], values[0])


@dataclass(frozen=True, eq=False)
class Indicators:
    """One function for each level of a categorical column."""

    argument: str
    column: int
    width: int
    slots, sums_to_one = 1, True

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        np.add(block.values[self.argument][:, self.column], start, out=first[0], casting="unsafe")
        values.fill(0.0)
        values[0, :, 0] = 1.0


@dataclass(frozen=True, eq=False)
class Tensor:
    """The products of two columns' B-splines. A row touches four runs of four."""

    outer: BSplines
    inner: BSplines
    slots, sums_to_one = 4, True

    @property
    def width(self) -> int:
        return self.outer.width * self.inner.width

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        (outer, inner), (factors, others) = LocalBasis((self.outer, self.inner)).locate(block)
        step = self.inner.width
        local.tensor(outer, inner, factors, others, step, start - self.outer.width, first, values)


@dataclass(frozen=True)
class Number:
    """A column less its `centre`, times a `scale`."""

    argument: str
    column: int
    centre: float
    scale: float


@dataclass(frozen=True, eq=False)
class Multiplied:
    """A `part`, or else the constant, in each cell of some `factors` and times some `numbers`."""

    part: "Part | None"
    factors: tuple[Indicators, ...] = ()
    numbers: tuple[Number, ...] = ()

    @property
    def slots(self) -> int:
        return self.part.slots if self.part else 1

    @property
    def sums_to_one(self) -> bool:
        return not self.numbers

    @property
    def width(self) -> int:
        return math.prod(one.width for one in (self.part, *self.factors) if one)

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        step = self.part.width if self.part else 1
        if self.part:
            self.part.write(block, start, first, values)
        else:
            first[:], values[:] = start, (1.0, 0.0, 0.0, 0.0)
        for factor in reversed(self.factors):
            first += step * block.values[factor.argument][:, factor.column].astype(np.int32)
            step *= factor.width
        for one in self.numbers:
            scaled = (block.values[one.argument][:, one.column] - one.centre) * one.scale
            values[:, :, : 4 if self.part else 1] *= scaled[:, None]


#: Some columns of a local basis, which it writes as so many `slots` of four values a row.
Part: TypeAlias = BSplines | Indicators | Tensor | Multiplied


class LocalRows(NamedTuple):
    """For each term and row, the first function that is not zero, and four values from it on."""

    first: Array
    values: Array


@dataclass(frozen=True, eq=False)
class LocalBasis(Basis):
    """Several columns' functions, side by side. To be summed, one part must sum to one."""

    parts: tuple[Part, ...]

    @cached_property
    def _starts(self) -> list[int]:
        return list(accumulate((part.width for part in self.parts), initial=0))

    @cached_property
    def width(self) -> int:
        return self._starts[-1]

    @cached_property
    def _slots(self) -> list[int]:
        return list(accumulate((part.slots for part in self.parts), initial=0))

    @property
    def step(self) -> int:
        return max(_CELLS // max(self._slots[-1], 1), 1024)

    @property
    def scattered_sums(self) -> int:
        return self.width**2

    def locate(self, block: Block) -> LocalRows:
        shape = self._slots[-1], len(block)
        rows = LocalRows(np.empty(shape, np.int32), np.empty((*shape, 4)))
        for j, part in enumerate(self.parts):
            own = slice(*self._slots[j : j + 2])
            part.write(block, self._starts[j], rows.first[own], rows.values[own])
        return rows

    def matrix(self, located: LocalRows) -> Array:
        return local.dense(*located, self.width + SPARE)[:, : self.width]

    def prepare(self, coef: Array) -> Array:
        return np.concatenate([coef, np.zeros((SPARE, coef.shape[1]))])

    def apply(self, located: LocalRows, prepared: Array) -> Array:
        return local.times(*located, prepared)

    def quadratic_forms(self, located: LocalRows, others: Array, matrix: Array) -> Array:
        own, rest = slice(self.width), slice(self.width, None)
        sides = (
            2 * self.apply(located, self.prepare(matrix[own, rest])) + others @ matrix[rest, rest]
        )
        padded = np.zeros((self.width + SPARE,) * 2)
        padded[own, own] = matrix[own, own]
        forms = local.quadratic_forms(*located, padded)
        return forms + np.einsum("ij,ij->i", sides, others)

    def zeros(self, columns: int) -> Array:
        width = self.width + SPARE
        return np.zeros(width * (width + columns))

    def gram_and_cross(self, sums: Array) -> tuple[Array, Array]:
        """The sums as two matrices with `SPARE` rows. Only the first's upper triangle holds."""
        width = self.width + SPARE
        gram, cross = sums[: width**2], sums[width**2 :]
        return gram.reshape(width, width), cross.reshape(width, len(cross) // width)

    def add(self, sums: Array, located: LocalRows, weight: Array | None, others: Array) -> None:
        if self.parts:
            weight = None if weight is None else np.ascontiguousarray(weight)
            local.add_gram(*located, weight, others, *self.gram_and_cross(sums))

    def sparse_products(self, located: LocalRows, matrix: Any) -> Array:
        sums = np.zeros((matrix.shape[1], self.width + SPARE))
        starts, columns = (
            one.astype(np.int64, copy=False) for one in (matrix.indptr, matrix.indices)
        )
        local.add_sparse(*located, starts, columns, np.ascontiguousarray(matrix.data), sums)
        return sums[:, : self.width]

    @property
    def group_step(self) -> int:
        return self.step

    @property
    def sum_to_one(self) -> slice | None:
        each = enumerate(self.parts)
        return next((slice(*self._starts[j : j + 2]) for j, part in each if part.sums_to_one), None)

    def group_zeros(self, groups: int, columns: int) -> Array:
        return np.zeros((groups, columns, self.width + SPARE))

    def add_by_group(self, sums: Array, located: LocalRows, group: Array, factors: Array) -> None:
        local.scatter(group, *located, factors, sums)

    def finish(self, sums: Array) -> Array:
        upper, cross = self.gram_and_cross(sums)
        width = self.width
        products = np.empty((width, width + 1 + cross.shape[1]))
        products[:, :width], products[:, width + 1 :] = upper[:width, :width], cross[:width]
        linalg.mirror(products[:, :width])
        products[:, width] = products[:, self.sum_to_one or slice(0)].sum(axis=1)
        return products
