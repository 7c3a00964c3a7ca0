"""Format 3 to format 4."""

import ast
from typing import Any

from rpkrr._stored.migrations.tagged import Fields, rewritten


def _with_logic_for_bits(code: str) -> str:
    """The code in which &, | and ~ take any number but 0 for true, as format 3 had them."""
    tree = ast.parse(code, mode="eval")

    def truth(node: ast.expr) -> ast.expr:
        return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = truth(node.left)
            node.right = truth(node.right)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            node.operand = truth(node.operand)
    return ast.unparse(tree)


def _derived(fields: Fields) -> Fields:
    """Its arithmetic was all in float64."""
    if fields["code"] is None:
        return fields
    types = (("float64", False, (), None),) * len(fields["columns"])
    return fields | {"code": _with_logic_for_bits(fields["code"]), "types": types}


def _distance(fields: Fields) -> Fields:
    return fields | {"undecided": 0 * fields["least"]}


def migrated(tree: Any) -> Any:
    return rewritten(tree, {"derived": _derived, "distance from the null": _distance})
