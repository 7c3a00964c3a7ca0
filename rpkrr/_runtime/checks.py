"""Validators of scalar arguments. Each error names the argument and what was given."""

import math
import numbers
import reprlib
from collections.abc import Collection, Hashable

import numpy as np


def choice(name: str, value: object, allowed: Collection[str], other: str = "") -> str:
    """Return one of the allowed strings; `other` describes any further accepted forms."""
    if isinstance(value, str) and value in allowed:
        return value
    listed = ", ".join(f'"{item}"' for item in allowed) + (f", or {other}" if other else "")
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {listed}; got {reprlib.repr(value)}")


def integer(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {reprlib.repr(value)}")
    if not least <= int(value) <= most:
        bounds = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {bounds}; got {value}")
    return int(value)


def real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number; got {reprlib.repr(value)}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive; got {value}")
    return number


def not_negative(name: str, value: object) -> float:
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} must be 0 or more; got {value}")
    return number


def penalty(value: object, rules: Collection[str]) -> float | str:
    """Return lam: a positive number, or the name of a rule."""
    if isinstance(value, numbers.Real):
        return positive("lam", value)
    return choice("lam", value, rules, "a positive number")


def fraction(name: str, value: object) -> float:
    number = real(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value}")
    return number


def label(name: str, value: object) -> Hashable:
    if not isinstance(value, Hashable):
        raise TypeError(
            f"{name} must be a column, or a dict from one to its values; got {reprlib.repr(value)}"
        )
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {reprlib.repr(value)}")
    return bool(value)


def seed(rng: object) -> None:
    """For a call that draws nothing, but should still refuse what could not be a seed."""
    if not (type(rng) is int and rng >= 0):
        generator(rng)


def generator(rng: object) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"rng must be something numpy.random.default_rng accepts: {error}") from None
