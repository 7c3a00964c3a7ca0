"""Read a formula's text: formulaic finds its terms, and Python's parser the calls within them.

Neither sees a column's name or any quoted text, which both would alter. Stand-ins take their place.
"""

import ast
import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rpkrr._input.expressions import FUNCTIONS, OPERATORS, ExpressionError, evaluate

#: The calls that make a term, and not a number.
SPECIAL = "s", "ti", "re", "C", "offset"
_STAND_IN = re.compile(r"'?_(column|text)_(\d+)_'?")
_PIECE = re.compile(
    r"""
    (?P<text> "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' )
    | `(?P<quoted>[^`]*)`
    | %in%
    | (?P<word>[\w.]+) (?P<called> \s* (?: \( | =(?!=) ) )?
    """,
    re.VERBOSE,
)
#: A word of this form is a number or the dot, even if a column has it for a name.
_LITERAL = re.compile(r"[\d.]+([eE]\d*)?")
#: An error shows so many characters of a long formula, which fit a line.
_SHOWN = 90


def brackets_with_bars(text: str) -> list[slice]:
    """The brackets that hold a bar of their own, and are not within any call's."""
    found: list[slice] = []
    opened: list[tuple[int, bool]] = []
    bars = set()
    for mark in re.finditer(r"(\w\s*)?\(|[)|{}]", text):
        if mark[0][-1] in "({":
            in_call = mark[0] != "(" or bool(opened and opened[-1][1])
            opened.append((mark.end() - 1, in_call))
        elif opened and mark[0] == "|" and not opened[-1][1]:
            bars.add(opened[-1][0])
        elif opened and mark[0] != "|" and (start := opened.pop()[0]) in bars:
            found = [one for one in found if one.start < start] + [slice(start, mark.end())]
    return found


@dataclass(frozen=True)
class Value:
    """A column of the table, or a number that some `code` makes from several."""

    text: str
    columns: tuple[str, ...]
    code: str | None = None


@dataclass(frozen=True)
class Factor:
    """What a term multiplies: one value, or a special `function` of values and `options`.

    A random term's values are its factors. It has an `intercept` or none, and some `slopes`.
    """

    text: str
    function: str | None
    values: tuple[Value, ...]
    options: dict[str, Any]
    slopes: tuple[Value, ...] = ()
    intercept: bool = True


class FormulaText:
    """The `response`, and the factors of each of the `terms` and of those that are `absorbed`."""

    def __init__(self, formula: str, names: Sequence[str]) -> None:
        if not isinstance(formula, str):
            raise TypeError(
                f'formula must be text, such as "y ~ s(x)"; got {type(formula).__name__}'
            )
        self._formula = formula
        self._names = list(names)
        self._places = {name: j for j, name in enumerate(names)}
        self._texts: list[str] = []
        self._random: list[Factor] = []
        try:
            self._read()
        except SyntaxError as error:
            culprit = (error.text or "").strip()
            raise self.error("a call is not written as Python would have it", culprit) from None
        except (RecursionError, MemoryError):  # Python's parser raises either.
            problem = "an expression is too long to read; compute it as a column of data"
            raise self.error(problem, "") from None

    def _read(self) -> None:
        left, parts = self._parsed()
        if len(left) != 1 or len(left[0].factors) != 1:
            raise self.error(
                "there must be one response; write arithmetic in I(...)",
                self._formula.split("~")[0].strip(),
            )
        if len(parts) > 2:
            raise self.error("there may be only one bar; join absorbed factors with +", "|")
        self.response = self._factor(left[0].factors[0])
        self.terms = self._terms(parts[0])
        self.absorbed = self._terms(parts[1]) if parts[1:] else []
        if len(self.terms) == len(parts[0]) and not self.absorbed:
            raise self.error(
                "the intercept cannot be removed", "0" if "0" in self._formula else "-"
            )

    def _stand_in(self, piece: re.Match[str]) -> str:
        if piece["text"]:
            text = ast.literal_eval(piece["text"])
            self._texts += [] if text in self._texts else [text]
            return f"'_text_{self._texts.index(text)}_'"
        if piece["quoted"] is not None:
            return f" _column_{self._place(piece['quoted'])}_ "
        word = piece["word"]
        if word in self._places and not piece["called"] and not _LITERAL.fullmatch(word):
            return f"_column_{self._places[word]}_"
        return piece[0]

    def _restored(self, text: str) -> str:
        """With the names and the quoted text in place of their stand-ins."""

        def original(match: re.Match[str]) -> str:
            place = int(match[2])
            return self._names[place] if match[1] == "column" else repr(self._texts[place])

        return _STAND_IN.sub(original, text)

    def _parsed(self) -> tuple[list[Any], list[list[Any]]]:
        try:
            from rpkrr._formula.expanding import UnreadableError, sides
        except ImportError:
            raise ImportError("gam needs formulaic, from rpkrr's `formula` extra") from None
        stand_ins = [f"_column_{j}_" for j in range(len(self._names))]
        try:
            text = _PIECE.sub(self._stand_in, self._formula)
            for bracket in reversed(brackets_with_bars(text)):
                effects, bar, groups = re.split(r"(\|\|?)", text[bracket][1:-1], maxsplit=1)
                (terms,), (factors, *more) = (
                    sides(f"y ~ {one}", [])[1] for one in (effects, groups)
                )
                if more:
                    raise self.error("a random term has one bar, or two together", "|")
                written = self._random_terms(terms, bar == "||", factors)
                text = f"{text[: bracket.start]}({written}){text[bracket.stop :]}"
            return sides(text, stand_ins)
        except UnreadableError as error:
            raise self.error(*map(self._restored, error.args)) from None

    def _lone_value(self, factors: Sequence[Any], problem: str) -> Value:
        first, *others = map(self._factor, factors)
        if others or first.function:
            raise self.error(problem, first.text)
        return first.values[0]

    def _random_terms(self, terms: Sequence[Any], apart: bool, groups: Sequence[Any]) -> str:
        """A stand-in for each of those that one bracket writes, as in lme4."""
        problem = "a random slope is of one number; write a product as I(a * b)"
        slopes = [self._lone_value(one.factors, problem) for one in terms if str(one) != "1"]
        intercept, first = len(slopes) < len(terms), len(self._random)
        parts = [(intercept, tuple(slopes))]
        if apart:
            parts = [(True, ())] * intercept + [(False, (one,)) for one in slopes]
        for group in (one for one in groups if str(one) != "1"):
            values = tuple(
                self._lone_value([one], "after the bar of a random term come columns of data")
                for one in group.factors
            )
            for has_intercept, own in parts:
                effects = " + ".join([str(int(has_intercept)), *(one.text for one in own)])
                name = f"({effects} | {':'.join(one.text for one in values)})"
                self._random.append(Factor(name, "re", values, {}, own, has_intercept))
        if not terms or len(self._random) == first:
            raise self.error("a random term needs an effect before its bar and a factor after", "|")
        return " + ".join(f"_random_{j}_" for j in range(first, len(self._random)))

    def error(self, problem: str, culprit: str) -> ValueError:
        """It shows the formula, with a mark under the culprit."""
        culprit = self._restored(culprit).replace(" ", "")[:_SHOWN]
        letters = r"[\s`]*".join(map(re.escape, culprit))
        flat = " ".join(self._formula.split())
        found = re.search(rf"(?<!\w){letters}(?!\w)", flat) or re.search(letters, flat)
        marks = " " * found.start() + "^" * len(found[0]) if found and culprit else ""
        start = max(len(marks) - _SHOWN, 0)
        lines = [line[start : start + _SHOWN] for line in (flat, marks) if line]
        if len(flat) > start + _SHOWN:
            lines[0] += " ..."
        return ValueError("\n    ".join([f"formula: {problem}", *lines]))

    def _terms(self, terms: Sequence[Any]) -> list[list[Factor]]:
        return [list(map(self._factor, term.factors)) for term in terms if str(term) != "1"]

    def _place(self, name: str) -> int:
        if name not in self._places:
            near = difflib.get_close_matches(name, self._names, 1)
            raise self.error(
                f"{name!r} is not a column of data" + (f"; is it {near[0]!r}?" if near else ""),
                name,
            )
        return self._places[name]

    def _column(self, name: str) -> str:
        return self._names[self._place(name)]

    def _text(self, node: ast.AST) -> str:
        return self._restored(ast.unparse(node))

    def _factor(self, factor: Any) -> Factor:
        if random := re.fullmatch(r"_random_(\d+)_", factor.expr):
            return self._random[int(random[1])]
        if factor.eval_method.value == "lookup":
            name = self._column(self._restored(factor.expr))
            return Factor(name, None, (Value(name, (name,)),), {})
        node = ast.parse(factor.expr, mode="eval").body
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
        if name == "shape":
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            return ast.literal_eval(self._text(node)) if is_text else None
        columns: list[str] = []
        code = ast.unparse(self._code(node, columns))
        try:
            return self._text(node) if columns else float(evaluate(code, []))
        except ExpressionError:
            return self._text(node)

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
        if isinstance(node, ast.Name | ast.Attribute):
            text = self._text(node)
            if text in ("pi", "np.pi") and text not in self._names:
                return ast.Constant(math.pi)
            columns += [] if self._column(text) in columns else [text]
            return ast.Name(f"_{columns.index(text)}")
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return node
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return ast.Constant(ast.literal_eval(self._text(node)))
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
        text = self._text(node)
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
