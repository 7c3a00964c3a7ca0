"""A model: its terms, and the design matrix that holds their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import filterfalse
from operator import attrgetter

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
from rpkrr._terms.layout import Layout
from rpkrr._terms.random_effects import RandomEffects
from rpkrr._terms.regressors import Column
from rpkrr._terms.term_lists import MOST_KNOTS
from rpkrr._terms.terms import Term, Unpenalised

_IS_ELIMINATED = attrgetter("eliminated")
_NO_FACTORS = Factors()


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
    with_columns = filterfalse(_IS_ELIMINATED, [*base.terms, *terms])
    size = sum(map(attrgetter("sketch_size"), with_columns))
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
    """Those of some eliminated terms. The terms of one random factor go together."""
    by_column: dict[int, list[Term]] = {}
    for term in terms:
        by_column.setdefault(term.columns[0].index, []).append(term)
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
    #: All of its terms, but those that are eliminated; and those of its own that have a penalty.
    with_columns: list[Term] = field(init=False)
    penalised: list[Term] = field(init=False)
    #: The fixed factor among its own `terms` that is eliminated.
    eliminated: Term | None = field(init=False)

    def __post_init__(self) -> None:
        penalised, eliminated = [], None
        for term in self.terms:
            if term.functions.penalised.size:
                penalised.append(term)
            elif term.eliminated and not term.random:
                eliminated = eliminated or term
        with_columns = list(filterfalse(_IS_ELIMINATED, [*self.base.terms, *self.terms]))
        vars(self).update(with_columns=with_columns, penalised=penalised, eliminated=eliminated)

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
        eliminated = list(filter(_IS_ELIMINATED, [*base.terms, *terms]))
        factors = _factors(eliminated, with_new_level=for_any_rows) if eliminated else _NO_FACTORS
        linear, categorical = NO_COLUMNS, []
        for term in base.with_columns:
            if isinstance(term, Unpenalised):
                linear = term.linear
            else:
                categorical.append(term)
        held: dict[Basis, Term] = {}
        for term in filterfalse(_IS_ELIMINATED, [*beside, *terms, *categorical]):
            held[term.functions.basis] = term
        bases, columns = [], list[Column]()
        for own, term in held.items():
            bases.append(own if for_any_rows else term.functions.on_data or own)
            columns += term.columns
        basis, ranges = join(bases)
        if columns and not (for_any_rows or columns[0].survey.in_pilot or eliminated):
            basis = _fastest(basis, columns, base)
        places, dummies = dict(zip(held, ranges, strict=True)), []
        if linear is not NO_COLUMNS:
            places[linear] = slice(basis.width + 1, None)
        for term in categorical:
            dummies.append(Dummies(term.columns[0].index, places[term.functions.basis].start))
        design = Design(basis, linear, base.intercept, factors, tuple(dummies))
        return cls(design, places, base, tuple(terms))

    def with_terms(self, terms: Sequence[Term]) -> "Model":
        """Another model in the same design. What that eliminates stays eliminated."""
        return Model(self.design, self.places, self.base, tuple(terms))

    def holds(self, terms: Sequence[Term]) -> bool:
        return all(term.eliminated or term.functions.basis in self.places for term in terms)

    def columns(self, term: Term) -> slice:
        return slice(0, 0) if term.eliminated else self.places[term.functions.basis]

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
    def layout(self) -> Layout:
        return Layout.of(self.design, self.places, self.with_columns, self.penalised)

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
