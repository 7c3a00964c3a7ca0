"""Single values as plain data: numbers, arrays, and labels of any type.

A tuple is a list. What JSON lacks is {"type": …, "value": …}. Migrations write these too, so a type
may be added here, but none may change.
"""

import datetime
import decimal
import fractions
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_AS_THEY_ARE = {type(None), bool, int, float, str}


def _numpy_time(time: np.datetime64 | np.timedelta64) -> list[Any]:
    return [int(time.astype(np.int64)), time.dtype.name]


def _from_numpy_time(value: list[Any]) -> Any:
    return np.int64(value[0]).astype(value[1])


def _fraction(text: str) -> fractions.Fraction:
    """Of two whole numbers, since an exponent could ask for a number too large to make."""
    numerator, _, denominator = text.partition("/")
    return fractions.Fraction(int(numerator), int(denominator or 1))


def _objects(array: Any) -> dict[str, Any]:
    """An array of objects, such as names, which may be repeated for thousands of responses."""
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(item, len(places)) for item in array.flat], np.int32)
    return {"distinct": plain_list(list(places)), "codes": codes.reshape(array.shape)}


def _from_objects(value: dict[str, Any]) -> Any:
    return np.fromiter(map(original, value["distinct"]), object)[value["codes"]]


#: For each class: the name of its type, how to write its value, and how to read that.
_TYPES: dict[type, tuple[str, Callable[[Any], Any], Callable[[Any], Any]]] = {
    bytes: ("bytes", bytes.hex, bytes.fromhex),
    complex: ("complex", repr, complex),
    decimal.Decimal: ("decimal", str, decimal.Decimal),
    fractions.Fraction: ("fraction", str, _fraction),
    uuid.UUID: ("uuid", str, uuid.UUID),
    datetime.date: ("date", str, datetime.date.fromisoformat),
    datetime.time: ("time", str, datetime.time.fromisoformat),
    datetime.datetime: ("datetime", str, datetime.datetime.fromisoformat),
    datetime.timedelta: (
        "timedelta",
        lambda length: [length.days, length.seconds, length.microseconds],
        lambda value: datetime.timedelta(*value),
    ),
    np.datetime64: ("datetime64", _numpy_time, _from_numpy_time),
    np.timedelta64: ("timedelta64", _numpy_time, _from_numpy_time),
    np.ndarray: ("array of objects", _objects, _from_objects),
}
_READERS = {name: read for name, _, read in _TYPES.values()}


def plain(value: Any) -> Any:
    if isinstance(value, np.generic) and type(value) not in _TYPES:
        value = value.item()
    if type(value) in _AS_THEY_ARE:
        return value
    if type(value) is tuple:
        return plain_list(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.asarray(value)
    if type(value) not in _TYPES:
        return {"type": "object", "value": value}
    name, write, _ = _TYPES[type(value)]
    return {"type": name, "value": write(value)}


def original(value: Any) -> Any:
    """Undo `plain`."""
    if type(value) is list:
        return tuple(original_list(value))
    if type(value) is not dict:
        return value
    if value["type"] == "object":
        return value["value"]
    return _READERS[value["type"]](value["value"])


def _mapped(convert: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """This spares a million levels of the usual types a call each."""
    return list(items if set(map(type, items)) <= _AS_THEY_ARE else map(convert, items))


def plain_list(items: Sequence[Any]) -> list[Any]:
    return _mapped(plain, items)


def original_list(items: Sequence[Any]) -> list[Any]:
    return _mapped(original, items)
