"""A polynomial in some numbers, in each cell of some factors."""

import math
from dataclasses import dataclass, field

import numpy as np

from rpkrr._bases.local import NUMBER, Multiplied
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array


@dataclass(frozen=True, eq=False)
class CellPolynomial(Multiplied):
    """Σₖ `coef`[k] × the product of the `numbers` at the places `monomials`[k], in each cell.

    It is a term's own product plus multiples of other terms. Each of the `shares` names the
    coefficients of one of those, and has the matrix that adds to them from the cells' coefficients.
    """

    monomials: tuple[tuple[int, ...], ...] = ()
    coef: Array = field(default_factory=lambda: np.empty(0))
    shares: tuple[tuple[tuple[str, ...], Array], ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(arity=NUMBER)

    def write(self, block: Block, start: int, first: Array, values: Array) -> None:
        Multiplied(None, self.factors).write(block, start, first, values)
        numbers = [number.at(block) for number in self.numbers]
        values[0, :, 0] = sum(
            math.prod((numbers[j] for j in monomial), start=coefficient)
            for monomial, coefficient in zip(self.monomials, self.coef, strict=True)
        )
