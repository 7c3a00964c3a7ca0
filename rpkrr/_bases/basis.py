"""What the passes over the rows ask of a set of functions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from rpkrr._ext import linalg, loops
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
        # Two megabytes, in whole tiles of the compiled product.
        return max(2**18 // max(self.width, 1) // 96, 4) * 96

    @property
    def scattered_sums(self) -> int:
        """How many sums `add` keeps, if a row adds to few of them, so that keeping them costs."""
        return 0

    @abstractmethod
    def locate(self, block: Block) -> Any:
        """Do the work on x that the methods below share."""

    def require_inside(self, block: Block) -> None:  # noqa: B027
        """Refuse rows at which the functions are not defined."""

    def matrix(self, located: Any) -> Array:
        return located

    def prepare(self, coef: Array) -> Array:
        """Prepare coefficients for `apply`."""
        return coef

    def apply(self, located: Any, prepared: Array) -> Array:
        """F @ coef."""
        return located @ prepared

    def apply_from(self, start: Array, located: Any, prepared: Array) -> Array:
        """start + F @ coef, where `start` is one row."""
        applied = self.apply(located, prepared)
        applied += start
        return applied

    def squared_norms(self, start: Array, located: Any, prepared: Array) -> Array:
        """Those of the rows of `apply_from`."""
        applied = self.apply_from(start, located, prepared)
        return np.einsum("ij,ij->i", applied, applied)

    def quadratic_forms(self, located: Any, others: Array, matrix: Array) -> Array:
        """xᵀ `matrix` x for each row x of [F, others]. The matrix is symmetric."""
        rows = np.hstack([self.matrix(located), others])
        return np.einsum("ij,ij->i", rows @ matrix, rows)

    def zeros(self, columns: int) -> Array:
        """Empty sums for `add`, with this many other columns. Sums of parts add."""
        return loops.aligned(self.width + 1 + columns, loops.padded(self.width))

    def add(self, sums: Array, located: Any, weight: Array | None, others: Array) -> None:
        loops.add_gram(located, weight, others, sums)

    def sparse_products(self, located: Any, matrix: Any) -> Array:
        """matrixᵀ F, for a CSR array with a row for each of the block's."""
        return np.asarray(matrix.T @ self.matrix(located))

    @property
    def group_step(self) -> int:
        """Rows at a time for `add_by_group`."""
        return min(self.step, self.matrix_step)

    @property
    def sum_to_one(self) -> slice | None:
        """Functions whose sum is the constant, if any are known."""
        return None

    def expect_groups(self, located: Any) -> None:  # noqa: B027
        """These rows will be added by group, so `apply` may share what that needs."""

    def group_zeros(self, groups: int, columns: int) -> Array:
        """Empty sums for `add_by_group`. Sums of parts add."""
        return np.zeros((groups, columns, self.width))

    def add_by_group(self, sums: Array, located: Any, group: Array, factors: Array) -> None:
        """Add factors[i, c] F[i] to the sum for group[i] and c."""
        loops.scatter(group, factors, np.ascontiguousarray(self.matrix(located)), sums)

    def finish_groups(self, sums: Array) -> Array:
        """Return those sums, indexed by group, column of the factors and function."""
        return sums[:, :, : self.width]

    def finish(self, sums: Array) -> Array:
        """Return Fᵀ W [F, 1, others]."""
        products = sums[:, : self.width].T.copy()
        linalg.mirror(products[:, : self.width])
        return products


def column_ranges(bases: Sequence[Basis]) -> list[slice]:
    """The columns of each, when they stand side by side."""
    ends = list(accumulate(basis.width for basis in bases))
    return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]


def basis_totals(basis: Basis, rows: Block, factors: Array) -> Array:
    """Σ factor × F over the rows, for the basis's F, in a row for each column of factors."""
    sums = basis.group_zeros(1, factors.shape[1])
    for start in range(0, len(rows), basis.group_step):
        some = slice(start, start + basis.group_step)
        one_group = np.zeros(len(factors[some]), np.int64)
        basis.add_by_group(sums, basis.locate(rows[some]), one_group, factors[some])
    return np.asarray(basis.finish_groups(sums)[0])
