"""Errors that say which argument's data are at fault, so that callers need not read their text.

`screen` turns those about x into a note on the column, and raises every other error.
"""

from typing import Any


class DataError(Exception):
    """The contents of one argument rule out the analysis, though the call itself is sound."""

    def __init__(self, argument: str, message: str) -> None:
        super().__init__(message)
        self.argument = argument

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.argument, str(self))


class DataValueError(DataError, ValueError):
    """The values cannot be used: x is constant, say, or leaves nothing to test."""


class UninformativeError(DataValueError):
    """The null model holds all of x, or all of y, so that the data cannot speak against it."""


class UnknownValueError(DataValueError):
    """A row that is to be predicted has a gap, or a level that the fit never saw."""


class DataTypeError(DataError, TypeError):
    """The type cannot be used: complex numbers, say, or numbers left as text."""


def earlier_release(what: str) -> ValueError:
    return ValueError(
        f"this fit was stored by an earlier release, which kept no {what}; fit it again"
    )


def in_row(place: int) -> str:
    return f"in row {place:,} (counting from 0)"
