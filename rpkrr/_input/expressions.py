"""Arithmetic on columns, as a formula writes it. It is interpreted, and never run as Python."""

import ast
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._input import arithmetic, labels, text, times
from rpkrr._input.arithmetic import Function
from rpkrr._input.column_types import ColumnType
from rpkrr._runtime.types import Array

_UNARY = "log log2 log10 log1p exp expm1 sqrt abs sign sin cos tan tanh arcsinh floor ceil"
#: Each function, and the number of its arguments.
FUNCTIONS: dict[str, tuple[Function, int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{name: (getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    **{name: (getattr(np, name), 3) for name in ("clip", "where")},
    "I": (np.asarray, 1),
}
OPERATORS: dict[type, Function] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.Invert: np.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_EQUALITIES = {operator.eq, operator.ne}
_COMPARISONS = {*_EQUALITIES, operator.lt, operator.le, operator.gt, operator.ge}
#: The functions that jump.
_STEPS = {*_COMPARISONS, *arithmetic.BITWISE, np.floor, np.ceil, np.sign, np.floor_divide, np.mod}
_SECOND = np.timedelta64(1, "s")


class ExpressionError(Exception):
    """The columns' types rule out an expression. The message follows the expression's text."""


@dataclass(frozen=True)
class Column:
    """Some rows of a column: its `values`, or if it has `codes`, those of its levels."""

    name: str
    type: ColumnType
    values: Array
    codes: Array | None = None

    def only(self, rows: slice | Array) -> "Column":
        if self.codes is None:
            return replace(self, values=self.values[rows])
        return replace(self, codes=self.codes[rows])

    def at_rows(self, values: Array) -> Array:
        """From something of each of the `values` to a plain array, with that of each row."""
        return np.ma.getdata(values) if self.codes is None else values[self.codes]

    @property
    def is_text(self) -> bool:
        return self.codes is not None and self.values.dtype == object

    @property
    def is_time(self) -> bool:
        return self.values.dtype.kind == "M"


def _is_text(operand: Any) -> bool:
    return isinstance(operand, str) or (isinstance(operand, Column) and operand.is_text)


def _is_time(operand: Any) -> bool:
    return isinstance(operand, Column) and operand.is_time


def _described(operand: Any) -> str:
    if not isinstance(operand, Column):
        return repr(operand) if isinstance(operand, str) else "a number"
    if not operand.is_text:
        return f"column {operand.name!r}"
    levels = operand.values.tolist()
    return f"column {operand.name!r}, which holds {text.as_numbers(levels) or repr(levels[0])}"


def _number(operand: Any, in_step: bool) -> Any:
    """An operand as `arithmetic` takes it. A duration is in seconds."""
    if _is_text(operand):
        raise ExpressionError(f"does arithmetic on text: {_described(operand)}")
    if _is_time(operand):
        raise ExpressionError(
            f"does arithmetic on a time, {_described(operand)}; a time can be compared with "
            "another or with text such as '2020-06-03', and one column subtracted from another"
        )
    if not isinstance(operand, Column):
        return operand
    values = operand.at_rows(operand.values)
    kind = operand.type.kind
    if values.dtype.kind == "m":
        return values / _SECOND
    if kind == "float64" or (in_step and kind in ("bool", "float16", "float32")):
        return values.astype(kind, copy=False)
    if values.dtype.kind in "biu":
        is_long = values.dtype.kind == "u" and int(values.max()) > np.iinfo(np.int64).max
        return values.astype(object if is_long else np.int64, copy=False)
    return values


def _instant(operand: Any, beside: Column) -> Any:
    """An operand as a time that can stand beside that column of times."""
    if _is_time(operand):
        has_zone = bool(operand.type.zone)
        instants = operand.at_rows(operand.values)
    elif isinstance(operand, str):
        try:
            time = times.from_text(operand, beside.type.zone)
        except ValueError as error:
            raise ExpressionError(f"compares {_described(beside)} with text, but {error}") from None
        has_zone = time.tzinfo is not None
        instants = labels.instant(time)
    else:
        raise ExpressionError(f"sets the times of {_described(beside)} beside what is no time")
    if has_zone != bool(beside.type.zone):
        raise ExpressionError(
            f"sets {_described(beside)} beside {_described(operand)}, and only one has a time zone"
        )
    return instants


def _rank(operand: Any, beside: Column) -> Any:
    """An operand's place among that column's ordered categories."""
    order = beside.type.order
    places = {level: place for place, level in enumerate(order)}
    if isinstance(operand, Column) and operand.type.order == order:
        levels = map(labels.plain, operand.values)
        return operand.at_rows(np.array([places.get(level, np.nan) for level in levels]))
    if isinstance(operand, str | int | float) and operand in places:
        return places[operand]
    other = repr(operand) if isinstance(operand, int | float) else _described(operand)
    raise ExpressionError(
        f"compares the ordered categories of column {beside.name!r}, from {order[0]!r} to "
        f"{order[-1]!r}, with what is none of them: {other}"
    )


def _by_value(operand: Any) -> Any:
    if not _is_text(operand):
        return _number(operand, in_step=True)
    return operand if isinstance(operand, str) else operand.at_rows(operand.values)


def _compared(function: Function, operands: Sequence[Any]) -> Any:
    columns = [one for one in operands if isinstance(one, Column)]
    for column in columns:
        if column.is_time:
            return function(*(_instant(one, column) for one in operands))
        if column.type.order and function not in _EQUALITIES:
            ranks = [_rank(one, column) for one in operands]
            is_known = ~np.isnan(ranks[0] + ranks[1])
            found = function(*ranks)
            return found if is_known.all() else np.where(is_known, found, np.nan)
        if column.type.kind == "unordered" and function not in _EQUALITIES:
            raise ExpressionError(
                f"compares the categories of column {column.name!r}, which have no order; declare "
                "them as ordered, or convert them to text to go by the alphabet"
            )
    try:
        return function(*map(_by_value, operands))
    except TypeError:
        raise ExpressionError(f"compares {' with '.join(map(_described, operands))}") from None


def _call(node: Any) -> tuple[Function, list[ast.expr]]:
    if isinstance(node, ast.Compare):
        return OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
    if isinstance(node, ast.Call):
        return FUNCTIONS[ast.unparse(node.func)][0], node.args
    parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
    return OPERATORS[type(node.op)], parts


@dataclass(frozen=True)
class _Evaluation:
    columns: Sequence[Column]
    on_grid: bool

    def _applied(self, function: Function, operands: Sequence[Any], in_step: bool) -> Any:
        if function is np.asarray:
            return operands[0]
        if function in _COMPARISONS:
            return _compared(function, operands)
        if function is np.subtract and all(map(_is_time, operands)):
            later, earlier = (_instant(one, operands[0]) for one in operands)
            return (later - earlier) / _SECOND
        numbers = [_number(one, in_step) for one in operands]
        if function not in arithmetic.BITWISE:
            return arithmetic.applied(function, numbers, in_step)
        for operand, values in zip(operands, numbers, strict=True):
            if not self.on_grid and np.any(np.asarray(values, float) % 1 > 0):
                raise ExpressionError(
                    f"takes &, | or ~ of {_described(operand)}, which has fractions; put each "
                    "comparison in brackets, as in (a > 0) & (b > 0)"
                )
        return arithmetic.on_bits(function, numbers)

    def value(self, node: ast.expr, in_step: bool) -> Any:
        """A `Column`, some text, or an operand of `arithmetic`."""
        if isinstance(node, ast.Name):
            return self.columns[int(node.id[1:])]
        if isinstance(node, ast.Constant):
            return node.value
        function, parts = _call(node)
        in_step = in_step or function in _STEPS
        found = self._applied(function, [self.value(part, in_step) for part in parts], in_step)
        is_constant = isinstance(found, np.generic | np.ndarray) and not found.ndim
        return found.item() if is_constant else found


@functools.lru_cache(maxsize=256)
def _tree(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def evaluate(code: str, columns: Sequence[Column], on_grid: bool = False) -> Array:
    """The `code` calls the columns _0, _1 and so on. They have no gaps.

    Points `on_grid` are not the caller's rows, and may lie between the values of an integer.
    """
    try:
        with np.errstate(all="ignore"):
            found = _Evaluation(columns, on_grid).value(_tree(code), in_step=False)
            return np.asarray(_number(found, in_step=False), float)
    except OverflowError:
        raise ExpressionError("holds an integer too large for a float") from None


def renumbered(code: str, places: Sequence[int]) -> str:
    """The same code, with column j at places[j]."""
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id not in FUNCTIONS:
            node.id = f"_{places[int(node.id[1:])]}"
    return ast.unparse(tree)
