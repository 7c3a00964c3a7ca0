"""What some products of numbers leave of another, found without squaring them.

Far from zero, a product is all but a sum of lower ones: what 1, lat and lon leave of lat × lon may
be 1e-15 of its squared length, which a Gram matrix cannot hold. So each number is written as
x = c + u/s, with u of order one, and each product is multiplied out into monomials of the u. Gram
and Schmidt's process then works on those monomials' coefficients, with the pilot's inner product.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rpkrr._bases.local import Number
from rpkrr._runtime import limits
from rpkrr._runtime.matrices import COLLINEAR
from rpkrr._runtime.types import Array
from rpkrr._terms.regressors import Column

#: The places in x of the numbers that are multiplied. The empty product is the constant.
Product: TypeAlias = frozenset[int]

#: A number is centred if its middle is over so many half-ranges from zero. Nearer, that would gain
#: under a digit, and each centred number doubles the monomials.
_FAR = 10.0
#: A remainder is rounding error if it is within so many roundings of the numbers that made it. That
#: allows for a transform of some tens of operations.
_ROUNDINGS = 64
#: A product is replaced by its remainder if that has less than this share of its squared length.
#: Above that, a Gram matrix loses only three of its sixteen digits.
_ILL_CONDITIONED = 1e-3


@dataclass(frozen=True)
class Remainder:
    """Σₖ `coef`[k] × the product of the `numbers` at the places `monomials`[k].

    It has a mean square of 1, and equals the sum of some products times their `multiples`.
    """

    numbers: tuple[Number, ...]
    monomials: tuple[tuple[int, ...], ...]
    coef: Array
    multiples: dict[Product, float]


class GramSchmidt:
    """For these `products` of some numeric `columns`.

    A function is a vector of its coefficients on the monomials, and then on the products.
    """

    def __init__(self, columns: Sequence[Column], products: Sequence[Product]) -> None:
        self._encoding = columns[0].encoding
        self._products = list(products)
        self._sources = {one: set(self._encoding.sources(sorted(one))) for one in products}
        self._numbers: dict[int, Number] = {}
        self._offsets: dict[int, float] = {}
        self._roundings: dict[int, float] = {}
        for column in columns:
            middle = column.bounds.mean()
            is_far = abs(middle - column.zero) > _FAR * np.ptp(column.bounds) / 2
            number = column.scaled(middle if is_far else column.zero)
            rounding = np.finfo(float).eps * np.abs(column.bounds).max()
            self._numbers[column.index] = number
            self._offsets[column.index] = number.centre - column.zero
            self._roundings[column.index] = rounding * number.scale
        expansions = [self._multiplied_out(product) for product in products]
        self._monomials = list(dict.fromkeys(itertools.chain.from_iterable(expansions)))
        on_monomials = [[one.get(key, 0.0) for key in self._monomials] for one in expansions]
        vectors = np.hstack([on_monomials, np.eye(len(products))])
        self._vectors = dict(zip(products, vectors, strict=True))
        self._root = self._gram_root(columns[0])
        self._errors = np.array(
            [sum(map(self._roundings.__getitem__, monomial)) for monomial in self._monomials]
        )
        self._bases: dict[tuple[Product, ...], list[Array]] = {(): []}

    def _multiplied_out(self, product: Product) -> dict[Product, float]:
        """Π (cⱼ + uⱼ/sⱼ), as a coefficient for each monomial."""
        centred = [j for j in sorted(product) if self._offsets[j]]
        name = ":".join(self._encoding.labels[j] for j in sorted(product))
        limits.require_within(
            2 ** len(centred),
            limits.NULL_TERMS,
            f"the term {name}",
            "monomials",
            "subtract its mean from each of those columns",
        )
        expansion = {}
        for count in range(len(centred) + 1):
            for constants in itertools.combinations(centred, count):
                monomial = product.difference(constants)
                offset = math.prod(self._offsets[j] for j in constants)
                expansion[monomial] = offset / math.prod(self._numbers[j].scale for j in monomial)
        return expansion

    def _gram_root(self, column: Column) -> Array:
        """R of the monomials' QR decomposition, so that ‖R a‖² is a polynomial's mean square."""
        pilot = column.survey.pilot
        values = {j: number.at(pilot) for j, number in self._numbers.items()}
        matrix = np.ones((len(self._monomials), len(pilot)))
        for row, monomial in zip(matrix, self._monomials, strict=True):
            for j in monomial:
                row *= values[j]
        return np.asarray(np.linalg.qr(matrix.T, mode="r")) / math.sqrt(len(pilot))

    def _coordinates(self, function: Array) -> Array:
        return self._root @ function[: len(self._monomials)]

    def _length(self, function: Array) -> float:
        return float(np.linalg.norm(self._coordinates(function)))

    def _is_rounding(self, function: Array) -> bool:
        error = np.abs(function[: len(self._monomials)]) @ self._errors
        return bool(self._length(function) <= _ROUNDINGS * error)

    def _basis(self, products: tuple[Product, ...]) -> list[Array]:
        """Orthonormal functions that span these products."""
        known = next(k for k in range(len(products), -1, -1) if products[:k] in self._bases)
        for k in range(known, len(products)):
            left = self._left(products[k], products[:k])
            more = [] if left is None else [left / self._length(left)]
            self._bases[products[: k + 1]] = self._bases[products[:k]] + more
        return self._bases[products]

    def _less(self, function: Array, products: tuple[Product, ...]) -> Array:
        """The function less its projection on the products."""
        if not (basis := self._basis(products)):
            return function
        functions = np.array(basis).T
        # A second projection removes what rounding left of the first, and a third of the second.
        for _ in range(3):
            with_monomials = self._root.T @ self._coordinates(function)
            function = function - functions @ (with_monomials @ functions[: len(self._monomials)])
        return function

    def _related(self, product: Product, others: tuple[Product, ...]) -> tuple[Product, ...]:
        """Those whose columns lie, with the product's own, within those of a single term."""
        wider = [sources for sources in self._sources.values() if self._sources[product] <= sources]
        return tuple(one for one in others if any(self._sources[one] <= both for both in wider))

    def _left(self, product: Product, others: tuple[Product, ...]) -> Array | None:
        """What the others leave of a product, or None if it is collinear with them.

        Related products are as exact as the arithmetic. Other columns may be one quantity that was
        rounded in two units, so between those the tolerance is the one that a fit has.
        """
        related = self._related(product, others)
        own = self._less(self._vectors[product], related)
        left = own if related == others else self._less(own, others)
        if self._is_rounding(own) or self._is_rounding(left):
            return None
        return left if self._length(left) ** 2 > COLLINEAR * self._length(own) ** 2 else None

    def remainder(
        self, product: Product, others: Sequence[Product], centred: bool
    ) -> Remainder | None:
        """What the others leave of a product, if that is too little for a Gram matrix to hold.

        Without it the model would have the product as it is, or else `centred`.
        """
        plain = self._vectors[product]
        if centred:
            plain = self._less(plain, (frozenset(),))
        left = self._left(product, tuple(others))
        if left is None or self._length(left) ** 2 > _ILL_CONDITIONED * self._length(plain) ** 2:
            return None
        coef, multiples = np.split(left / self._length(left), [len(self._monomials)])
        monomials = [self._monomials[k] for k in np.flatnonzero(coef)]
        used = sorted(frozenset[int]().union(*monomials))
        return Remainder(
            numbers=tuple(self._numbers[j] for j in used),
            monomials=tuple(tuple(map(used.index, sorted(one))) for one in monomials),
            coef=coef[coef != 0],
            multiples={self._products[k]: float(multiples[k]) for k in np.flatnonzero(multiples)},
        )
