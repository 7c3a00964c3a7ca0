"""What the check for lack of fit wants: sums of the residuals in cells of some columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rpkrr._bases.local import BSplines, Indicators, Number
from rpkrr._ext import diagnostics
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.outliers import dense_step
from rpkrr._sweep.points import Point
from rpkrr._sweep.repeats import Repeats
from rpkrr._sweep.wants import Reading, Want


@dataclass(frozen=True)
class Grid:
    """Cells of the `axes`' levels and intervals. With a `number`, each has a slope on that."""

    axes: tuple[BSplines | Indicators, ...]
    number: Number | None = None
    #: The number of cells along each axis, and the places of the axes that are `numeric`.
    shape: tuple[int, ...] = field(init=False)
    numeric: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        shape, numeric = [], []
        for j, axis in enumerate(self.axes):
            shape.append(len(axis.knots) - 1 if isinstance(axis, BSplines) else axis.width)
            numeric += [j] * isinstance(axis, BSplines)
        vars(self).update(shape=tuple(shape), numeric=tuple(numeric))

    def zeros(self, responses: int) -> Array:
        """A row for each cell: Σ w, and then Σ a, Σ a² and Σ a⁴ for each response."""
        return np.zeros((math.prod(self.shape), 1 + 3 * responses))

    def add(self, sums: Array, block: Block, w: Array, a: Array, copies: Array | None) -> Array:
        if self.number is not None:
            z = self.number.at(block)
            w, a = w * z * z, a * z[:, None]
        places = np.empty((len(self.axes), len(block)), np.int32)
        for j, axis in enumerate(self.axes):
            axis.write(block, 0, places[j : j + 1], None)
        diagnostics.add_to_cells(places, np.array(self.shape, np.int64), w, a, sums, copies)
        return sums


@dataclass(frozen=True)
class CellSums(Want[list[Array]]):
    """Each grid's, for a = w r. The weights are over a typical `weight`, and r over its `unit`."""

    at: Point
    grids: Sequence[Grid]
    weight: float
    unit: Array
    repeats: Repeats | None

    @property
    def step(self) -> int:
        return dense_step(self.at)

    def zeros(self) -> list[Array]:
        return [grid.zeros(self.at.count) for grid in self.grids]

    def add(self, sums: list[Array], reading: Reading) -> list[Array]:
        found, block = reading.residuals, reading.block
        w = np.ones(len(block)) if found.weights is None else found.weights / self.weight
        a = w[:, None] * found.values / self.unit
        copies = None if self.repeats is None else self.repeats.at(block)
        each = zip(self.grids, sums, strict=True)
        return [grid.add(own, block, w, a, copies) for grid, own in each]

    def combined(self, first: list[Array], second: list[Array]) -> list[Array]:
        return [a + b for a, b in zip(first, second, strict=True)]
