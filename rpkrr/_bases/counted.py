"""A faster way to a local basis on the data's own rows, when some columns have few values.

Any function of such a column is a table of its values. So in F = L T, the coded rows L may have an
indicator for each value. A sweep then sums weighted counts, and T is applied once to the sums (Li
and Wood, 2020). Nothing is rounded or binned. A row costs an addition for each pair of columns, so
those with very few values are crossed and counted as one, and nested splines share their knots.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from rpkrr._bases.basis import Basis
from rpkrr._bases.coded import CodedBasis, CodedRows
from rpkrr._bases.local import (
    LEVEL,
    SPLINE,
    BSplines,
    Indicators,
    LocalBasis,
    Multiplied,
    Part,
    Tensor,
)
from rpkrr._ext import coding, local
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: An argument's name, and the place of one of its columns.
ColumnKey: TypeAlias = tuple[str, int]
#: A surface is counted along one of its columns if that takes no more functions than this, beyond
#: which its sums cost more than the products that are saved.
_WIDEST = 1200
#: Columns are crossed while they have no more cells than this. Larger tables cost as much to clear
#: and to add up as the fewer additions save.
_MOST_CELLS = 100
#: Numeric columns are counted while all the levels number no more than this, whose sums take 32 MB.
_MOST_LEVELS = 2048
#: A B-spline's coefficients on more knots lie from 0 to 1. Below this they are 0 but for rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _Cells:
    """Every combination of some columns' `values`. The last column's vary fastest."""

    values: dict[ColumnKey, range]

    def __len__(self) -> int:
        return math.prod(map(len, self.values.values()))

    def step(self, key: ColumnKey) -> int:
        """From the cell of one of a column's values to that of the next."""
        sizes = [len(one) for one in self.values.values()]
        return math.prod(sizes[list(self.values).index(key) + 1 :])

    def levels(self, key: ColumnKey) -> Array:
        """For each cell, the place of its value among the column's."""
        return np.arange(len(self)) // self.step(key) % len(self.values[key])


def _crossed(values: Mapping[ColumnKey, range]) -> tuple[_Cells, ...]:
    """Each column, the largest first, joins the first set of cells that has room for it."""
    sets: list[_Cells] = []
    for key in sorted(values, key=lambda key: -len(values[key])):
        room = (j for j, one in enumerate(sets) if len(one) * len(values[key]) <= _MOST_CELLS)
        if (j := next(room, None)) is None:
            sets.append(_Cells({key: values[key]}))
        else:
            sets[j] = _Cells(sets[j].values | {key: values[key]})
    return tuple(sets)


def _only_column(part: Part | None) -> ColumnKey | None:
    """The column that a part is a function of, if it is just one."""
    if isinstance(part, BSplines | Indicators):
        return part.argument, part.column
    if not isinstance(part, Multiplied):
        return None
    keys: set[ColumnKey | None] = {(one.argument, one.column) for one in part.factors}
    keys |= {(one.argument, one.column) for one in part.numbers}
    keys |= {_only_column(part.part)} if part.part else set()
    return keys.pop() if len(keys) == 1 else None


def _at_values(part: Part, key: ColumnKey, values: range) -> Any:
    """The sparse table of a part's functions, with a row for each value of its column."""
    if isinstance(part, Indicators):
        return scipy.sparse.eye_array(part.width)
    table = np.repeat(np.array(values, float)[:, None], key[1] + 1, axis=1)
    basis = LocalBasis((part,))
    return scipy.sparse.coo_array(basis.matrix(basis.locate(Block({"x": table, key[0]: table}))))


@dataclass(frozen=True, eq=False)
class _ByValue:
    """One column's `splines` at each of another's `values`: a row touches four, and not sixteen."""

    splines: BSplines
    key: ColumnKey
    values: range

    slots, arity, sums_to_one = 1, SPLINE, True

    @property
    def width(self) -> int:
        return len(self.values) * self.splines.width

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        self.splines.write(block, start, first, values)
        level = block.values[self.key[0]][:, self.key[1]].astype(np.int32) - self.values.start
        first += self.splines.width * level


def _on_all_knots(part: BSplines, parts: Sequence[Part]) -> tuple[BSplines, Any]:
    """Splines on the knots of all the parts in this one's column and warp, which span each."""
    alike = [
        one for one in parts if isinstance(one, BSplines) and _scale_of(one) == _scale_of(part)
    ]
    if len(alike) == 1:
        return part, scipy.sparse.eye_array(part.width)
    whole = replace(part, knots=np.unique(np.concatenate([one.knots for one in alike])))
    table = np.linalg.solve(whole.at(whole.greville), part.at(whole.greville))
    return whole, scipy.sparse.coo_array(table * (table > _ROUNDING))


def _scale_of(part: BSplines) -> Hashable:
    return part.argument, part.column, part.warp, part.knots[0], part.knots[-1]


def _simpler(part: Part, few: Mapping[ColumnKey, range]) -> tuple[Any, Any]:
    """A part of L that spans this one, and the table that gives this one from it."""
    ways = []
    if isinstance(part, Tensor) and part.inner.slant is None:
        for margin, other in (part.outer, part.inner), (part.inner, part.outer):
            if (key := (margin.argument, margin.column)) in few:
                ways.append((_ByValue(other, key, few[key]), margin))
    if not ways or min(way.width for way, _ in ways) > _WIDEST:
        return part, scipy.sparse.eye_array(part.width)
    way, margin = min(ways, key=lambda pair: pair[0].width)
    at_values, splines = _at_values(margin, way.key, way.values), way.splines.width
    table = scipy.sparse.kron(at_values, scipy.sparse.eye_array(splines), "csc")
    if isinstance(part, Tensor) and margin is part.inner:
        table = table[:, np.arange(part.width).reshape(-1, splines).T.ravel()]
    return way, table


@dataclass(frozen=True, eq=False)
class _Counts:
    """An indicator for each cell of some `sets`, with a slot for each set."""

    sets: tuple[_Cells, ...]
    arity, sums_to_one = LEVEL, False

    @property
    def slots(self) -> int:
        return len(self.sets)

    @cached_property
    def width(self) -> int:
        return sum(map(len, self.sets))

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *map(len, self.sets)])[:-1, None]

    @cached_property
    def _layouts(self) -> dict[str, Array]:
        """For each argument, as `coding.add_levels` takes it."""
        rows: dict[str, list[tuple[int, ...]]] = {}
        for j, cells in enumerate(self.sets):
            for (argument, column), values in cells.values.items():
                row = column, values.start, len(values), cells.step((argument, column)), j
                rows.setdefault(argument, []).append(row)
        return {argument: np.array(own, np.int64) for argument, own in rows.items()}

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        first[:] = start + self._starts
        for argument, layout in self._layouts.items():
            coding.add_levels(block.values[argument], layout, first)


@dataclass(frozen=True, eq=False)
class Counted(CodedBasis):
    """The `whole` basis, as the `simpler` one L times the sparse `table` T."""

    whole: LocalBasis
    simpler: LocalBasis
    table: Any

    @property
    def width(self) -> int:
        return self.whole.width

    @property
    def coded_width(self) -> int:
        return self.simpler.width

    @property
    def touched(self) -> int:
        return self.simpler.touched

    @property
    def step(self) -> int:
        return self.simpler.step

    @property
    def sum_to_one(self) -> slice | None:
        return self.whole.sum_to_one

    def coded(self, block: Block) -> local.Rows:
        return self.simpler.coded(block)

    def to_coded(self, coef: Array) -> Array:
        return np.asarray(self.table @ coef)

    def from_coded(self, products: Array) -> Array:
        return np.asarray(self.table.T @ products)

    @cached_property
    def _compressed(self) -> tuple[Array, Array, Array]:
        """T as the compiled loops take it."""
        table = self.table
        return table.indptr.astype(np.int64), table.indices.astype(np.int64), table.data

    def of_both_sides(self, halves: Array) -> Array:
        return local.congruent(halves, *self._compressed, self.width)

    def matrix(self, located: CodedRows) -> Array:
        return local.dense(self.whole.coded(located.block))

    def quadratic_forms(self, located: CodedRows, others: Array, matrix: Array) -> Array:
        return self.whole.quadratic_forms(self.whole.locate(located.block), others, matrix)

    def finish_groups(self, sums: Array) -> Array:
        groups, _, columns = sums.shape
        found = np.zeros((groups, columns, self.width))
        for j in range(columns):
            local.add_tabled(sums[:, :, j], *self._compressed, found[:, j])
        return found


def _affordable(parts: Sequence[Part], few: Mapping[ColumnKey, range]) -> dict[ColumnKey, range]:
    """The columns to count. Those that add the fewest sums to their functions' own go first."""
    widths: dict[ColumnKey, int] = {}
    for part in parts:
        if (key := _only_column(part)) and key in few:
            widths[key] = max(widths.get(key, 0), part.width)
    order = sorted(widths, key=lambda key: len(few[key]) - widths[key])
    totals = dict(zip(order, accumulate(len(few[key]) for key in order), strict=True))
    return {
        key: few[key]
        for key, width in widths.items()
        if totals[key] <= _MOST_LEVELS or len(few[key]) <= width
    }


def counted(basis: LocalBasis, few: Mapping[ColumnKey, range]) -> Basis:
    """The same basis, by counts of any of its columns that take only these `few` values."""
    if not (few or len(basis.parts) > 1):
        return basis
    values = _affordable(basis.parts, few)
    keys = [key if (key := _only_column(part)) in values else None for part in basis.parts]
    # The rows of T at which each set of cells starts, and then each other part of L.
    sets = _crossed(values)
    tops = list(accumulate(map(len, sets), initial=0))
    homes = {key: (top, one) for top, one in zip(tops, sets, strict=False) for key in one.values}
    starts: dict[Hashable, int] = {}
    rest, height, tables = [], tops[-1], []
    for part, key in zip(basis.parts, keys, strict=True):
        if key:
            top, cells = homes[key]
            at_values = _at_values(part, key, values[key]).tocsr()
            tables.append((top, at_values[cells.levels(key)].tocoo()))
            continue
        if isinstance(part, BSplines):
            name, (simpler, table) = _scale_of(part), _on_all_knots(part, basis.parts)
        else:
            is_number = type(part) is Multiplied and not (part.part or part.factors)
            name = part.numbers if isinstance(part, Multiplied) and is_number else part
            simpler, table = _simpler(part, few)
        if name not in starts:
            starts[name], height = height, height + simpler.width
            rest.append(simpler)
        tables.append((starts[name], table.tocoo()))
    if not values and len(rest) == len(basis.parts):
        return basis
    shifted = [
        scipy.sparse.coo_array((one.data, (one.row + top, one.col)), (height, one.shape[1]))
        for top, one in tables
    ]
    parts: list[Any] = [_Counts(sets), *rest]
    return Counted(basis, LocalBasis(tuple(parts)), scipy.sparse.hstack(shifted, "csr"))
