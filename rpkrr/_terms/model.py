"""A model: its terms, and the design matrix that holds their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.counted import counted
from rpkrr._bases.design import Design
from rpkrr._bases.linear import LinearTerms
from rpkrr._bases.local import LocalBasis
from rpkrr._bases.power_sums import by_powers
from rpkrr._bases.stack import Stack, join
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.regressors import Column
from rpkrr._terms.term_lists import MOST_KNOTS
from rpkrr._terms.terms import Term


def _by_counts(basis: Basis, columns: Sequence[Column]) -> Basis:
    """On many rows, those of the basis's columns that have few values are summed by counting."""
    if isinstance(basis, Stack):
        return Stack((_by_counts(basis.parts[0], columns), *basis.parts[1:]))
    if not isinstance(basis, LocalBasis):
        return basis
    few = {(one.argument, one.index): one.few_values for one in columns if one.few_values}
    return counted(basis, few)


def _fastest(basis: Basis, columns: Sequence[Column], linear: LinearTerms) -> Basis:
    """Counts are the fastest sums. Next are powers, which serve one curve of one response."""
    found, survey = _by_counts(basis, columns), columns[0].survey
    is_alone = survey.pilot.x.shape[1] == len(survey.responses) == 1 and not linear.width
    if is_alone and isinstance(found, LocalBasis) and not survey.has_sparse_y:
        return by_powers(found)
    return found


def require_room(linear: LinearTerms, terms: Sequence[Term]) -> None:
    """Refuse a model that is too large, and say how to reduce its largest term."""
    size = linear.width + sum(term.sketch_size for term in terms)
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


@dataclass(frozen=True, eq=False)
class Model:
    """The constant and the linear terms of the `design`, and these `terms`.

    The design may hold the columns of other terms too, such as those to be tested, so that one pass
    serves several models. `places` says where each basis lies in it.
    """

    design: Design
    places: dict[Basis, slice]
    terms: tuple[Term, ...]

    @classmethod
    def of(
        cls,
        linear: LinearTerms,
        terms: Sequence[Term],
        beside: Sequence[Term] = (),
        for_any_rows: bool = False,
    ) -> "Model":
        """Unless it is `for_any_rows`, the design may serve only the data's own."""
        require_room(linear, list(dict.fromkeys([*terms, *beside])))
        held = {term.functions.basis: term for term in [*beside, *terms]}
        bases = list(held)
        if not for_any_rows:
            bases = [term.functions.on_data or basis for basis, term in held.items()]
        basis, places = join(bases)
        columns = [one for term in held.values() for one in term.columns]
        if columns and not (for_any_rows or columns[0].survey.in_pilot) and linear.absorbed is None:
            basis = _fastest(basis, columns, linear)
        return cls(Design(basis, linear), dict(zip(held, places, strict=True)), tuple(terms))

    def with_terms(self, terms: Sequence[Term]) -> "Model":
        """Another model in the same design."""
        return replace(self, terms=tuple(terms))

    def holds(self, terms: Sequence[Term]) -> bool:
        return all(term.functions.basis in self.places for term in terms)

    def columns(self, term: Term) -> slice:
        return self.places[term.functions.basis]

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
        taken[self.design.constant :] = coef[other.design.constant :]
        for basis in self.places.keys() & other.places.keys():
            taken[self.places[basis]] = coef[other.places[basis]]
        return taken
