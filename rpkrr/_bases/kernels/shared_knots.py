"""Splines of several degrees on the same knots. The moments of the highest degree serve all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._bases.basis import Basis, column_ranges
from rpkrr._bases.kernels.splines import Located, Spline
from rpkrr._ext import linalg
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True, eq=False)
class SharedKnots(Basis):
    parts: tuple[Spline, ...]

    @cached_property
    def _highest(self) -> Spline:
        return max(self.parts, key=lambda part: part.coef.shape[1])

    @cached_property
    def _columns(self) -> list[slice]:
        return column_ranges(self.parts)

    @property
    def width(self) -> int:
        return self._columns[-1].stop

    @property
    def step(self) -> int:
        return self._highest.step

    def require_inside(self, block: Block) -> None:
        self._highest.require_inside(block)

    def locate(self, block: Block) -> Located:
        return self._highest.locate(block)

    def matrix(self, located: Located) -> Array:
        return np.concatenate([part.matrix(located) for part in self.parts], axis=1)

    def prepare(self, coef: Array) -> Array:
        total = np.zeros((*self._highest.coef.shape[:2], coef.shape[1]))
        for part, columns in zip(self.parts, self._columns, strict=True):
            total[:, : part.coef.shape[1]] += part.prepare(coef[columns])
        return total

    def apply(self, located: Located, prepared: Array) -> Array:
        return self._highest.apply(located, prepared)

    def zeros(self, columns: int) -> Array:
        return self._highest.zeros(columns)

    def add(self, sums: Array, located: Located, weight: Array | None, others: Array) -> None:
        self._highest.add(sums, located, weight, others)

    def finish(self, sums: Array) -> Array:
        hankel, others = self._highest.moments(sums)
        products = np.empty((self.width, self.width + others.shape[2]))
        for j, (part, rows) in enumerate(zip(self.parts, self._columns, strict=True)):
            for later, columns in zip(self.parts[j:], self._columns[j:], strict=True):
                products[rows, columns] = part.between(later, hankel)
            products[rows, self.width :] = part.against(others)
        linalg.mirror(products[:, : self.width])
        return products


def merged(bases: Sequence[Basis]) -> list[Basis]:
    """The bases as one, if they are splines that share their knots."""
    splines = [basis for basis in bases if isinstance(basis, Spline)]
    if len(splines) < max(len(bases), 2) or any(s.knots is not splines[0].knots for s in splines):
        return list(bases)
    return [SharedKnots(tuple(splines))]
