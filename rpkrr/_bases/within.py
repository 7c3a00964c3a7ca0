"""A design less its fit on the levels of the eliminated factors, for the later passes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.design import Design
from rpkrr._bases.factors import Factors
from rpkrr._bases.linear import LinearColumns
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array

#: Residuals have a column or so. More are functions of the pilot, which has fewer rows than levels.
_FEW_COLUMNS = 2


@dataclass(frozen=True)
class _WithinRows:
    """A `block`, as the `basis` has `located` it. Only sums of squares need its `matrix`."""

    basis: "_WithinBasis"
    block: Block
    located: Any

    @cached_property
    def matrix(self) -> Array:
        within = self.basis
        return within.basis.matrix(self.located) - within.factors.summed(within.means, self.block)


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
        """Most wants need no `matrix`, and would spend short blocks waiting for the GIL."""
        return min(self.basis.step, 4 * self.matrix_step)

    def locate(self, block: Block) -> _WithinRows:
        return _WithinRows(self, block, self.basis.locate(block))

    def matrix(self, located: _WithinRows) -> Array:
        return located.matrix

    def prepare(self, coef: Array) -> Any:
        """A few columns' level means are found once, and spare the rows of `matrix`."""
        if coef.shape[1] > _FEW_COLUMNS:
            return coef
        return self.basis.prepare(coef), self.means @ coef

    def apply(self, located: _WithinRows, prepared: Any) -> Array:
        if not isinstance(prepared, tuple):
            return np.asarray(located.matrix @ prepared)
        coef, means = prepared
        return self.basis.apply(located.located, coef) - self.factors.summed(means, located.block)

    def add(self, sums: Array, located: _WithinRows, weight: Array | None, others: Array) -> None:
        super().add(sums, located.matrix, weight, others)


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
    own = without_caches(design.linear)
    linear = _WithinColumns(**own, factors=factors, level_means=means[:, constant + 1 :])
    return replace(design, basis=basis, linear=linear)
