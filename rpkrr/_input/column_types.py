"""What a formula must know of a column's type, and the values that its arithmetic sees."""

import datetime
import decimal
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rpkrr._input import labels
from rpkrr._input.columns import Columns
from rpkrr._input.labels import Labels
from rpkrr._runtime.types import Array


class ColumnType(NamedTuple):
    """A fit keeps this, so that a formula means the same for new rows of any type.

    The `kind` is "bool", "float16" or "float32"; "unordered", for categories that are declared
    out of alphabetical order and yet not as ordered; "float64", for a column that is always read
    so; or else empty. `order` holds the levels of ordered categories, and `zone` is a time's.
    """

    kind: str = ""
    labelled: bool = False
    order: tuple[Any, ...] = ()
    zone: str | None = None


def level_values(levels: Sequence[Any]) -> Array:
    """The levels as numbers or times if they all are, and otherwise as objects."""
    types = set(map(type, levels))

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types == {bool}:
        return np.array(levels)
    if types <= {int} and -(2**63) <= min(levels, default=0) <= max(levels, default=0) < 2**63:
        return np.array(levels, np.int64)
    if types == {int} and 0 <= min(levels) <= max(levels) < 2**64:
        return np.array(levels, np.uint64)
    if all_are(datetime.date, np.datetime64):
        return np.array(list(map(labels.instant, levels)))
    if all_are(datetime.timedelta, np.timedelta64):
        return np.array(list(map(labels.duration, levels)))
    if all_are(numbers.Real, decimal.Decimal):
        return np.array(levels, float)
    return np.fromiter(levels, object, len(levels))


def type_of(column: Columns, is_ordered: bool) -> ColumnType:
    """From some rows of one column. If its categories are ordered, they must all be there."""
    (cells,) = column.cells
    zone = column.zones.get(0)
    values = level_values(cells.levels) if isinstance(cells, Labels) else cells
    kind = values.dtype.name if values.dtype.name in ("bool", "float16", "float32") else ""
    if not isinstance(cells, Labels):
        return ColumnType(kind, zone=zone)
    is_text = values.dtype == object
    is_sorted = cells.levels == labels.in_order(cells.levels)
    # Ascending numbers and times compare by value, so also with what lies between them.
    if is_ordered and (is_text or not is_sorted):
        return ColumnType(kind, True, tuple(cells.levels), zone)
    if cells.declared and is_text and not is_sorted:
        return ColumnType("unordered", True)
    return ColumnType(kind, True, zone=zone)
