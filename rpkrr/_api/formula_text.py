"""Read a formula's text: formulaic finds its terms, and Python's parser the calls within them."""

import ast
import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rpkrr._input.expressions import FUNCTIONS, OPERATORS, evaluate

#: The calls that make a term, and not a number.
SPECIAL = "s", "ti", "re", "C", "offset"
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@dataclass(frozen=True)
class Value:
    """A column of the table, or a number that some `code` makes from several."""

    text: str
    columns: tuple[str, ...]
    code: str | None = None


@dataclass(frozen=True)
class Factor:
    """What a term multiplies: one value, or a special `function` of values and `options`."""

    text: str
    function: str | None
    values: tuple[Value, ...]
    options: dict[str, Any]


class FormulaText:
    """The `response`, and the factors of each of the `terms` and of those that are `absorbed`."""

    def __init__(self, formula: str, names: Sequence[str]) -> None:
        if not isinstance(formula, str):
            raise TypeError(
                f'formula must be text, such as "y ~ s(x)"; got {type(formula).__name__}'
            )
        self._formula, self._names, self._quoted = formula, list(names), list[str]()
        left, parts = self._parsed()
        if len(left) != 1 or len(left[0].factors) != 1:
            raise self.error(
                "there must be one response; write arithmetic in I(...)",
                formula.split("~")[0].strip(),
            )
        if len(parts) > 2:
            raise self.error("there may be only one bar; join absorbed factors with +", "|")
        (self.response,), self.terms = map(self._factor, left[0].factors), self._terms(parts[0])
        self.absorbed = self._terms(parts[1]) if parts[1:] else []
        if len(self.terms) == len(parts[0]) and not self.absorbed:
            raise self.error("the intercept cannot be removed", "0" if "0" in formula else "-")

    def _parsed(self) -> tuple[list[Any], list[list[Any]]]:
        try:
            from formulaic.errors import FormulaicError
            from formulaic.parser import DefaultFormulaParser
        except ImportError:
            raise ImportError("gam needs formulaic, from rpkrr's `formula` extra") from None
        try:
            context = {"__formulaic_variables_available__": self._names}
            parsed: Any = DefaultFormulaParser().get_terms(self._formula, context=context)
        except FormulaicError as error:
            text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
            marked = re.search("⧛(.*)⧚", text, re.DOTALL)
            raise self.error(text.split("\n")[0].rstrip("."), marked[1] if marked else "") from None
        except SyntaxError as error:
            raise self.error(
                "a call is not written as Python would have it", (error.text or "").strip()
            ) from None
        if not (hasattr(parsed, "lhs") and hasattr(parsed, "rhs")) or isinstance(parsed.lhs, tuple):
            raise self.error('it needs one response and a tilde, as in "y ~ s(x)"', "")
        parts = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
        return list(parsed.lhs), list(map(list, parts))

    def error(self, problem: str, culprit: str) -> ValueError:
        """It shows the formula, with a mark under the culprit."""
        letters = r"\s*".join(map(re.escape, culprit.replace(" ", "")))
        flat = " ".join(self._formula.split())
        found = re.search(rf"(?<!\w){letters}(?!\w)", flat) or re.search(letters, flat)
        mark = "\n    " + " " * found.start() + "^" * len(found[0]) if found and culprit else ""
        return ValueError(f"formula: {problem}\n    {flat}{mark}")

    def _terms(self, terms: Sequence[Any]) -> list[list[Factor]]:
        return [list(map(self._factor, term.factors)) for term in terms if str(term) != "1"]

    def _column(self, name: str) -> str:
        if name not in self._names:
            near = difflib.get_close_matches(name, self._names, 1)
            raise self.error(
                f"{name!r} is not a column of data" + (f"; is it {near[0]!r}?" if near else ""),
                name,
            )
        return name

    def _unquoted(self, match: re.Match[str]) -> str:
        self._quoted.append(match[2])
        return match[1] or f"_quoted_{len(self._quoted) - 1}_"

    def _text(self, node: ast.AST) -> str:
        return re.sub(
            r"_quoted_(\d+)_", lambda match: self._quoted[int(match[1])], ast.unparse(node)
        )

    def _factor(self, factor: Any) -> Factor:
        text, method = str(factor.expr), factor.eval_method.value
        if method == "lookup":
            return Factor(text, None, (Value(text, (self._column(text),)),), {})
        node = ast.parse(_QUOTED.sub(self._unquoted, text), mode="eval").body
        if not (isinstance(node, ast.Call) and (function := self._text(node.func)) in SPECIAL):
            return Factor(self._text(node), None, (self._value(node),), {})
        options = {str(one.arg): self._option(str(one.arg), one.value) for one in node.keywords}
        return Factor(self._text(node), function, tuple(map(self._value, node.args)), options)

    def _option(self, name: str, node: ast.expr) -> Any:
        """`by` is a value, with whether it is in C(...). Any other is a number, or text."""
        if name == "by":
            is_factor = (
                isinstance(node, ast.Call) and self._text(node.func) == "C" and len(node.args) == 1
            )
            return self._value(node.args[0] if is_factor else node), is_factor  # type: ignore[attr-defined]
        columns: list[str] = []
        code = ast.unparse(self._code(node, columns))
        return self._text(node) if columns or "'" in code else float(evaluate(code, []))

    def _value(self, node: ast.expr) -> Value:
        columns: list[str] = []
        code = self._code(node, columns)
        if not columns:
            raise self.error("a term needs a column", self._text(node))
        return Value(
            self._text(node),
            tuple(columns),
            None if isinstance(code, ast.Name) else ast.unparse(code),
        )

    def _code(self, node: ast.expr, columns: list[str]) -> ast.expr:
        """The same arithmetic, if it is allowed, with each column as its place among `columns`."""
        text = self._text(node)
        if isinstance(node, ast.Name | ast.Attribute):
            if text in ("pi", "np.pi") and text not in self._names:
                return ast.Constant(math.pi)
            columns += [] if self._column(text) in columns else [text]
            return ast.Name(f"_{columns.index(text)}")
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return node
        if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            return ast.BinOp(
                self._code(node.left, columns), node.op, self._code(node.right, columns)
            )
        if isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
            return ast.UnaryOp(node.op, self._code(node.operand, columns))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in OPERATORS:
            return ast.Compare(
                self._code(node.left, columns), node.ops, [self._code(node.comparators[0], columns)]
            )
        if not isinstance(node, ast.Call):
            raise self.error("this is not arithmetic" + "; a power is **" * ("^" in text), text)
        name = self._text(node.func).removeprefix("np.")
        if name not in FUNCTIONS:
            known = f"terms are {', '.join(SPECIAL)}, which do not nest"
            known += f"; numbers are {', '.join(FUNCTIONS)}"
            raise self.error(f"{name} is not a function here ({known})", self._text(node.func))
        if node.keywords or len(node.args) != FUNCTIONS[name][1]:
            raise self.error(f"{name} takes {FUNCTIONS[name][1]} unnamed arguments", text)
        return ast.Call(ast.Name(name), [self._code(one, columns) for one in node.args], [])
