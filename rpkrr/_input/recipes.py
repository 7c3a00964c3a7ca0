"""How a formula makes an argument from some columns of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._input import expressions, labels
from rpkrr._input.column_types import ColumnType, level_values
from rpkrr._input.columns import Columns
from rpkrr._input.labels import MISSING, Labels
from rpkrr._input.objects import Cells
from rpkrr._runtime.errors import DataTypeError
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Derived:
    """A number that some `code` makes from the `columns`; or without code, their cells.

    If those are `open`, a prediction may have new ones. `types` are the columns' own, as the fit
    found them.
    """

    name: str
    columns: tuple[int, ...]
    code: str | None = None
    open: bool = False
    types: tuple[ColumnType, ...] = ()

    def type_of(self, place: int) -> ColumnType:
        return self.types[place] if self.types else ColumnType()


def _gaps(values: Array) -> Array:
    own = np.ma.getdata(values)
    return np.ma.getmaskarray(values) | (own != own)


class Computed:
    """A derived number, which is worked out for the rows that are read."""

    shape = (0, 1)

    def __init__(self, derived: Derived, table: Columns, argument: str) -> None:
        self._derived = derived
        self._argument = argument
        self._columns: list[expressions.Column] = []
        for place, j in enumerate(derived.columns):
            name = table.names[j] if table.names else str(j)
            own = derived.type_of(place)
            cells = _as_labels(table.cells[j]) if own.order else table.cells[j]
            if isinstance(cells, Labels):
                column = expressions.Column(name, own, level_values(cells.levels), cells.codes)
            else:
                column = expressions.Column(name, own, cells[:, 0])
            self._columns.append(column)

    def _evaluated(self, columns: Sequence[expressions.Column]) -> Array:
        try:
            return expressions.evaluate(self._derived.code or "", columns)
        except expressions.ExpressionError as error:
            raise DataTypeError(self._argument, f"formula: {self._derived.name} {error}") from None

    def __getitem__(self, rows: slice | Array) -> Array:
        """A row with a gap in any of the columns is a gap, even under a comparison."""
        columns = [one.only(rows) for one in self._columns]
        gaps = [_gaps(one.values) if one.codes is None else one.codes == MISSING for one in columns]
        complete = ~np.logical_or.reduce(gaps)
        found = np.full(len(complete), np.nan)
        if complete.any():
            present = slice(None) if complete.all() else complete
            found[present] = self._evaluated([one.only(present) for one in columns])
        return found[:, None]


def _as_labels(cells: Cells) -> Labels:
    found = cells if isinstance(cells, Labels) else labels.from_array(cells[:, 0])
    return replace(found, categorical=True)


def _cells_of(factors: Sequence[Labels]) -> Labels:
    if len(factors) == 1:
        return factors[0]
    codes, levels = np.zeros(len(factors[0].codes), np.int64), list[tuple[Any, ...]]([()])
    for factor in factors:
        count = len(factor.levels)
        missing = (codes == MISSING) | (factor.codes == MISSING)
        both = labels.from_array(
            np.ma.masked_array(np.where(missing, 0, codes * count + factor.codes), missing)
        )
        codes, levels = (
            both.codes,
            [(*levels[k // count], factor.levels[k % count]) for k in both.levels],
        )
    return Labels(codes, levels, categorical=True)


@dataclass(frozen=True)
class Recipe:
    """The argument is the first `kept` of a table's columns, and then the `derived` ones.

    Those that are `labelled` are read as labels, whatever their type.
    """

    kept: int
    labelled: tuple[int, ...]
    derived: tuple[Derived, ...]

    def applied(self, table: Columns, argument: str) -> Columns:
        if len(table.cells) <= max(
            [self.kept - 1, *(j for one in self.derived for j in one.columns)]
        ):
            raise DataTypeError(argument, f"{argument} must be a table of the formula's columns")
        cells = [
            _as_labels(one) if j in self.labelled else one for j, one in enumerate(table.cells)
        ]
        table = replace(table, cells=cells)
        found: list[Any] = cells[: self.kept]
        zones = {j: zone for j, zone in table.zones.items() if j < self.kept}
        for one in self.derived:
            if one.code:
                found.append(Computed(one, table, argument))
                continue
            if len(one.columns) == 1 and one.columns[0] in table.zones:
                zones[len(found)] = table.zones[one.columns[0]]
            found.append(_cells_of([_as_labels(cells[j]) for j in one.columns]))
        names = (*(table.names or ())[: self.kept], *(one.name for one in self.derived))
        return replace(table, cells=found, names=names, flat=argument == "y", zones=zones)
