"""What the passes over the rows ask of a set of functions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._ext import loops
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array


class Basis(ABC):
    """`width` functions F of x. By default a located block is simply their values."""

    @property
    @abstractmethod
    def width(self) -> int: ...

    @property
    def step(self) -> int:
        """Rows to locate at a time."""
        return self.matrix_step

    @property
    def matrix_step(self) -> int:
        """Rows at a time for which `matrix` stays in the cache."""
        return max(2**17 // self.width // 96, 4) * 96

    @abstractmethod
    def locate(self, block: Block) -> Any:
        """Do the work on x that the methods below share."""

    def sample(self, block: Block, positions: Array) -> Array:
        """F at rows that need not be neighbours."""
        parts = [self.matrix(self.locate(part)) for part in block.split(self.step)]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def matrix(self, located: Any) -> Array:
        return located

    def fold(self, coef: Array) -> Array:
        """Prepare coefficients for `apply`."""
        return coef

    def apply(self, located: Any, folded: Array) -> Array:
        """F @ coef."""
        return located @ folded

    def zeros(self, columns: int) -> Array:
        """Empty sums for `add`, with this many side columns. Sums of parts add."""
        return loops.aligned(self.width + 1 + columns, loops.padded(self.width))

    def add(self, sums: Array, located: Any, weight: Array | None, side: Array) -> None:
        loops.add_gram(located, weight, np.ascontiguousarray(side), sums)

    def add_plain(self, sums: Array, block: Block, y: Array, origin: float) -> tuple[float, float]:
        """`add` for the one unweighted column y - origin; return its sum and sum of squares."""
        centred = y - origin
        self.add(sums, self.locate(block), None, centred[:, None])
        return float(centred.sum()), float(centred @ centred)

    def finish(self, sums: Array) -> Array:
        """Return Fᵀ W [F, 1, side]."""
        lower, cross = np.split(sums[:, : self.width], [self.width])
        return np.hstack([np.tril(lower) + np.tril(lower, -1).T, cross.T])


@dataclass(frozen=True, eq=False)
class Stack(Basis):
    """Several bases side by side."""

    parts: tuple[Basis, ...]

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    @property
    def step(self) -> int:
        return min(self.matrix_step, *(part.step for part in self.parts))

    def locate(self, block: Block) -> Array:
        return np.hstack([part.matrix(part.locate(block)) for part in self.parts])

    def sample(self, block: Block, positions: Array) -> Array:
        return np.hstack([part.sample(block, positions) for part in self.parts])
