"""A model: its terms, and the design matrix that holds their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.counted import counted
from rpkrr._bases.design import Design, Dummies
from rpkrr._bases.factors import Factors
from rpkrr._bases.linear import NO_COLUMNS
from rpkrr._bases.local import LocalBasis
from rpkrr._bases.power_sums import by_powers
from rpkrr._bases.stack import Stack, join
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.base import Base
from rpkrr._terms.random_effects import RandomEffects
from rpkrr._terms.regressors import Column
from rpkrr._terms.term_lists import MOST_KNOTS
from rpkrr._terms.terms import Term, Unpenalised


def _by_counts(basis: Basis, columns: Sequence[Column]) -> Basis:
    """On many rows, those of the basis's columns that have few values are summed by counting."""
    if isinstance(basis, Stack):
        return Stack((_by_counts(basis.parts[0], columns), *basis.parts[1:]))
    if not isinstance(basis, LocalBasis):
        return basis
    few = {(one.argument, one.index): one.few_values for one in columns if one.few_values}
    return counted(basis, few)


def _fastest(basis: Basis, columns: Sequence[Column], base: Base) -> Basis:
    """Counts are the fastest sums. Next are powers, which serve one curve of one response."""
    found, survey = _by_counts(basis, columns), columns[0].survey
    is_alone = survey.pilot.x.shape[1] == len(survey.responses) == 1 and not base.terms
    if is_alone and isinstance(found, LocalBasis) and not survey.has_sparse_y:
        return by_powers(found)
    return found


def require_room(base: Base, terms: Sequence[Term]) -> None:
    """Refuse a model that is too large, and say how to reduce its largest term."""
    size = sum(term.sketch_size for term in (*base.terms, *terms) if not term.eliminated)
    if size <= limits.MODEL_TERMS:
        return
    largest = max(terms, key=lambda term: term.sketch_size)
    widest = max(largest.columns, key=lambda column: column.levels)
    way_out = f"its largest term is {largest.name}, with {largest.sketch_size:,}; use fewer columns"
    if widest.levels:
        way_out += f", or {widest.way_to_fewer_levels}"
    elif widest.encoding.recipe is not None:
        way_out += ", or a lower k"
    elif largest.sketch_size > MOST_KNOTS:  # No curve is so large unless the caller asked for it.
        way_out += ", or a lower sketch_size"
    limits.require_within(size, limits.MODEL_TERMS, "the model", "coefficients", way_out)


def _factors(terms: Sequence[Term], with_new_level: bool) -> Factors:
    """Those of these terms that are eliminated. The terms of one random factor go together."""
    by_column: dict[int, list[Term]] = {}
    for term in terms:
        if term.eliminated:
            by_column.setdefault(term.columns[0].index, []).append(term)
    if not by_column:
        return Factors()
    groups = sorted(by_column.values(), key=lambda own: -sum(term.sketch_size for term in own))
    columns = [own[0].columns[0] for own in groups]
    random = tuple(
        tuple(term.multipliers for term in own if isinstance(term, RandomEffects)) for own in groups
    )
    more = [with_new_level and bool(own) for own in random]
    return Factors(
        argument=columns[0].argument,
        columns=tuple(one.index for one in columns),
        counts=tuple(one.levels + new for one, new in zip(columns, more, strict=True)),
        terms=random if any(random) else (),
    )


@dataclass(frozen=True, eq=False)
class Model:
    """The terms of the `base`, and these other `terms`.

    The design may hold the columns of further terms too, such as those to be tested, so that one
    sweep serves several models. `places` says where each basis lies in it.
    """

    design: Design
    places: dict[Basis, slice]
    base: Base
    terms: tuple[Term, ...]

    @classmethod
    def of(
        cls,
        base: Base,
        terms: Sequence[Term],
        beside: Sequence[Term] = (),
        for_any_rows: bool = False,
    ) -> "Model":
        """Unless it is `for_any_rows`, the design may serve only the data's own."""
        require_room(base, list(dict.fromkeys([*terms, *beside])))
        factors = _factors([*base.terms, *terms], with_new_level=for_any_rows)
        dense = [term.linear for term in base.terms if isinstance(term, Unpenalised)]
        categorical = [term for term in base.with_columns if term.columns]
        with_columns = [term for term in (*beside, *terms, *categorical) if not term.eliminated]
        held = {term.functions.basis: term for term in with_columns}
        bases = list(held)
        if not for_any_rows:
            bases = [term.functions.on_data or basis for basis, term in held.items()]
        basis, ranges = join(bases)
        columns = [one for term in held.values() for one in term.columns]
        if columns and not (for_any_rows or columns[0].survey.in_pilot or factors):
            basis = _fastest(basis, columns, base)
        places = dict(zip(held, ranges, strict=True))
        places |= {linear: slice(basis.width + 1, None) for linear in dense}
        dummies = tuple(
            Dummies(term.columns[0].index, places[term.functions.basis].start)
            for term in categorical
        )
        design = Design(basis, dense[0] if dense else NO_COLUMNS, base.intercept, factors, dummies)
        return cls(design, places, base, tuple(terms))

    def with_terms(self, terms: Sequence[Term]) -> "Model":
        """Another model in the same design. What that eliminates stays eliminated."""
        return replace(self, terms=tuple(terms))

    def holds(self, terms: Sequence[Term]) -> bool:
        return all(term.eliminated or term.functions.basis in self.places for term in terms)

    def columns(self, term: Term) -> slice:
        return slice(0, 0) if term.eliminated else self.places[term.functions.basis]

    @property
    def with_columns(self) -> list[Term]:
        """All of its terms, but those that are eliminated."""
        return [term for term in (*self.base.terms, *self.terms) if not term.eliminated]

    @property
    def eliminated(self) -> Term | None:
        """The fixed factor among its own `terms` that is."""
        return next((term for term in self.terms if term.eliminated and not term.random), None)

    @property
    def random(self) -> list[RandomEffects]:
        return [term for term in self.terms if isinstance(term, RandomEffects)]

    def place_of(self, term: RandomEffects) -> tuple[int, slice]:
        """That of a random term's factor in the design, and its own among a level's effects."""
        factors, column = self.design.factors, term.columns[0].index
        f = factors.columns.index(column)
        same = [one for one in self.random if one.columns[0].index == column]
        return f, factors.blocks(f)[same.index(term)]

    @cached_property
    def penalised(self) -> list[Term]:
        return [term for term in self.terms if term.functions.penalised.size]

    def term_totals(self, of_columns: Array) -> Array:
        """From a row for each column of X to a row for each term."""
        totals = [of_columns[self.columns(term)].sum(axis=0) for term in self.terms]
        return np.reshape(totals, (len(self.terms), of_columns.shape[1]))

    def taken_from(self, other: "Model", coef: Array) -> Array:
        """Coefficients of another design, less those of the bases that this one lacks."""
        taken = np.zeros((self.design.width, coef.shape[1]))
        taken[self.design.constant] = coef[other.design.constant]
        for basis in self.places.keys() & other.places.keys():
            taken[self.places[basis]] = coef[other.places[basis]]
        return taken
