"""NumPy's functions on numbers of any type, without its overflows.

An operand is a Python number or an array of booleans, floats or int64. Integers that int64 cannot
hold are an array of Python's own, with NaN where they are not defined.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from rpkrr._runtime.types import Array

Function: TypeAlias = Callable[..., Any]

#: These give whole numbers from whole numbers.
_KEEP_WHOLE = {
    *(np.add, np.subtract, np.multiply, np.floor_divide, np.mod, np.power, np.negative),
    *(np.positive, np.abs, np.minimum, np.maximum, np.clip, np.where),
}
BITWISE = {np.bitwise_and, np.bitwise_or, np.invert}
#: A result whose float is below this fits int64, with room for the float's rounding.
_FITS_INT64 = 0.999 * 2.0**63


def _kind(operand: Any) -> str:
    return np.asarray(operand).dtype.kind


def _floats(operand: Any) -> Array:
    return np.asarray(operand, float)


def _all_finite(operands: Sequence[Any]) -> Array:
    return functools.reduce(np.logical_and, (np.isfinite(_floats(one)) for one in operands))


def _on_integers(function: Function, operands: Sequence[Any], in_step: bool) -> Array:
    rough = function(*map(_floats, operands))
    if function is np.power and np.any(_floats(operands[1]) < 0):
        return rough
    are_short = all(_kind(one) in "bi" for one in operands)
    if are_short and np.all(np.abs(rough) < _FITS_INT64):
        return function(*(np.asarray(one, np.int64) for one in operands))
    if are_short and not in_step and np.ndim(rough):  # Python's integers are slow for a column.
        return rough
    defined = _all_finite([rough, *operands])
    exact = np.array(rough, object)
    held = (np.broadcast_to(np.asarray(one, object), exact.shape)[defined] for one in operands)
    exact[defined] = function(*held)
    return exact


def on_bits(function: Function, operands: Sequence[Any]) -> Any:
    """&, | and ~ are logical on booleans, and otherwise act on the bits of the nearest integers."""
    if all(_kind(one) == "b" for one in operands):
        return function(*operands)
    defined = _all_finite(operands)
    held = [np.where(defined, one, 0) for one in operands]
    found = function(*(np.rint(one).astype(np.int64) if _kind(one) == "f" else one for one in held))
    return found if np.all(defined) else np.where(defined, np.asarray(found, object), np.nan)


def applied(function: Function, operands: Sequence[Any], in_step: bool) -> Any:
    """The function's value. Booleans count as 0 and 1.

    A step, such as a comparison or a remainder, turns a rounding error into a whole unit. So what
    is `in_step` is worked out as pandas would: integers exactly, and floats in their own precision.
    """
    are_whole = all(_kind(one) != "f" for one in operands)
    if are_whole and function in (np.floor, np.ceil):
        return _on_integers(np.positive, operands, in_step)
    if are_whole and function in _KEEP_WHOLE:
        return _on_integers(function, operands, in_step)
    if not in_step or are_whole:
        return function(*map(_floats, operands))
    # NumPy gives a Python float the precision of the column that it meets.
    precision = np.result_type(*(one for one in operands if _kind(one) == "f"))
    return function(*(_in_precision(one, precision) for one in operands))


def _in_precision(operand: Any, precision: np.dtype[Any]) -> Any:
    if not np.ndim(operand):
        return float(operand)
    if _kind(operand) == "b":
        return operand.astype(precision)
    return operand if _kind(operand) == "f" else _floats(operand)
