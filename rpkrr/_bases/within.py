"""A design less its fit on the levels of the eliminated factors, for the later passes."""

from dataclasses import dataclass, replace

from rpkrr._bases.basis import Basis
from rpkrr._bases.design import Design
from rpkrr._bases.factors import Factors
from rpkrr._bases.linear import LinearColumns
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array


@dataclass(frozen=True, eq=False)
class _WithinBasis(Basis):
    basis: Basis
    factors: Factors
    means: Array

    @property
    def width(self) -> int:
        return self.basis.width

    @property
    def step(self) -> int:
        return min(self.basis.step, self.matrix_step)

    def locate(self, block: Block) -> Array:
        matrix = self.basis.matrix(self.basis.locate(block))
        return matrix - self.factors.summed(self.means, block)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithinColumns(LinearColumns):
    factors: Factors
    level_means: Array

    def locate(self, block: Block) -> Array:
        return super().locate(block) - self.factors.summed(self.level_means, block)


def within(design: Design, means: Array) -> Design:
    """X less its levels' `means`. The column of ones stays as it is, and no model uses it."""
    factors, constant = design.factors, design.constant
    basis = _WithinBasis(design.basis, factors, means[:, :constant])
    own = vars(design.linear)
    linear = _WithinColumns(**own, factors=factors, level_means=means[:, constant + 1 :])
    return replace(design, basis=basis, linear=linear)
