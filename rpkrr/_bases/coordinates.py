"""Bases of several columns at once, of which some may be categorical."""

from dataclasses import dataclass

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._ext import loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A factor has a coordinate for each level up to this many, and beyond it this many signs.
EMBEDDING = 32


def embedding(levels: int) -> Array:
    """A point for each level, all √2 apart: exactly if the levels are few, and else on average."""
    if levels <= EMBEDDING:
        return np.eye(levels)
    return np.random.default_rng(levels).choice([-1.0, 1.0], (levels, EMBEDDING)) / EMBEDDING**0.5


@dataclass(frozen=True, eq=False)
class Coordinates(Basis):
    """Some columns of an argument as a point: a number is itself, and a level is embedded."""

    argument: str
    columns: tuple[int, ...]
    embeddings: tuple[Array | None, ...]

    @cached_property
    def owners(self) -> Array:
        """For each coordinate, which of the columns it comes from."""
        widths = [1 if table is None else table.shape[1] for table in self.embeddings]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def numeric(self) -> Array:
        """Mark the coordinates that are numbers of the data."""
        return np.array([table is None for table in self.embeddings])[self.owners]

    @property
    def width(self) -> int:
        return len(self.owners)

    def of(self, values: Array) -> Array:
        if self.numeric.all():
            return (
                values if self.columns == tuple(range(values.shape[1])) else values[:, self.columns]
            )
        return np.column_stack(
            [
                values[:, j] if table is None else table[values[:, j].astype(np.intp)]
                for j, table in zip(self.columns, self.embeddings, strict=True)
            ]
        )

    def locate(self, block: Block) -> Array:
        return self.of(block.values[self.argument])


@dataclass(frozen=True, eq=False)
class Composed(Basis):
    """A basis that takes some `coordinates` as its x."""

    basis: Basis
    coordinates: Coordinates

    @property
    def width(self) -> int:
        return self.basis.width

    @property
    def step(self) -> int:
        return min(self.basis.step, self.matrix_step)

    def _inner(self, block: Block) -> Block:
        return Block({"x": np.ascontiguousarray(self.coordinates.locate(block))}, block.position)

    def require_inside(self, block: Block) -> None:
        self.basis.require_inside(self._inner(block))

    def locate(self, block: Block) -> Array:
        return self.basis.matrix(self.basis.locate(self._inner(block)))


@dataclass(frozen=True, eq=False)
class Monomials(Basis):
    """Products of the margins `basis` @ `loadings` − `centre`, which are held within ±`bound`.

    Each row of `factors` lists the margins of one product.
    """

    basis: Basis
    loadings: Array
    centre: Array
    bound: float
    factors: Array

    @property
    def width(self) -> int:
        return len(self.factors)

    @property
    def step(self) -> int:
        return min(self.basis.step, self.matrix_step)

    def locate(self, block: Block) -> Array:
        margins = self.basis.apply(self.basis.locate(block), self.basis.prepare(self.loadings))
        return loops.monomials(margins, self.centre, self.bound, self.factors)
