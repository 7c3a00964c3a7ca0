"""From a formula's terms to a call's: their specifications, and recipes for its arguments."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from rpkrr._api.formula_text import Factor, FormulaText, Value
from rpkrr._input.recipes import Derived, Recipe
from rpkrr._model.specifications import Specification

#: For each special function, the numbers of values that it takes, and its options.
_SIGNATURES = {
    "s": ((1, 2), ("k", "period", "by")),
    "ti": ((2,), ("k",)),
    "re": ((1, 2, 3), ()),
    "C": ((1,), ()),
    "offset": ((1,), ()),
}


@dataclass
class Ingredients:
    """The table's `columns` that one argument reads, and what it derives from them."""

    columns: list[str] = field(default_factory=list)
    labelled: set[str] = field(default_factory=set)
    derived: list[Derived] = field(default_factory=list)

    def places(self, names: Sequence[str]) -> tuple[int, ...]:
        self.columns += [name for name in dict.fromkeys(names) if name not in self.columns]
        return tuple(map(self.columns.index, names))

    def derive(
        self, name: str, columns: Sequence[str], code: str | None, is_open: bool = False
    ) -> int:
        if (new := Derived(name, self.places(columns), code, is_open)) not in self.derived:
            self.derived.append(new)
        return self.derived.index(new)

    def recipe(self, keeps_columns: bool = False) -> Recipe:
        kept = len(self.columns) if keeps_columns else 0
        return Recipe(kept, self.places(sorted(self.labelled)), tuple(self.derived))


def _values(factor: Factor, flags: Collection[str] = ()) -> list[tuple[Value, bool]]:
    """Each of its values, with whether that must be read as labels. As in R, `flags` are."""

    def is_flag(value: Value) -> bool:
        return value.code is None and value.columns[0] in flags

    found = [
        (one, factor.function in ("C", "re") or (not factor.function and is_flag(one)))
        for one in factor.values
    ]
    if "by" in factor.options:
        by, is_factor = factor.options["by"]
        found.append((by, is_factor or is_flag(by)))
    return found


class Formula:
    """The `specified` terms, and the `ingredients` of each argument that the formula gives."""

    def __init__(self, formula: str, names: Sequence[str], flags: Collection[str]) -> None:
        self._flags = flags
        self._text = text = FormulaText(formula, names)
        for term in [[text.response], *text.terms, *text.absorbed]:
            self._check(term)
        self._x, self._covariates = Ingredients(), Ingredients()
        terms = [term for term in text.terms if term[0].function != "offset"]
        fixed = [term for term in terms if term[0].function != "re"]
        if not terms:
            raise text.error("there must be a term to fit, before any bar", "~")
        for value, is_factor in (
            pair for term in fixed or terms for one in term for pair in _values(one, self._flags)
        ):
            self._x.places(value.columns)
            self._x.labelled.update(value.columns * is_factor)
        self.ingredients = {"x": self._x, "y": self._sum([text.response])}
        if shared := set(self.ingredients["y"].columns) & set(self._x.columns):
            raise text.error("the response cannot be among the terms", shared.pop())
        if offsets := [term[0] for term in text.terms if term[0].function == "offset"]:
            self.ingredients["offset"] = self._sum(offsets)
        for term in text.absorbed:
            self._cells(term, is_open=False)
        self._held = {frozenset(one.text for one in term) for term in terms} | {frozenset[str]()}
        self.specified = tuple(map(self._specification, terms))
        if self._covariates.columns:
            self.ingredients["covariates"] = self._covariates

    def _check(self, term: Sequence[Factor]) -> None:
        text = self._text
        for one in term:
            counts, allowed = _SIGNATURES.get(one.function or "", ((1,), ()))
            if len(one.values) not in counts or len(set(one.values)) < len(one.values):
                raise text.error(
                    f"{one.function} takes {' or '.join(map(str, counts))} different columns",
                    one.text,
                )
            if unknown := set(one.options) - set(allowed):
                have = f"its options are {', '.join(allowed)}" if allowed else "it has no options"
                raise text.error(
                    f"{one.function} does not take {min(unknown)}; {have}", min(unknown)
                )
            k, period = one.options.get("k", 3.0), one.options.get("period", 1.0)
            if isinstance(k, str) or not (3 <= k < 1e6 and k % 1 == 0):
                raise text.error("k must be a whole number, at least 3", one.text)
            if (
                isinstance(period, str)
                or not 1e-100 < period < 1e100
                or ("period" in one.options and len(one.values) > 1)
            ):
                raise text.error(
                    "period must be a positive number, for a curve of one column", one.text
                )
            is_absorbed, is_response = (
                any(term is other for other in text.absorbed),
                one is text.response,
            )
            if one.function and (
                is_response or (one.function != "C" and (len(term) > 1 or is_absorbed))
            ):
                raise text.error(
                    f"{one.function} must be a term by itself; a curve varies with by=", one.text
                )
            for value, is_factor in _values(one):
                if value.code and (is_factor or is_absorbed):
                    raise text.error("a factor must be a column of data", value.text)

    @staticmethod
    def _sum(factors: Sequence[Factor]) -> Ingredients:
        found, codes = Ingredients(), []
        for value in (one.values[0] for one in factors):
            places = found.places(value.columns)
            code = re.sub(
                r"\b_(\d+)\b", r"_{\1}", (value.code or "_0").replace("{", "{{").replace("}", "}}")
            )
            codes.append(code.format(*places))
        if codes != ["_0"]:
            name = " + ".join(one.values[0].text for one in factors)
            found.derive(name, found.columns, " + ".join(f"({code})" for code in codes))
        return found

    def _cells(self, term: Sequence[Factor], is_open: bool) -> int:
        columns = [value.columns[0] for one in term for value in one.values]
        self._covariates.labelled.update(columns)
        return self._covariates.derive(":".join(columns), columns, None, is_open)

    def _place(self, value: Value, is_factor: bool) -> int:
        """In x, whose derived columns follow the table's own."""
        x, (name, *_) = self._x, value.columns
        if value.code is None and (is_factor or name not in x.labelled):
            return x.columns.index(name)
        # A column that is a factor elsewhere is a number here.
        return len(x.columns) + x.derive(
            value.text if value.code else f"I({name})", value.columns, value.code or "_0"
        )

    def _specification(self, term: Sequence[Factor]) -> Specification:
        first, name = term[0], ":".join(one.text for one in term)
        if first.function == "re":
            return Specification(name, "random", (self._cells(term, is_open=True),))
        columns = tuple(self._place(*pair) for one in term for pair in _values(one, self._flags))
        if len(set(columns)) < len(columns):
            raise self._text.error("a term cannot hold a column twice", name)
        if first.function not in ("s", "ti"):
            texts = frozenset(one.text for one in term)
            return Specification(
                name,
                "linear",
                columns,
                reduced=tuple(texts - {one.text} in self._held for one in term),
            )
        kind = (
            "interaction" if first.function == "ti" else ("curve", "surface")[len(first.values) - 1]
        )
        most, count = first.options.get("k"), len(first.values)
        by = columns[count] if columns[count:] else None
        return Specification(
            name,
            kind,
            columns[:count],
            most=most and int(most),
            period=first.options.get("period"),
            by=by,
        )

    @property
    def recipes(self) -> tuple[tuple[str, Recipe], ...]:
        """An argument that is one column as it stands needs none."""
        each = self.ingredients.items()
        return tuple(
            (name, one.recipe(name == "x")) for name, one in each if name == "x" or one.derived
        )
