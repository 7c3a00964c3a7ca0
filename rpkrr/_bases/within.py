"""A design less its fit on the levels of the absorbed covariates, for the later passes."""

from dataclasses import dataclass, field, fields

from rpkrr._bases.basis import Basis
from rpkrr._bases.design import Design
from rpkrr._bases.factors import Factors
from rpkrr._bases.linear import LinearTerms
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


@dataclass(frozen=True, eq=False)
class _WithinTerms(LinearTerms):
    level_means: Array = field(kw_only=True)

    def columns(self, block: Block) -> Array:
        return super().columns(block) - self.factors.summed(self.level_means, block)


def within(design: Design, means: Array) -> Design:
    """X less its levels' `means`. The column of ones stays as it is, and no model uses it."""
    linear, constant = design.linear, design.constant
    basis = _WithinBasis(design.basis, linear.factors, means[:, :constant])
    own = {one.name: getattr(linear, one.name) for one in fields(LinearTerms)}
    return Design(basis, _WithinTerms(**own, level_means=means[:, constant + 1 :]))
