"""How each column of an argument becomes float64, the same way at fit and at prediction."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from rpkrr._input import expressions, labels, objects, text, times
from rpkrr._input.column_types import ColumnType, level_values
from rpkrr._input.columns import Columns, where
from rpkrr._input.labels import Labels
from rpkrr._input.recipes import Computed, Recipe
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.errors import DataTypeError, DataValueError
from rpkrr._runtime.types import Array

#: Levels of one column. Each is a Python object, and has a row in some of the sums.
MAX_LEVELS = 1_000_000
#: Integers beyond this lose an origin, since float64 holds them exactly only up to 2⁵³.
LARGE_INTEGER = 2**52


@dataclass(frozen=True)
class Code:
    """One column's kind: number, datetime, timedelta, text, category, or empty.

    Times are read in seconds. `origin` is subtracted first, in integers, because float64
    cannot tell neighbouring timestamps near 1e18 apart. Labels become positions in `levels`,
    of which the first is the baseline. `zone` is that of times, also as labels; see `times`.
    Formats before 4 did not keep it.
    """

    kind: str
    origin: int = 0
    levels: Sequence[Any] = field(default=(), hash=False)
    zone: str | None = None

    __getstate__ = without_caches

    @cached_property
    def labelled(self) -> bool:
        return self.kind in ("text", "category")

    @cached_property
    def positions(self) -> dict[Any, int]:
        """Each level's position. Those of a stored fit may not be plain yet."""
        levels = self.levels if labels.all_plain(self.levels) else map(labels.plain, self.levels)
        return dict(zip(levels, itertools.count()))

    def times(self, seconds: Array) -> Array:
        """The times, in UTC, or the durations that these values stand for."""
        lengths = np.rint(seconds * 1e6).astype("m8[us]")
        return lengths + np.datetime64(self.origin, "s") if self.kind == "datetime" else lengths


_NUMBER = Code("number")


@dataclass(frozen=True)
class Encoding:
    """The columns of one argument. `alias` is the caller's name for it, if that is another.

    A formula makes them by its `recipe`. If it is `forgiving`, a new level is read as a gap.
    """

    argument: str
    codes: tuple[Code, ...]
    names: tuple[str, ...] | None
    flat: bool
    alias: str | None = None
    recipe: Recipe | None = None
    forgiving: bool = False

    __getstate__ = without_caches

    @cached_property
    def name(self) -> str:
        """The argument's name in messages."""
        return self.alias or self.argument

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each column, for results and plots."""
        if self.names:
            return self.names
        if self.flat:
            return (self.name,)
        return tuple(f"{self.name}[{j}]" for j in range(len(self.codes)))

    @cached_property
    def own_labels(self) -> tuple[str, ...]:
        """Those of the caller's own columns."""
        return self.labels[: self.recipe.kept or None] if self.recipe else self.labels

    def sources(self, columns: Sequence[int]) -> tuple[int, ...]:
        """The caller's own columns from which these are made."""
        if not (self.recipe and self.recipe.kept):
            return tuple(columns)
        each = [(j,) for j in range(self.recipe.kept)] + [
            one.columns for one in self.recipe.derived
        ]
        return tuple(dict.fromkeys(source for j in columns for source in each[j]))

    def _as_given(self, j: int, values: Array, own: ColumnType) -> expressions.Column:
        """The caller's column j, from the values that it is read as."""
        code = self.codes[j]
        if code.labelled:
            levels = level_values(code.levels)
            return expressions.Column(self.labels[j], own, levels, values.astype(np.intp))
        if code.kind != "number":
            values = code.times(values)
        elif code.origin:
            values = np.array([code.origin + round(value) for value in values.tolist()], object)
        return expressions.Column(self.labels[j], own, values)

    def derive(self, values: Array) -> None:
        """Fill in the derived columns of x from the caller's own."""
        for j, one in enumerate(self.recipe.derived if self.recipe else (), len(self.own_labels)):
            columns = [
                self._as_given(k, values[:, k], one.type_of(place))
                for place, k in enumerate(one.columns)
            ]
            values[:, j] = expressions.evaluate(one.code or "", columns, on_grid=True)

    def is_open(self, j: int) -> bool:
        """Whether column j may have a new level, whose position is then one past the last."""
        return self.recipe is not None and not self.recipe.kept and self.recipe.derived[j].open

    @property
    def origins(self) -> Array:
        return np.array([code.origin for code in self.codes], float)

    @cached_property
    def labelled(self) -> list[int]:
        """The columns that hold labels."""
        return [j for j, code in enumerate(self.codes) if code.labelled]

    @cached_property
    def are_plain_numbers(self) -> bool:
        return self.codes.count(_NUMBER) == len(self.codes)

    def where(self, j: int) -> str:
        """Name column j in an error."""
        return where(self.name, self.names, self.flat, j)


@dataclass(frozen=True)
class Description:
    """An argument, or one partition of it. The columns in `declared` give their levels' order."""

    encoding: Encoding
    length: int
    declared: frozenset[int]


def _first_value(column: Array) -> Any:
    step = 1024  # It is nearly always among the first few.
    for start in range(0, len(column), step):
        values = np.ma.compressed(column[start : start + step])
        values = values[values == values]
        if len(values):
            return values[0]
    return None


@lru_cache(maxsize=256)
def _of_numbers(
    argument: str, count: int, names: tuple[str, ...] | None, flat: bool, alias: str | None
) -> Encoding:
    """Plain numbers are the usual case, so calls share what their encoding has worked out."""
    return Encoding(argument, (_NUMBER,) * count, names, flat, alias)


def _describe_column(column: Array, zone: str) -> Code:
    first = _first_value(column)
    if first is None:
        return Code("empty")
    if column.dtype.kind == "M":
        return Code("datetime", int(np.datetime64(first, "s").astype(np.int64)), zone=zone)
    if column.dtype.kind == "m":
        return Code("timedelta")
    large = column.dtype.kind in "iu" and abs(int(first)) > LARGE_INTEGER
    return Code("number", int(first)) if large else _NUMBER


def describe(columns: Columns, argument: str, alias: str | None) -> Description:
    codes = [_NUMBER] * columns.sparse.shape[1] if columns.sparse else []
    declared = set()
    for j, cells in enumerate(columns.cells):
        zone = columns.zones.get(j, times.NO_ZONE)
        if argument == "groups":  # Read as keys, whatever their type: see `groups`.
            codes += [_NUMBER] * (1 if isinstance(cells, Labels) else cells.shape[1])
        elif isinstance(cells, Computed):
            codes.append(_NUMBER)
        elif type(cells) is np.ndarray and cells.dtype.kind == "f" and len(cells):
            for column, is_missing in zip(cells.T, np.isnan(cells[0]).tolist(), strict=True):
                codes.append(_describe_column(column, zone) if is_missing else _NUMBER)
        elif not isinstance(cells, Labels):
            codes += [_describe_column(column, zone) for column in cells.T]
        elif not cells.levels:
            codes.append(Code("empty"))
        else:
            if cells.declared:
                declared.add(len(codes))
            kind = "category" if cells.categorical else "text"
            codes.append(Code(kind, 0, cells.levels, zone if objects.holds_times(cells) else None))
    if argument == "groups" and len(codes) > 1:  # One more, for the cells of the two.
        codes.append(_NUMBER)
    if codes.count(_NUMBER) == len(codes):
        encoding = _of_numbers(argument, len(codes), columns.names, columns.flat, alias)
    else:
        encoding = Encoding(argument, tuple(codes), columns.names, columns.flat, alias)
    return Description(encoding, columns.length, frozenset(declared))


def require_few_levels(count: int, encoding: Encoding, j: int) -> None:
    if count > MAX_LEVELS:
        raise DataValueError(
            encoding.argument,
            f"{encoding.where(j)} has more categories than the limit of {MAX_LEVELS:,}; merge "
            "the rare ones",
        )


def _check_labels(code: Code, encoding: Encoding, j: int, categorical: Sequence[str]) -> None:
    allowed = encoding.argument in categorical
    if code.kind == "text" and (held := text.as_numbers(code.levels)):
        dates = text.as_dates(code.levels)  # Those with dots look like numbers too.
        hint = ", or to a categorical type if they are labels" if allowed else ""
        advice = f"convert it to {'dates' if dates else 'numbers'}{hint}"
        message = f"{encoding.where(j)} holds {dates or held}; {advice}"
        raise DataTypeError(encoding.argument, message)
    if not allowed:
        kind = "categories" if code.kind == "category" else "text or other objects"
        held = text.as_dates(code.levels) or f"{kind}, such as {code.levels[0]!r}"
        message = f"{encoding.where(j)} holds {held}, not numbers; convert it to numbers"
        raise DataTypeError(encoding.argument, message)


def _settle_column(parts: Sequence[Description], j: int) -> Code:
    """Column j's code, from those of its partitions."""
    encoding = parts[0].encoding
    found = [part.encoding.codes[j] for part in parts if part.encoding.codes[j].kind != "empty"]
    if not found:
        return _NUMBER
    kinds = sorted({code.kind for code in found})
    if len(kinds) > 1 and kinds != ["category", "text"]:
        raise DataTypeError(
            encoding.argument,
            f"{encoding.where(j)} holds {kinds[0]} values in some partitions and {kinds[1]} "
            "values in others; convert it to one type",
        )
    if not found[0].labelled:
        return found[0]
    levels = list(found[0].levels)
    if any(code.levels != levels for code in found[1:]):
        # In the order of their first appearance, as pandas joins categoricals.
        levels = list(dict.fromkeys(itertools.chain.from_iterable(code.levels for code in found)))
    declared = "text" not in kinds and any(j in part.declared for part in parts)
    return Code(kinds[-1], 0, levels if declared else labels.in_order(levels), found[0].zone)


def _require_same_columns(given: Encoding, expected: Encoding, other: str) -> None:
    if len(given.codes) != len(expected.codes):
        difference = f"{len(given.codes)} columns, but {other} has {len(expected.codes)}"
    elif given.names and expected.names and given.names != expected.names:
        difference = f"columns {list(given.names)}, but {other} has {list(expected.names)}"
    else:
        return
    raise DataValueError(given.argument, f"{given.name} has {difference}")


def settle(parts: Sequence[Description], shiftable: bool, categorical: Sequence[str]) -> Encoding:
    """Merge the partitions' descriptions, and refuse what the argument cannot hold.

    An origin is kept only if `shiftable`: if the model can absorb it. Labels are allowed only
    in the arguments that `categorical` lists.
    """
    encoding = parts[0].encoding
    if len(parts) == 1 and encoding.are_plain_numbers:
        return encoding
    for part in parts[1:]:
        _require_same_columns(part.encoding, encoding, "its first partition")
    codes = []
    for j in range(len(encoding.codes)):
        code = _settle_column(parts, j)
        if code.labelled:
            _check_labels(code, encoding, j, categorical)
        codes.append(code if shiftable or not code.origin else replace(code, origin=0))
    return replace(encoding, codes=tuple(codes))


def _require_same_clock(new: Code, old: Code, given: Encoding, j: int) -> None:
    """Beside times with a zone, one without could be local or in UTC, unless those are the same."""
    if new.zone == times.NO_ZONE and old.zone not in (None, times.NO_ZONE, "UTC"):
        zone = "" if old.zone == times.UNNAMED else f" ({old.zone})"
        problem = f"without a time zone, but the fit's had one{zone}; give them their zone"
    elif new.zone and old.zone == times.NO_ZONE:
        problem = "with a time zone, but the fit's had none; drop the zone"
    else:
        return
    raise DataTypeError(given.argument, f"{given.where(j)} holds times {problem}")


def match(given: Encoding, fitted: Encoding) -> None:
    """Refuse to predict on columns other than those that were fitted."""
    given = replace(given, alias=given.alias or fitted.alias)
    _require_same_columns(given, fitted, "the fit")
    for j, (new, old) in enumerate(zip(given.codes, fitted.codes, strict=True)):
        if not old.labelled and new.kind not in (old.kind, "empty"):
            message = f"{given.where(j)} holds {new.kind} values, but the fit {old.kind}s"
            raise DataTypeError(given.argument, message)
        _require_same_clock(new, old, given, j)
