"""Local bases: levels, numbers and B-splines, of which a row touches few functions each.

Their cross products cost a few vector additions a row, however many functions there are.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from rpkrr._bases.coded import CodedBasis, CodedRows
from rpkrr._bases.warps import Warp, Wrap
from rpkrr._ext import coding, local, loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array

#: A slot's arity: the number of values that a row has in it. A level's one value is always 1.
LEVEL, NUMBER, SPLINE = 0, 1, 4
#: A block's coded rows take about so many bytes: enough that threads seldom wait for the GIL, and
#: few enough to stay in the last cache.
_BLOCK_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class BSplines:
    """The cubic B-splines of one column, continued as tangents beyond the end knots.

    A fit replaces those by secants, unless it is to go on `by_tangents`: see `continuation.py`.
    With a `warp`, the splines and their knots are of the warped column. With a `slant`, they are of
    the column plus that number.
    """

    argument: str
    column: int
    knots: Array
    warp: Warp | Wrap | None = None
    slant: "Number | None" = None
    by_tangents: bool = False

    __getstate__ = without_caches
    slots, arity, sums_to_one = 1, SPLINE, True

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
        return coding.spline_pieces(self.knots)

    def write(self, block: Block, start: int, first: Array, values: Array | None) -> None:
        """Without `values`, only each row's interval is found."""
        x = block.values[self.argument][:, self.column]
        if self.warp is not None:
            x = self.warp(x)
        if self.slant is not None:
            x = x + self.slant.at(block)
        own = None if values is None else values[0]
        coding.bsplines(x, self.knots, self._pieces, start, first[0], own)


@dataclass(frozen=True, eq=False)
class Indicators:
    """One function for each level of a categorical column."""

    argument: str
    column: int
    width: int
    slots, arity, sums_to_one = 1, LEVEL, True

    def write(self, block: Block, start: int, first: Array, values: Array | None) -> None:
        np.add(block.values[self.argument][:, self.column], start, out=first[0], casting="unsafe")


@dataclass(frozen=True, eq=False)
class Tensor:
    """The products of two columns' B-splines. A row touches four runs of four."""

    outer: BSplines
    inner: BSplines
    slots, arity, sums_to_one = 4, SPLINE, True

    @property
    def width(self) -> int:
        return self.outer.width * self.inner.width

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        places = np.empty((2, len(block)), np.int32)
        margins = np.empty((2, len(block), SPLINE))
        self.outer.write(block, 0, places[:1], margins[:1])
        self.inner.write(block, 0, places[1:], margins[1:])
        outer, inner = places
        coding.tensor(outer, inner, margins[0], margins[1], self.inner.width, start, first, values)


@dataclass(frozen=True)
class Number:
    """A column less its `centre`, times a `scale`."""

    argument: str
    column: int
    centre: float
    scale: float

    def at(self, block: Block, out: Array | None = None) -> Array:
        centred = np.subtract(block.values[self.argument][:, self.column], self.centre, out=out)
        centred *= self.scale
        return centred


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
    def arity(self) -> int:
        return max(self.part.arity if self.part else LEVEL, NUMBER if self.numbers else LEVEL)

    @property
    def sums_to_one(self) -> bool:
        return (self.part is None or self.part.sums_to_one) and not self.numbers

    @property
    def width(self) -> int:
        return math.prod(one.width for one in (self.part, *self.factors) if one)

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        step = self.part.width if self.part else 1
        if self.part:
            self.part.write(block, start, first, values)
        else:
            first[:] = start
        for factor in reversed(self.factors):
            first += step * block.values[factor.argument][:, factor.column].astype(np.int32)
            step *= factor.width
        has_values = self.part is not None and self.part.arity != LEVEL
        for j, number in enumerate(self.numbers):
            if j or has_values:
                values *= number.at(block)[:, None]
            else:
                number.at(block, out=values[0, :, 0])


#: Some columns of a local basis, which it writes as so many `slots` of its `arity`.
Part: TypeAlias = BSplines | Indicators | Tensor | Multiplied


@dataclass(frozen=True, eq=False)
class LocalBasis(CodedBasis):
    """Several columns' functions, side by side. To be summed, one part must sum to one."""

    parts: tuple[Part, ...]

    @cached_property
    def _starts(self) -> list[int]:
        return list(accumulate((part.width for part in self.parts), initial=0))

    @cached_property
    def width(self) -> int:
        return self._starts[-1]

    @cached_property
    def _slots(self) -> dict[int, int]:
        """Their number, by arity."""
        counts = dict.fromkeys((LEVEL, NUMBER, SPLINE), 0)
        for part in self.parts:
            counts[part.arity] += part.slots
        return counts

    @property
    def step(self) -> int:
        row_bytes = sum(count * (4 + 8 * arity) for arity, count in self._slots.items())
        return max(_BLOCK_BYTES // max(row_bytes, 32), 1024)

    @property
    def coded_width(self) -> int:
        return self.width

    @property
    def touched(self) -> int:
        return self._slots[LEVEL] + self._slots[NUMBER] + SPLINE * self._slots[SPLINE]

    def coded(self, block: Block) -> local.Rows:
        rows = len(block)
        first = np.empty((sum(self._slots.values()), rows), np.int32)
        values = {
            arity: loops.aligned(count, rows * arity, False).reshape(count, rows, arity)
            for arity, count in self._slots.items()
        }
        slot = 0
        for arity, own in values.items():
            for part, start in zip(self.parts, self._starts, strict=False):
                if part.arity == arity:
                    part.write(block, start, first[slot : slot + part.slots], own[: part.slots])
                    slot += part.slots
                    own = own[part.slots :]
        return local.Rows(first, values[NUMBER][:, :, 0], values[SPLINE], self.width)

    def matrix(self, located: CodedRows) -> Array:
        return local.dense(located.rows)

    def quadratic_forms(self, located: CodedRows, others: Array, matrix: Array) -> Array:
        own, rest = slice(self.width), slice(self.width, None)
        sides = 2 * self.apply(located, self.prepare(matrix[own, rest]))
        sides += others @ matrix[rest, rest]
        forms = local.quadratic_forms(located.rows, np.ascontiguousarray(matrix))
        return forms + np.einsum("ij,ij->i", sides, others)

    @cached_property
    def sum_to_one(self) -> slice | None:
        each = enumerate(self.parts)
        return next((slice(*self._starts[j : j + 2]) for j, part in each if part.sums_to_one), None)
