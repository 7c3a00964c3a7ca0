"""Find the type that a NumPy column really has, when it holds Python objects or text."""

import datetime
import decimal
import numbers
import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rpkrr._input import labels, times
from rpkrr._input.labels import Labels
from rpkrr._runtime.errors import DataTypeError, DataValueError
from rpkrr._runtime.types import Array

#: A column of labels, or a matrix of numbers or times, perhaps masked, of any number of columns.
Cells: TypeAlias = Array | Labels


@dataclass(frozen=True)
class ColumnReading:
    """Which column is being read, and how.

    `where` names it in errors. With `as_labels` its values will only be compared, so they are
    not converted in any way that could make two of them equal.
    """

    argument: str
    where: str
    as_labels: bool = False

    def refusal(self, reason: str) -> DataTypeError:
        return DataTypeError(self.argument, f"{self.where} {reason}")


NESTED = "holds nested values, such as lists, in its cells"
COMPLEX = "is complex; give its real part or its modulus"
CALENDAR = "holds calendar intervals, which have no fixed length; convert them to days"


def with_gaps(values: Array, missing: Array) -> Array:
    """One column as a matrix, masked if it needs to be."""
    return (np.ma.masked_array(values, missing) if missing.any() else values)[:, None]


def _typed(present: list[Any], column: ColumnReading) -> Array | None:
    """The objects as numbers or times, or None if they are neither."""
    types = set(map(type, present))
    pandas = sys.modules.get("pandas")

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if not types:
        return np.empty(0)
    if all_are(datetime.date, np.datetime64, pandas.Period if pandas else ()):
        return np.array([labels.instant(getattr(item, "start_time", item)) for item in present])
    if all_are(datetime.timedelta, np.timedelta64, datetime.time):
        return np.array(list(map(labels.duration, present)))
    if pandas and all_are(pandas.DateOffset):
        raise column.refusal(CALENDAR)
    if np.timedelta64 in types:  # NumPy counts it among the integers.
        return None
    if all_are(bool, np.bool_):
        return np.array(present, bool)
    if all_are(numbers.Integral):
        low, high = int(min(present)), int(max(present))
        for dtype in np.int64, np.uint64:
            if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
                return np.array(present, dtype)
    if all_are(numbers.Real, decimal.Decimal, np.bool_):
        try:
            return np.array(present, np.float64)
        except OverflowError:
            message = f"{column.where} holds an integer too large for a float"
            raise DataValueError(column.argument, message) from None
    if all_are(numbers.Complex):
        raise column.refusal(COMPLEX)
    return None


def from_objects(items: list[Any], column: ColumnReading) -> Cells:
    """Read a list by all of its values, so that gaps at its start do not hide its type."""
    types, arrow = set(map(type, items)), sys.modules.get("pyarrow")
    if arrow and any(issubclass(found, arrow.Scalar) for found in types):
        items = [item.as_py() if isinstance(item, arrow.Scalar) else item for item in items]
        types = set(map(type, items))
    if not column.as_labels and str not in types:
        missing = np.fromiter(map(labels.is_missing, items), bool, len(items))
        present = _typed(
            [item for item, gap in zip(items, missing, strict=True) if not gap], column
        )
        if present is not None:
            values = np.zeros(len(items), present.dtype)
            values[~missing] = present
            return from_array(with_gaps(values, missing), column)
    try:
        return labels.from_objects(items)
    except TypeError:
        raise column.refusal(NESTED) from None


def holds_times(cells: Cells) -> bool:
    if isinstance(cells, Labels):
        return bool(cells.levels) and isinstance(cells.levels[0], datetime.date | np.datetime64)
    return cells.dtype.kind == "M"


def zone_of(items: list[Any], column: ColumnReading) -> str:
    """The time zone of some times that are Python objects."""
    items = [item.as_py() if hasattr(item, "as_py") else item for item in items]
    clocks = (getattr(item, "tzinfo", None) for item in items if not labels.is_missing(item))
    zones = set(map(times.zone_name, clocks))
    if len(zones) == 1:
        return zones.pop()
    if times.NO_ZONE in zones and not column.as_labels:
        raise column.refusal("holds times with a time zone and times without; give them all one")
    return times.UNNAMED


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether the type holds real numbers or times."""
    return dtype.kind in "biufMm"


def from_array(matrix: Array, column: ColumnReading) -> Cells:
    """Read a matrix of numbers or times as it is, or else its single column by its values."""
    kind = matrix.dtype.kind
    if kind in "biuf":
        return matrix
    if kind == "m" and np.datetime_data(matrix.dtype)[0] in ("Y", "M"):
        raise column.refusal(CALENDAR)
    if kind == "c":
        raise column.refusal(COMPLEX)
    if kind == "V":
        raise column.refusal("is a structured array; pick its fields or make a dataframe")
    return matrix if is_numeric(matrix.dtype) else from_objects(matrix[:, 0].tolist(), column)
