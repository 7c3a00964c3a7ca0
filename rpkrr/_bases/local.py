"""Local bases: levels, numbers and B-splines, of which a row touches few functions each.

Their cross products cost a few vector additions a row, however many functions there are.
"""

import math
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from rpkrr._bases.coded import CodedBasis, CodedRows
from rpkrr._bases.warps import Warp, Wrap
from rpkrr._ext import coding, local, loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded, without_caches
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

    @cached_property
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


#: The constant is laid out as a factor of one level.
_CONSTANT = Indicators("x", 0, 1)


@dataclass(frozen=True, eq=False)
class Multiplied:
    """A `part`, or else the constant, in each cell of some `factors` and times some `numbers`."""

    part: "Part | None"
    factors: tuple[Indicators, ...] = ()
    numbers: tuple[Number, ...] = ()
    slots: int = field(init=False)
    arity: int = field(init=False)
    sums_to_one: bool = field(init=False)
    width: int = field(init=False)

    def __post_init__(self) -> None:
        part = self.part or _CONSTANT
        vars(self).update(
            slots=part.slots,
            arity=max(part.arity, NUMBER if self.numbers else LEVEL),
            sums_to_one=part.sums_to_one and not self.numbers,
            width=math.prod(map(attrgetter("width"), (part, *self.factors))),
        )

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


class _Layout(NamedTuple):
    """Each part's first column, and the number of `slots` of each arity. `Basis` has the rest."""

    starts: list[int]
    width: int
    slots: dict[int, int]
    touched: int
    step: int
    sum_to_one: slice | None


@dataclass(frozen=True, eq=False)
class LocalBasis(CodedBasis):
    """Several columns' functions, side by side. To be summed, one part must sum to one."""

    parts: tuple[Part, ...]

    _starts = forwarded[list[int]]("_layout.starts")
    width = coded_width = forwarded[int]("_layout.width")
    step = forwarded[int]("_layout.step")
    touched = forwarded[int]("_layout.touched")
    sum_to_one = forwarded[slice | None]("_layout.sum_to_one")

    @cached_property
    def _layout(self) -> _Layout:
        starts, sum_to_one, width = [], None, 0
        slots = dict.fromkeys((LEVEL, NUMBER, SPLINE), 0)
        for part in self.parts:
            starts.append(width)
            width += part.width
            slots[part.arity] += part.slots
            if part.sums_to_one and sum_to_one is None:
                sum_to_one = slice(starts[-1], width)
        values = slots[NUMBER] + SPLINE * slots[SPLINE]
        row_bytes = 4 * sum(slots.values()) + 8 * values
        step = max(_BLOCK_BYTES // max(row_bytes, 32), 1024)
        return _Layout(starts, width, slots, slots[LEVEL] + values, step, sum_to_one)

    def coded(self, block: Block) -> local.Rows:
        rows, slots, values, slot = len(block), self._layout.slots, {}, 0
        first = np.empty((sum(slots.values()), rows), np.int32)
        for arity, count in slots.items():
            own = values[arity] = loops.aligned(count, rows * arity, False).reshape(
                count, rows, arity
            )
            for part, start in zip(self.parts, self._starts, strict=True):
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
