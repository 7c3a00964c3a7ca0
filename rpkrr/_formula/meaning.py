"""From a formula's terms to a call's: their specifications, and recipes for its arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from rpkrr._formula.spelling import Factor, FormulaText, Value
from rpkrr._input import expressions
from rpkrr._input.column_types import ColumnType
from rpkrr._input.dataframe import DataTable
from rpkrr._input.recipes import Derived, Recipe
from rpkrr._input.text import as_dates
from rpkrr._runtime import limits
from rpkrr._terms.shaped import SHAPES
from rpkrr._terms.specifications import Specification

#: The B-splines of a curve on its fewest knots.
_CURVE_FUNCTIONS = 6
#: For each special function, the numbers of values that it takes, and its options.
_SIGNATURES = {
    "s": ((1, 2), ("k", "period", "by", "shape")),
    "ti": ((2,), ("k",)),
    "re": ((1, 2, 3), ()),
    "C": ((1,), ()),
    "offset": ((1,), ()),
}


@dataclass
class Ingredients:
    """The table's `columns` that one argument reads, and what it derives from them."""

    type_of: Callable[[str], ColumnType]
    columns: list[str] = field(default_factory=list)
    labelled: set[str] = field(default_factory=set)
    derived: list[Derived] = field(default_factory=list)

    def places(self, names: Sequence[str]) -> tuple[int, ...]:
        self.columns += [name for name in dict.fromkeys(names) if name not in self.columns]
        return tuple(map(self.columns.index, names))

    def derive(
        self, name: str, columns: Sequence[str], code: str | None, is_open: bool = False
    ) -> int:
        types = tuple(map(self.type_of, columns)) if code else ()
        new = Derived(name, self.places(columns), code, is_open, types)
        if new not in self.derived:
            self.derived.append(new)
        return self.derived.index(new)

    def recipe(self, keeps_columns: bool = False) -> Recipe:
        kept = len(self.columns) if keeps_columns else 0
        return Recipe(kept, self.places(sorted(self.labelled)), tuple(self.derived))


class Formula:
    """The `specified` terms, and the `ingredients` of each argument that the formula gives."""

    def __init__(self, formula: str, table: DataTable) -> None:
        self._table = table
        self._text = text = FormulaText(formula, table.names)
        self._require_within_limit()
        for term in [[text.response], *text.terms, *text.absorbed]:
            self._check(term)
        self._x = Ingredients(table.type_of)
        self._covariates = Ingredients(table.type_of)
        terms = [term for term in text.terms if term[0].function != "offset"]
        fixed = [term for term in terms if term[0].function != "re"]
        if not terms:
            raise text.error("there must be a term to fit, before any bar", "~")
        for value, is_factor in (
            pair for term in fixed or terms for one in term for pair in self._values(one)
        ):
            self._x.places(value.columns)
            self._x.labelled.update(value.columns * is_factor)
        for value in (value for term in terms for value in term[0].slopes):
            self._x.places(value.columns)
        self._require_distinct_effects([term[0] for term in terms if term[0].function == "re"])
        self.ingredients = {"x": self._x, "y": self._sum([text.response])}
        if shared := set(self.ingredients["y"].columns) & set(self._x.columns):
            raise text.error("the response cannot be among the terms", shared.pop())
        if offsets := [term[0] for term in text.terms if term[0].function == "offset"]:
            self.ingredients["offset"] = self._sum(offsets)
        for term in text.absorbed:
            self._cells(term, is_open=False)
        self._held = {frozenset(map(self._meaning, term)) for term in terms} | {frozenset[str]()}
        self.specified = tuple(map(self._specification, terms))
        if self._covariates.columns:
            self.ingredients["covariates"] = self._covariates

    def _require_within_limit(self) -> None:
        """Count the fewest functions that the terms can have, before any column is read."""
        kinds = [term[0].function for term in self._text.terms]
        terms = len(kinds) - kinds.count("offset")
        functions = terms + (_CURVE_FUNCTIONS - 1) * (kinds.count("s") + kinds.count("ti"))
        way_out = "fit fewer terms, or test the columns one at a time with `screen`"
        subject = f"formula: a model of {terms:,} terms"
        limits.require_within(functions, limits.MODEL_TERMS, subject, "functions or more", way_out)
        rows = self._table.length
        # Penalties let a small model have more functions than rows. A large one would take hours.
        if rows and (terms > rows or functions > max(rows, limits.NULL_TERMS)):
            raise ValueError(f"{subject} is too large for the {rows:,} rows of data; {way_out}")

    def _require_distinct_effects(self, random: Sequence[Factor]) -> None:
        seen = set()
        for term in random:
            for effect in [None] * term.intercept + list(term.slopes):
                if (frozenset(term.values), effect) in seen:
                    name = "an intercept" if effect is None else f"a slope on {effect.text}"
                    problem = f"{term.text} gives its factor {name} again"
                    raise self._text.error(problem, term.values[-1].text)
                seen.add((frozenset(term.values), effect))

    def _values(self, factor: Factor) -> list[tuple[Value, bool]]:
        """Each of its values, with whether that must be read as labels. As in R, booleans are."""

        def is_flag(value: Value) -> bool:
            return value.code is None and self._table.type_of(value.columns[0]).kind == "bool"

        found = [
            (one, factor.function in ("C", "re") or (not factor.function and is_flag(one)))
            for one in factor.values
        ]
        if "by" in factor.options:
            by, is_factor = factor.options["by"]
            found.append((by, is_factor or is_flag(by)))
        return found

    def _meaning(self, factor: Factor) -> str:
        """Its text, without a C that changes nothing."""
        if factor.function == "C":
            (name,) = factor.values[0].columns
            own = self._table.type_of(name)
            if own.labelled or own.kind == "bool":
                return name
        return factor.text

    def _refuse_dates_as_text(self, curve: Factor) -> None:
        for value in curve.values:
            name = value.columns[0]
            if value.code or not self._table.type_of(name).labelled:
                continue
            if dates := as_dates(self._table.some_labels(name)):
                problem = f"column {name!r} holds {dates}; convert it to dates for {curve.text}"
                raise self._text.error(problem, name)

    def _check_shape(self, curve: Factor) -> None:
        text = self._text
        if curve.options["shape"] not in SHAPES:
            raise text.error(f"shape must be one of {', '.join(map(repr, SHAPES))}", "shape")
        if len(curve.values) > 1 or "period" in curve.options:
            raise text.error("shape is for a curve of one column, without a period", curve.text)
        columns = set(curve.values[0].columns)
        for other in (one for term in text.terms for one in term if one is not curve):
            values = [value for value, _ in self._values(other)]
            shared = columns & {name for value in values for name in value.columns}
            if shared and other.function not in ("offset", "re"):
                raise text.error(
                    f"{curve.text} must be the only term in {min(shared)}, whose effect could else "
                    "lose that shape; for a curve in each level, give it by=",
                    other.text,
                )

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
            if "shape" in one.options:
                self._check_shape(one)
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
            for value, is_factor in self._values(one):
                if value.code and (is_factor or is_absorbed):
                    raise text.error("a factor must be a column of data", value.text)
            if one.function == "s":
                self._refuse_dates_as_text(one)

    def _sum(self, factors: Sequence[Factor]) -> Ingredients:
        found = Ingredients(self._table.type_of)
        codes = [
            expressions.renumbered(value.code or "_0", found.places(value.columns))
            for value in (one.values[0] for one in factors)
        ]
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
        x = self._x
        name = value.columns[0]
        if value.code is None and (is_factor or name not in x.labelled or x.type_of(name).labelled):
            return x.columns.index(name)
        # A column of numbers that is made a factor elsewhere is a number here.
        return len(x.columns) + x.derive(
            value.text if value.code else f"I({name})", value.columns, value.code or "_0"
        )

    def _specification(self, term: Sequence[Factor]) -> Specification:
        first, name = term[0], ":".join(one.text for one in term)
        if first.function == "re":
            factor = self._cells(term, is_open=True)
            slopes = tuple(self._place(value, False) for value in first.slopes)
            return Specification(
                name, "random", (factor,), slopes=slopes, intercept=first.intercept
            )
        columns = tuple(self._place(*pair) for one in term for pair in self._values(one))
        if len(set(columns)) < len(columns):
            raise self._text.error("a term cannot hold a column twice", name)
        if first.function not in ("s", "ti"):
            texts = frozenset(map(self._meaning, term))
            return Specification(
                name,
                "linear",
                columns,
                reduced=tuple(texts - {self._meaning(one)} in self._held for one in term),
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
            shape=first.options.get("shape"),
        )

    @property
    def recipes(self) -> tuple[tuple[str, Recipe], ...]:
        """An argument that is one column as it stands needs none."""
        each = self.ingredients.items()
        return tuple(
            (name, one.recipe(name == "x")) for name, one in each if name == "x" or one.derived
        )
