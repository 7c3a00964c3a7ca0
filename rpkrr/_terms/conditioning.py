"""A formula's linear terms, in a form that rounding cannot confuse.

A term that lower ones all but hold, as sex holds sex:year, is fitted as what they leave of it. The
model spans what it did, and the term keeps its coefficient. A lower term's coefficient gains a
share of it, and that term is tested against a null that is made afresh without it. So every
coefficient and test means what it does in R. See docs/derivations/models.md.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from rpkrr._bases.polynomials import CellPolynomial
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.gram_schmidt import GramSchmidt, Product
from rpkrr._terms.multiplied import Linear
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Component, Term

#: Some terms, each with a matrix that has a row for each of its coefficients.
_Shares: TypeAlias = list[tuple[Linear, Array]]


def _product(term: Linear) -> Product:
    return frozenset(column.index for column in term.columns if not column.levels)


def _places(columns: Sequence[Column]) -> frozenset[int]:
    return frozenset(column.index for column in columns)


class _Span:
    """Of the constant, these `terms` as they are written, and the factors that are `absorbed`."""

    def __init__(self, terms: Sequence[Linear], absorbed: Collection[str]) -> None:
        self._terms = {_places(term.columns): term for term in terms}
        self._absorbed = absorbed
        self._known: dict[tuple[object, ...], _Shares | None] = {}

    def shares(self, term: Linear, product: Product) -> _Shares | None:
        """The coefficients that give the product in each of a term's cells, if any do."""
        key = (product, *((factor.index, reduced) for factor, reduced in term.factors))
        if key not in self._known:
            factors = [factor for factor, _ in term.factors]
            cells = term.kept_cells.reshape(*(factor.levels for factor in factors), -1)
            self._known[key] = self._expressed(cells, factors, product)
        return self._known[key]

    def _expressed(self, cells: Array, factors: list[Column], product: Product) -> _Shares | None:
        """`cells` has an axis for each factor, and a last one over some functions of them.

        In treatment coding, v(level) = v(first) + (v(level) − v(first)). The difference belongs to
        the term with that factor, and v(first) to the term without it.
        """
        name = ":".join(factor.name for factor in factors)
        if not product and (not factors or name in self._absorbed):
            return []
        term = self._terms.get(_places(factors) | product)
        if term is None:
            return None if cells.any() else []
        own = [factor for factor, _ in term.factors]
        indices = [factor.index for factor in factors]
        cells = cells.transpose(*(indices.index(factor.index) for factor in own), len(own))
        shares: _Shares = []
        for axis, (_, reduced) in enumerate(term.factors):
            first = cells.take(0, axis)
            if reduced and first.any():
                lower = self._expressed(first, own[:axis] + own[axis + 1 :], product)
                if lower is None:
                    return None
                shares += lower
                cells = cells - np.expand_dims(first, axis)
        kept = tuple(slice(int(reduced), None) for _, reduced in term.factors)
        return [*shares, (term, cells[kept].reshape(-1, cells.shape[-1]))]


class _Conditioner:
    """Takes from each of a model's linear `terms` what it shares with others."""

    def __init__(self, terms: Sequence[Linear], absorbed: Collection[str]) -> None:
        self.terms = terms
        self._absorbed = absorbed
        numbers = {one.index: one for term in terms for one in term.columns if not one.levels}
        sources = terms[0].columns[0].encoding.sources
        # Each product loses only earlier ones, so the change of basis is triangular.
        self._order = sorted(
            dict.fromkeys([frozenset[int](), *map(_product, terms)]),
            key=lambda product: (len(sources(sorted(product))), len(product)),
        )
        self._process = GramSchmidt(list(numbers.values()), self._order)

    def _less(self, term: Linear, products: Sequence[Product], span: _Span) -> Linear:
        """The term less those of these products that the span has in each of the term's cells."""
        product = _product(term)
        held = {one: found for one in products if (found := span.shares(term, one)) is not None}
        left = self._process.remainder(product, list(held), term.is_lone_number)
        if left is None:
            return term
        shares = tuple(
            (other.coef_names, left.multiples[one] * matrix @ term.kept_cells.T)
            for one in held
            if one in left.multiples
            for other, matrix in held[one]
        )
        polynomial = CellPolynomial(
            None, term.indicators, left.numbers, left.monomials, left.coef, shares
        )
        return replace(term, polynomial=polynomial, multiple=left.multiples[product])

    def conditioned(self, terms: Sequence[Linear]) -> list[Linear]:
        """Terms that span what these do."""
        span = _Span(terms, self._absorbed)
        earlier = (self._order[: self._order.index(_product(term))] for term in terms)
        return [self._less(*pair, span) for pair in zip(terms, earlier, strict=True)]

    def apart(self, term: Linear) -> tuple[Linear, list[Linear]]:
        """What a term adds to all the others, and terms that span those."""
        others = [other for other in self.terms if other is not term]
        products = [product for product in self._order if product != _product(term)]
        return self._less(term, products, _Span(others, self._absorbed)), self.conditioned(others)


@dataclass(frozen=True, eq=False, kw_only=True)
class Subtracted(Linear):
    """A term that was taken from others, which therefore cannot stand in its null as they are."""

    written: Linear
    conditioner: _Conditioner

    @cached_property
    def _apart(self) -> tuple[Linear, list[Linear]]:
        return self.conditioner.apart(self.written)

    @cached_property
    def components(self) -> list[Component]:
        return self._apart[0].components

    def null_terms(self, others: Sequence[Term]) -> Sequence[Term]:
        afresh = {term.coef_names: term for term in self._apart[1]}
        return [afresh[one.coef_names] if isinstance(one, Linear) else one for one in others]


def well_conditioned(terms: Sequence[Linear], absorbed: Collection[str]) -> list[Linear]:
    """All of a model's linear terms, beside the factors of these names that are `absorbed`."""
    if not any(map(_product, terms)):
        return list(terms)
    conditioner = _Conditioner(terms, absorbed)
    found = conditioner.conditioned(terms)
    taken = {names for term in found if term.polynomial for names, _ in term.polynomial.shares}
    return [
        Subtracted(
            term.columns,
            term.reduced,
            term.polynomial,
            term.multiple,
            written=written,
            conditioner=conditioner,
        )
        if term.coef_names in taken
        else term
        for term, written in zip(found, terms, strict=True)
    ]
