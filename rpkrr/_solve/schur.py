"""The Cholesky factor of what is left once the largest factor of a mixed model is eliminated.

Factors that are crossed at random leave a dense matrix. Nested ones leave a small block for each
set of levels that the rows connect, and those are factored one by one. What lies between those two
is in `frontal.py`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from rpkrr._ext import blocks, linalg
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import stop_if_cancelled

#: A connected set of more effects than this is faster in LAPACK, even with all the others.
LARGEST_BLOCK = 128


@dataclass(frozen=True, eq=False)
class DenseFactor:
    lower: Array

    @classmethod
    def of(cls, upper: Array) -> "DenseFactor":
        """From the matrix's upper triangle, which is overwritten."""
        stop_if_cancelled()
        return cls(scipy.linalg.cholesky(upper.T, lower=True, overwrite_a=True, check_finite=False))

    def diagonal(self) -> Array:
        return self.lower.diagonal()

    def plus(self, diagonal: Array) -> "DenseFactor":
        return DenseFactor(self.lower + np.diag(diagonal))

    def solved(self, sides: Array, transposed: bool = False) -> Array:
        stop_if_cancelled()
        options = {"trans": int(transposed), "lower": True, "check_finite": False}
        return np.asarray(scipy.linalg.solve_triangular(self.lower, sides, **options))

    def inverted(self) -> Array:
        """The matrix's inverse."""
        stop_if_cancelled()
        inverse: Array = scipy.linalg.lapack.dpotri(self.lower, lower=True)[0]
        linalg.mirror(inverse.T)
        return inverse

    @cached_property
    def _covariance(self) -> Array:
        return self.inverted()

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Some entries of the inverse."""
        return np.asarray(self._covariance[columns, rows])


def sets_by_size(labels: Array) -> list[Array]:
    """For each size of set that these labels make, a row of places for each such set."""
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def _pairs(places: Array) -> tuple[Array, Array]:
    """The rows and the columns of some sets' blocks."""
    size = places.shape[1]
    return places.repeat(size), np.tile(places, size).ravel()


@dataclass(frozen=True, eq=False)
class BlockFactor:
    """The `lowers` of the blocks at the places that `sets_by_size` gives."""

    sets: list[Array]
    lowers: list[Array]

    @classmethod
    def of(cls, upper: Any, sets: list[Array]) -> "BlockFactor":
        """From the upper triangle of a sparse matrix."""
        each = (upper[_pairs(places)].reshape(*places.shape, -1) for places in sets)
        return cls(sets, [blocks.cholesky(own.swapaxes(1, 2)) for own in each])

    def diagonal(self) -> Array:
        """In no particular order."""
        return np.concatenate([np.einsum("lii->li", lower).ravel() for lower in self.lowers])

    def plus(self, diagonal: Array) -> "BlockFactor":
        more = (diagonal[places, None] * np.eye(places.shape[1]) for places in self.sets)
        return BlockFactor(self.sets, list(map(np.add, self.lowers, more)))

    @cached_property
    def inverse(self) -> Any:
        values = np.concatenate([blocks.inverse(lower).ravel() for lower in self.lowers])
        rows, columns = np.hstack([_pairs(places) for places in self.sets])
        return scipy.sparse.csr_array((values, (rows, columns)))

    def solved(self, sides: Array, transposed: bool = False) -> Array:
        return np.asarray((self.inverse.T if transposed else self.inverse) @ sides)

    @cached_property
    def _covariance(self) -> Any:
        return (self.inverse.T @ self.inverse).tocsr()

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Some entries of the matrix's inverse."""
        return np.asarray(self._covariance[rows, columns]) if len(rows) else np.zeros(0)
