"""Ways to hold Sᵀ, restricted to the points: the rows of x that the sketch touches."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._ext import loops
from rpkrr._runtime.types import Array


class SketchMatrix(ABC):
    """A matrix with one row for each point and `size` columns."""

    size: int

    @abstractmethod
    def rows(self, index: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class SparseMatrix(SketchMatrix):
    """Column j is the sum over l of scale[l, j] times point l * size + j."""

    size: int
    scale: Array

    def rows(self, index: Array) -> Array:
        out = np.zeros((len(index), self.size))
        out[np.arange(len(index)), index % self.size] = self.scale.ravel()[index]
        return out


@dataclass(frozen=True, eq=False)
class DenseMatrix(SketchMatrix):
    size: int
    matrix: Array

    def rows(self, index: Array) -> Array:
        return self.matrix[index]


@dataclass(frozen=True, eq=False)
class CsrMatrix(SketchMatrix):
    """Compressed sparse rows, as plain arrays."""

    size: int
    values: Array
    columns: Array
    starts: Array

    def rows(self, index: Array) -> Array:
        shape = len(self.starts) - 1, self.size
        matrix: Any = scipy.sparse.csr_array((self.values, self.columns, self.starts), shape)
        return matrix[index].toarray()


@dataclass(frozen=True, eq=False)
class RandomMatrix(SketchMatrix):
    """Independent normals or signs of variance 1 / size, made again whenever they are needed."""

    size: int
    key: tuple[int, int]
    signs: bool

    def rows(self, index: Array) -> Array:
        return loops.draw(self.key, index.astype(np.int64), self.size, self.signs, self.size**-0.5)


def new_key(rng: np.random.Generator) -> tuple[int, int]:
    first, second = rng.integers(2**63, size=2).tolist()
    return first, second
