"""formulaic's parser, which stops a product before it has too many terms to fit."""

import itertools
import re
from typing import Any

from formulaic.errors import FormulaicError, FormulaSyntaxError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from rpkrr._runtime import limits

#: A power writes a term again for each of its factors, so there may be this many more pairs than
#: terms. They take half a second.
_MOST_PAIRS = 12 * limits.MODEL_TERMS


class UnreadableError(Exception):
    """Its arguments are the problem, and the part of the formula that has it."""


def _interacted(left: Any, right: Any) -> Any:
    if len(left) * len(right) <= _MOST_PAIRS:
        found = OrderedSet(first * second for first, second in itertools.product(left, right))
        if len(found) <= limits.MODEL_TERMS:
            return found
    raise FormulaSyntaxError(
        f"its products make more than the limit of {limits.MODEL_TERMS:,} terms; cross fewer "
        "columns, or only pairs, as in (a + b + c)**2"
    )


def _crossed(left: Any, right: Any) -> Any:
    return left | right | _interacted(left, right)


def _power(terms: Any, exponent: Any) -> Any:
    text = " + ".join(map(str, exponent))
    if not (text.isdecimal() and int(text)):
        raise FormulaSyntaxError("a power of terms must be a positive whole number")
    found = terms
    for _ in range(min(int(text), len(terms)) - 1):
        found = _interacted(found, terms)
    return found


_PRODUCTS = {":": _interacted, "*": _crossed, "**": _power, "^": _power}


class _BoundedOperators(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(
                one.symbol,
                arity=one.arity,
                precedence=one.precedence,
                associativity=one.associativity,
                to_terms=_PRODUCTS[one.symbol],
            )
            if one.symbol in _PRODUCTS
            else one
            for one in super().operators
        ]


def sides(formula: str, names: list[str]) -> tuple[list[Any], list[list[Any]]]:
    """The terms on the left, and those of each part on the right. A dot stands for the `names`."""
    parser = DefaultFormulaParser(operator_resolver=_BoundedOperators())
    context = {"__formulaic_variables_available__": names}
    try:
        parsed: Any = parser.get_terms(formula, context=context)
    except FormulaicError as error:
        text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        marked = re.search("⧛(.*)⧚", text, re.DOTALL)
        raise UnreadableError(
            text.split("\n")[0].rstrip("."), marked[1] if marked else ""
        ) from None
    if not (hasattr(parsed, "lhs") and hasattr(parsed, "rhs")) or isinstance(parsed.lhs, tuple):
        raise UnreadableError('it needs one response and a tilde, as in "y ~ s(x)"', "")
    parts = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    return list(parsed.lhs), list(map(list, parts))
