"""A formula's transform as SQL, with the meaning that `_input/expressions.py` gives it.

Where a transform is not defined, as the logarithm is not at 0, it is NULL.
"""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._input import expressions, labels, times
from rpkrr._input.column_types import ColumnType, level_values
from rpkrr._results.sql.dialects import Dialect, UnwritableError, Value, product, text, total

_COMPARISONS = {
    ast.Eq: "=",
    ast.NotEq: "<>",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}


def _where(condition: str, value: str) -> str:
    return f"CASE WHEN {condition} THEN {value} END"


def _log(x: str) -> str:
    return f"LN({_where(f'{x} > 0', x)})"


def _quotient(a: str, b: str) -> str:
    return f"({a} / NULLIF({b}, 0))"


def _power(a: str, b: str) -> str:
    return _where(
        f"{a} > 0 OR ({a} = 0 AND {b} >= 0) OR ({a} < 0 AND {b} = FLOOR({b}))", f"POWER({a}, {b})"
    )


_SAME = {
    name: name.upper() for name in ("exp", "abs", "sign", "sin", "cos", "tan", "tanh", "floor")
}
_SAME |= {"ceil": "CEIL", "arcsinh": "ASINH"}
_WRITTEN: dict[Any, Callable[..., str]] = {
    "log": _log,
    "log2": lambda x: f"({_log(x)} / {text(math.log(2))})",
    "log10": lambda x: f"({_log(x)} / {text(math.log(10))})",
    "log1p": lambda x: _log(f"(1e0 + {x})"),
    "expm1": lambda x: f"(EXP({x}) - 1e0)",
    "sqrt": lambda x: f"SQRT({_where(f'{x} >= 0', x)})",
    "power": _power,
    "where": lambda c, a, b: f"CASE WHEN {c} <> 0 THEN {a} WHEN {c} = 0 THEN {b} END",
    "I": lambda x: x,
    ast.Add: lambda a, b: f"({a} + {b})",
    ast.Sub: lambda a, b: f"({a} - {b})",
    ast.Mult: lambda a, b: f"({a} * {b})",
    ast.Div: _quotient,
    ast.FloorDiv: lambda a, b: f"FLOOR({_quotient(a, b)})",
    ast.Mod: lambda a, b: f"({a} - {b} * FLOOR({_quotient(a, b)}))",
    ast.Pow: _power,
    ast.USub: lambda x: f"(-{x})",
    ast.UAdd: lambda x: x,
    # Of truths alone, which are 0 or 1 here.
    ast.BitAnd: lambda a, b: f"({a} * {b})",
    ast.BitOr: lambda a, b: f"SIGN({a} + {b})",
    ast.Invert: lambda x: f"(1e0 - {x})",
}


@dataclass(frozen=True)
class Source:
    """A table's `column`, quoted. If x keeps it, it has its `Code`'s `kind` and any `levels`."""

    column: str
    type: ColumnType
    kind: str | None = None
    levels: Sequence[Any] = ()


def _parts(node: Any) -> tuple[Any, list[ast.expr]]:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func), node.args
    if isinstance(node, ast.Compare):
        return type(node.ops[0]), [node.left, *node.comparators]
    operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
    return type(node.op), operands


@dataclass(frozen=True)
class Transform:
    """Its code calls the `sources` _0, _1 and so on."""

    dialect: Dialect
    sources: Sequence[Source]

    def _source(self, node: ast.expr) -> Source | None:
        return self.sources[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def _by_level(self, node: ast.expr, place: int, levels: Sequence[Any]) -> str:
        """A function of one column of labels is worked out here, at each of them."""
        source = self.sources[place]
        column = expressions.Column("", source.type, level_values(levels), np.arange(len(levels)))
        values = expressions.evaluate(ast.unparse(node), [column] * len(self.sources))
        defined = np.flatnonzero(np.isfinite(values))
        return self.dialect.lookup(
            [source.column], [levels[j] for j in defined.tolist()], values[defined].tolist()
        )

    def _number(self, source: Source) -> str:
        if source.type.zone is not None:
            return self.dialect.seconds(source.column)
        if source.kind == "timedelta":
            return self.dialect.duration(source.column)
        if source.type.kind == "bool":
            return self.dialect.flag_as_float(source.column)
        return self.dialect.as_float(source.column)

    def _beside(self, node: ast.expr, other: Source | None) -> str:
        """One side of a comparison, whose other side may be a column."""
        own = self._source(node)
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            if other is None or other.type.zone is None:
                return self.dialect.string(node.value)
            instant = labels.instant(times.from_text(node.value, other.type.zone))
            return text((instant - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        if own and self._is_text(own):
            return f"CAST({own.column} AS TEXT)"
        value = self.value(node)
        # A number has the precision of the column that it meets.
        if other and other.type.kind in ("float16", "float32") and not isinstance(value, str):
            value = float(np.dtype(other.type.kind).type(value))
        return text(value)

    @staticmethod
    def _is_text(source: Source) -> bool:
        is_numeric = source.levels and level_values(source.levels).dtype != object
        return source.type.labelled and source.type.zone is None and not is_numeric

    def _compared(self, operator: Any, left: ast.expr, right: ast.expr) -> str:
        first, second = self._source(left), self._source(right)
        if operator not in (ast.Eq, ast.NotEq) and any(
            one and (self._is_text(one) or one.type.order) for one in (first, second)
        ):
            raise UnwritableError("puts labels in order, which each database does in its own way")
        sides = self._beside(left, second), _COMPARISONS[operator], self._beside(right, first)
        return self.dialect.as_float(f"CAST({' '.join(sides)} AS INTEGER)")

    def _is_truth(self, node: ast.expr) -> bool:
        if (source := self._source(node)) is not None:
            return source.type.kind == "bool"
        if isinstance(node, ast.Constant):
            return isinstance(node.value, bool)
        function, operands = _parts(node)
        is_logical = function in (ast.BitAnd, ast.BitOr, ast.Invert, "I")
        return function in _COMPARISONS or (is_logical and all(map(self._is_truth, operands)))

    def value(self, node: ast.expr) -> Value:
        names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
        places = [int(name[1:]) for name in names - expressions.FUNCTIONS.keys()]
        if not places:
            return float(expressions.evaluate(ast.unparse(node), []))
        source = self.sources[places[0]]
        if len(places) == 1 and (levels := source.levels or source.type.order):
            return self._by_level(node, places[0], levels)
        if isinstance(node, ast.Name):
            return self._number(source)
        function, operands = _parts(node)
        if function in _COMPARISONS:
            return self._compared(function, *operands)
        if function in (ast.BitAnd, ast.BitOr, ast.Invert) and not self._is_truth(node):
            raise UnwritableError("takes &, | or ~ of numbers; compare each with 0 first")
        values = list(map(self.value, operands))
        if function in (ast.Pow, "power") and values[1] == 2:
            return product(values[0], values[0])
        if function in ("minimum", "maximum", "clip"):
            found = self.dialect.extreme(function != "minimum", values[:2])
            found = self.dialect.extreme(False, [found, values[2]]) if values[2:] else found
            # Some dialects' extremes pass over a NULL.
            return _where(f"{text(total(values))} IS NOT NULL", found)
        if function in _SAME:
            return f"{_SAME[function]}({text(values[0])})"
        return _WRITTEN[function](*map(text, values))

    def of(self, code: str) -> Value:
        return self.value(ast.parse(code, mode="eval").body)
