"""Arithmetic on columns, as a formula writes it. It is interpreted, and never run as Python."""

import ast
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rpkrr._runtime.types import Array

_UNARY = "log log2 log10 log1p exp expm1 sqrt abs sign sin cos tan tanh arcsinh floor ceil"
#: Each function, and the number of its arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{name: (getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    **{name: (getattr(np, name), 3) for name in ("clip", "where")},
    "I": (np.asarray, 1),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@functools.lru_cache(maxsize=256)
def _tree(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _value(node: Any, columns: Sequence[Array]) -> Any:
    if isinstance(node, ast.Name):
        return columns[int(node.id[1:])]
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Compare):
        function, parts = OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
    elif isinstance(node, ast.Call):
        function, parts = FUNCTIONS[ast.unparse(node.func)][0], node.args
    else:
        function = OPERATORS[type(node.op)]
        parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
    return np.asarray(function(*(_value(part, columns) for part in parts)), float)


def evaluate(code: str, columns: Sequence[Array]) -> Array:
    """The `code` calls the columns _0, _1 and so on. They hold floats, or labels as objects."""
    with np.errstate(all="ignore"):
        values = np.asarray(_value(_tree(code), columns), float)
    # A comparison would else turn a gap into False.
    return np.where(np.logical_and.reduce([one == one for one in columns]), values, np.nan)
