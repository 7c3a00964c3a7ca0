"""Columns of labels: an integer code for each row, and the distinct values that they stand for."""

import datetime
import decimal
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._runtime.types import Array

MISSING = -1


@dataclass(frozen=True)
class Labels:
    """Row i holds levels[codes[i]], unless its code is MISSING.

    The levels are distinct plain values, and need not all occur. `categorical` says that the
    column's type makes them labels, and `declared` that it also gives their order.
    """

    codes: Array
    levels: list[Any]
    categorical: bool = False
    declared: bool = False


def is_missing(item: Any) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(item, decimal.Decimal):
        return item.is_nan()
    has_nan = float | np.floating | np.datetime64 | np.timedelta64
    return isinstance(item, has_nan) and bool(item != item)


def _plain_time(time: np.datetime64 | np.timedelta64) -> Any:
    """NumPy's hash of a time may depend on its unit, so use Python's types where they are exact."""
    unit = "M8[{}]" if isinstance(time, np.datetime64) else "m8[{}]"
    microseconds = time.astype(unit.format("us"))
    if microseconds != time:
        return time.astype(unit.format("ns"))
    days = time.astype(unit.format("D"))
    return (days if days == time else microseconds).item()


def instant(time: Any) -> np.datetime64:
    """A date, or a time of any zone, in UTC."""
    if hasattr(time, "to_datetime64"):
        return time.to_datetime64()
    if getattr(time, "tzinfo", None) is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(time)


def duration(time: Any) -> np.timedelta64:
    """A length of time, or a time of day since midnight."""
    if isinstance(time, datetime.time):
        time = datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min
    return time.to_timedelta64() if hasattr(time, "to_timedelta64") else np.timedelta64(time)


def plain(label: Any) -> Any:
    """The label in a type that compares by value and unpickles without pandas; None if missing.

    A time has one such form, whichever library, unit or zone it came in.
    """
    if is_missing(label):
        return None
    if isinstance(label, datetime.date | np.datetime64):
        return _plain_time(instant(label))
    if isinstance(label, datetime.timedelta | datetime.time | np.timedelta64):
        return _plain_time(duration(label))
    if isinstance(label, np.generic):
        return label.item()
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return str(label) if type(label).__module__.startswith("pandas") else label


def all_plain(levels: Iterable[Any]) -> bool:
    """A quick test that spares a million levels of the usual types a call of `plain` each."""
    return set(map(type, levels)) <= {str, int, bool, bytes}


def _number(items: list[Any], levels: Iterable[Any]) -> Array:
    """Each item's position among the levels; None is MISSING."""
    position = {level: i for i, level in enumerate(levels)} | {None: MISSING}
    return np.fromiter(map(position.__getitem__, items), np.intp, len(items))


def normalised(labels: Labels) -> Labels:
    """Make levels plain, merge those of equal value, and drop those that are missing."""
    values = labels.levels if all_plain(labels.levels) else list(map(plain, labels.levels))
    levels = [level for level in dict.fromkeys(values) if level is not None]
    codes = labels.codes
    if len(levels) < len(values):
        codes = np.append(_number(values, levels), MISSING)[codes]
    return Labels(codes, levels, labels.categorical, labels.declared)


def _has_zone(item: Any) -> bool:
    if isinstance(item, tuple):
        return any(map(_has_zone, item))
    return isinstance(item, datetime.datetime) and item.tzinfo not in (None, datetime.UTC)


def _in_utc(item: Any) -> Any:
    if not _has_zone(item):
        return item
    return tuple(map(_in_utc, item)) if isinstance(item, tuple) else item.astimezone(datetime.UTC)


def from_objects(items: list[Any]) -> Labels:
    """Encode Python objects. One that cannot be hashed raises TypeError."""
    levels = [level for level in dict.fromkeys(items) if level is not None]
    if not all_plain(levels) and any(map(_has_zone, levels)):
        # Python compares times of one zone by the clock, which shows an hour twice each autumn.
        items = list(map(_in_utc, items))
        levels = [level for level in dict.fromkeys(items) if level is not None]
    return normalised(Labels(_number(items, levels), levels))


def from_array(column: Array) -> Labels:
    """Encode a NumPy column of numbers or times, which may be masked."""
    values = np.ma.getdata(column)
    whole = values.dtype.kind in "iu"
    if whole and len(values) and 0 <= values.min() <= values.max() < 4 * len(values):
        # Counting is faster than sorting.
        places = values.astype(np.intp, copy=False)
        held = np.bincount(places) > 0
        levels, codes = np.flatnonzero(held), (np.cumsum(held) - 1).take(places)
    else:
        levels, codes = np.unique(values, return_inverse=True)
    if np.ma.is_masked(column):
        codes[np.ma.getmaskarray(column)] = MISSING
    found = Labels(codes, list(levels) if levels.dtype.kind in "Mm" else levels.tolist())
    return found if whole else normalised(found)


def in_order(levels: list[Any]) -> list[Any]:
    """Sort levels that have no declared order: numbers by value, then the rest by their text."""
    if set(map(type, levels)) in ({str}, {int}):
        return sorted(levels)
    return sorted(levels, key=lambda v: (0, v) if isinstance(v, numbers.Real) else (1, str(v)))


def is_single(value: Any) -> bool:
    """Whether it is one value, and not one for each row."""
    return isinstance(value, str | bytes) or not hasattr(value, "__len__")
