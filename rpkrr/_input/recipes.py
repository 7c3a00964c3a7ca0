"""How a formula makes an argument from some columns of a table."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._input import expressions, labels
from rpkrr._input.columns import Columns
from rpkrr._input.labels import MISSING, Labels
from rpkrr._input.objects import Cells
from rpkrr._runtime.errors import DataTypeError
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored


@dataclass(frozen=True)
class Derived(Stored, tag="derived"):
    """A number that some `code` makes from the `columns`; or without code, their cells.

    If those are `open`, a prediction may have new ones.
    """

    name: str
    columns: tuple[int, ...]
    code: str | None = None
    open: bool = False


def level_values(levels: Sequence[Any]) -> Array:
    """What arithmetic sees of each level, and last of a missing one."""
    are_numbers = all(isinstance(level, numbers.Real) for level in levels)
    values = np.full(len(levels) + 1, np.nan, float if are_numbers else object)
    for j, level in enumerate(levels):
        values[j] = level
    return values


class Computed:
    """A derived number, which is worked out for the rows that are read."""

    shape = (0, 1)

    def __init__(self, derived: Derived, cells: Sequence[Cells], argument: str) -> None:
        self._derived, self._argument = derived, argument
        self._sources: list[tuple[Array, Array | None]] = []
        for one in cells:
            if not isinstance(one, Labels) and one.dtype.kind in "Mm":
                raise DataTypeError(
                    argument, f"{derived.name} does arithmetic on a time; make that a number first"
                )
            self._sources.append(
                (one.codes, level_values(one.levels))
                if isinstance(one, Labels)
                else (one[:, 0], None)
            )

    def __getitem__(self, rows: slice | Array) -> Array:
        columns = [
            np.ma.filled(values[rows].astype(float), np.nan)
            if levels is None
            else levels[values[rows]]
            for values, levels in self._sources
        ]
        try:
            return expressions.evaluate(self._derived.code or "", columns)[:, None]
        except (TypeError, ValueError):
            message = (
                f"{self._derived.name} does arithmetic on text, or compares text with a number"
            )
            raise DataTypeError(self._argument, message) from None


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
class Recipe(Stored, tag="recipe"):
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
        found: list[Any] = cells[: self.kept]
        for one in self.derived:
            own = [cells[j] for j in one.columns]
            found.append(
                Computed(one, own, argument) if one.code else _cells_of(list(map(_as_labels, own)))
            )
        names = (*(table.names or ())[: self.kept], *(one.name for one in self.derived))
        return replace(table, cells=found, names=names, flat=argument == "y")
