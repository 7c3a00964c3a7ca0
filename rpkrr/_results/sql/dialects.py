"""How each dialect writes names, values and a few functions, and arithmetic on their text.

A `Value` is a number, or the text of an expression that can stand beside any operator. Numbers are
worked out here, so that a term is as short as it can be.
"""

import datetime
import decimal
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rpkrr._input import labels

try:
    from sqlglot import exp
except ImportError as error:
    raise ImportError("to_sql needs sqlglot, from rpkrr's `sql` extra") from error

Value: TypeAlias = float | str
#: A sum of more terms is bracketed in halves, since parsers limit an expression's depth.
_LONGEST_SUM = 16


class UnwritableError(Exception):
    """Why something has no SQL. The message follows the name of its term."""


def text(value: Value) -> str:
    """With an exponent, so that DuckDB reads a float and not a decimal."""
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        raise UnwritableError("holds a number that is not finite")
    digits = repr(float(value))
    digits += "e0" * ("e" not in digits)
    return f"({digits})" if digits.startswith("-") else digits


def _longest_first(values: Iterable[Value]) -> list[str]:
    """The expressions. Brackets on the left take least of SQLite's short parser stack."""
    return sorted((one for one in values if isinstance(one, str)), key=len, reverse=True)


def total(values: Iterable[Value]) -> Value:
    every = list(values)
    constant = math.fsum(one for one in every if not isinstance(one, str))
    terms = _longest_first(every)
    if not terms:
        return constant
    terms += [text(constant)] * bool(constant)
    if len(terms) > _LONGEST_SUM:
        terms = [text(total(half)) for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :])]
    return f"({' + '.join(terms)})" if terms[1:] else terms[0]


def product(*values: Value) -> Value:
    constant = math.prod((one for one in values if not isinstance(one, str)), start=1.0)
    factors = _longest_first(values)
    if not (factors and constant):
        return constant
    factors += [text(constant)] * bool(constant != 1)
    return f"({' * '.join(factors)})" if factors[1:] else factors[0]


def polynomial(coefficients: Sequence[Value], x: Value) -> Value:
    """By Horner's rule. They are in ascending order."""
    found = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        found = total([coefficient, product(x, found)])
    return found


def first_of(branches: Sequence[tuple[str, Value]], otherwise: Value | None = None) -> Value:
    """The value of the first condition that holds; else NULL, unless there is an `otherwise`."""
    if otherwise is not None and all(value == otherwise for _, value in branches):
        return otherwise
    whens = " ".join(f"WHEN {condition} THEN {text(value)}" for condition, value in branches)
    return f"CASE {whens}{'' if otherwise is None else f' ELSE {text(otherwise)}'} END"


@dataclass(frozen=True)
class Dialect:
    name: str

    def column(self, name: str) -> str:
        """SQLite would take a missing column in double quotes for text, so it gets backticks."""
        quoting = "mysql" if self.name == "sqlite" else self.name
        return exp.to_identifier(self._without_nul(name), quoted=True).sql(quoting)

    @staticmethod
    def _without_nul(value: str) -> str:
        if "\0" in value:
            raise UnwritableError(f"has {value!r}, and SQL's text cannot hold that zero byte")
        return value

    def string(self, value: str) -> str:
        return exp.Literal.string(self._without_nul(value)).sql(self.name)

    def as_float(self, value: str) -> str:
        return f"CAST({value} AS {'DOUBLE PRECISION' if self.name == 'postgres' else 'DOUBLE'})"

    def flag_as_float(self, column: str) -> str:
        """For a column that may be of booleans, which PostgreSQL does not cast to floats."""
        if self.name != "postgres":
            return self.as_float(column)
        words = f"CAST({column} AS TEXT)"
        return self.as_float(
            f"CASE {words} WHEN 'true' THEN '1' WHEN 'false' THEN '0' ELSE {words} END"
        )

    def seconds(self, column: str, origin: int = 0) -> str:
        """Of a time since the origin, in UTC if it has no zone. SQLite's times are ISO text."""
        if self.name == "duckdb":
            return f"(CAST(EPOCH_US({column}) - ({origin * 10**6}) AS DOUBLE) / 1e6)"
        if self.name == "postgres":
            return self.as_float(f"EXTRACT(EPOCH FROM {column}) - ({origin})")
        fraction = f"STRFTIME('%f', {column}) - STRFTIME('%S', {column})"
        return f"(STRFTIME('%s', {column}) - ({origin}) + ({fraction}))"

    def duration(self, column: str) -> str:
        if self.name == "sqlite":
            raise UnwritableError("is of durations, for which SQLite has no type")
        return f"EPOCH({column})" if self.name == "duckdb" else self.seconds(column)

    def extreme(self, greatest: bool, values: Sequence[Value]) -> str:
        names = ("MIN", "MAX") if self.name == "sqlite" else ("LEAST", "GREATEST")
        return f"{names[greatest]}({', '.join(map(text, values))})"

    def _keys(self, column: str, levels: Sequence[Any]) -> tuple[str, list[str]]:
        """What to compare, and each level as a value to compare it with."""
        types = set(map(type, levels))
        if types == {str}:
            return f"CAST({column} AS TEXT)", list(map(self.string, levels))
        if types == {int}:
            return column, [f"({level})" for level in levels]
        if types <= {bool, int, float, decimal.Decimal}:
            as_float = self.flag_as_float if bool in types else self.as_float
            return as_float(column), [text(float(level)) for level in levels]
        if all(issubclass(one, datetime.date | np.datetime64) for one in types):
            instants = np.array([labels.instant(level) for level in levels], "M8[us]")
            seconds = (instants - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            return self.seconds(column), list(map(text, seconds.tolist()))
        kinds = " and ".join(sorted(one.__name__ for one in types))
        raise UnwritableError(f"has labels of the type {kinds}, which SQL cannot compare")

    def lookup(
        self,
        columns: Sequence[str],
        levels: Sequence[Any],
        values: Sequence[Value],
        otherwise: Value | None = None,
    ) -> str:
        """Each level's value; else NULL, or `otherwise`. A level of several columns is a tuple."""
        if columns[1:]:
            cells: dict[Any, list[int]] = {}
            for place, level in enumerate(levels):
                cells.setdefault(level[0], []).append(place)
            inner = [
                self.lookup(
                    columns[1:],
                    [levels[j][1:] if columns[2:] else levels[j][1] for j in places],
                    [values[j] for j in places],
                    otherwise,
                )
                for places in cells.values()
            ]
            return self.lookup(columns[:1], list(cells), inner, otherwise)
        subject, keys = self._keys(columns[0], levels)
        whens = (f"WHEN {key} THEN {text(value)}" for key, value in zip(keys, values, strict=True))
        last = "" if otherwise is None else f" ELSE {text(otherwise)}"
        return f"CASE {subject} {' '.join(whens)}{last} END"
