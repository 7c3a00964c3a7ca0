"""A root T of the inverse of a penalised Gram matrix A, so that TᵀAT = I; and those of its parts.

The functions that a part lacks have the rows R of T. Let V be an orthonormal basis of those rows.
Then T(I − VVᵀ) is zero in them, and in the others it is a root for the part. So each of a model's
terms can be left out at a cost of O(p²), and not of O(p³).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpkrr._ext import linalg
from rpkrr._ext.roots import inverse_root
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.matrices import COLLINEAR
from rpkrr._runtime.types import Array

#: A collinear function leans on another if that makes up this share of its length.
_LEANS = 1e-4


class Solved(NamedTuple):
    """For some products b with the functions: the `coordinates` Tᵀb, and the `coef` A⁻¹b."""

    coordinates: Array
    coef: Array


@dataclass(frozen=True)
class InverseRoot:
    """T is the `matrix`, for A = `gram` + diag(`ridge`). Collinear functions have rows of zeros.

    `scale` holds the functions' lengths. The first function is the constant.
    """

    gram: Array
    ridge: Array
    scale: Array
    matrix: Array

    @classmethod
    def of(cls, gram: Array, ridge: Array, lengths: Array, intercept: bool) -> "InverseRoot":
        """`lengths` are the functions' squared lengths, which set the scale of rounding."""
        return cls(gram, ridge, *inverse_root(gram, ridge, lengths, intercept, COLLINEAR))

    times = forwarded[Callable[[Array], Array]]("matrix.dot")
    transposed_times = forwarded[Callable[[Array], Array]]("matrix.T.dot")

    @cached_property
    def inverse(self) -> Array:
        return self.matrix @ self.matrix.T

    @cached_property
    def variances(self) -> Array:
        """The diagonal of A⁻¹."""
        return np.asarray(np.einsum("ij,ij->i", self.matrix, self.matrix))

    @property
    def trace(self) -> float:
        """That of the hat matrix."""
        return float(self.matrix.shape[1] - self.ridge @ self.variances)

    @cached_property
    def dropped(self) -> Array:
        """The collinear functions, but for the constant."""
        return np.flatnonzero(self.variances[1:] == 0) + 1

    def aliases(self, stop: int) -> Array:
        """Each of those before `stop`, less the combination of the others that equals it."""
        dropped = self.dropped[self.dropped < stop]
        aliases = self.times(self.transposed_times(-self.gram[:, dropped]))
        aliases[dropped, np.arange(len(dropped))] = 1.0
        return aliases

    @cached_property
    def _leaning(self) -> Array:
        """For each collinear function, a column that marks those it leans on."""
        lengths = np.abs(self.aliases(len(self.ridge))) * self.scale[:, None]
        return np.asarray(lengths > _LEANS * self.scale[self.dropped])

    def part(self, places: Array, ridge: Array) -> "PartOfRoot | None":
        """That of the functions at these places.

        There is none if their ridge differs, or if a collinear one must stand in for one that left.
        """
        left = np.ones(len(self.ridge), bool)
        left[places] = False
        leaning = self._leaning[left][:, ~left[self.dropped]]
        if (self.ridge[places] != ridge).any() or leaning.any():
            return None
        left[self.dropped] = False
        rows = self.matrix[left].T
        if not left.any():
            return PartOfRoot(self, places, rows, self.matrix[:, :0])
        # Those rows are (VR)ᵀ, so TV is the same columns of A⁻¹, times R⁻¹.
        lost, triangle = linalg.qr(rows)
        moved = self.inverse[left].T @ linalg.invert_lower(triangle.T).T
        return PartOfRoot(self, places, lost, moved)


@dataclass(frozen=True)
class PartOfRoot:
    """The root for the `whole`'s functions at these `places`. `lost` is V, and `moved` is TV.

    Its two products are with T(I − VVᵀ). Its `matrix` has fewer columns, and so other coordinates.
    """

    whole: InverseRoot
    places: Array
    lost: Array
    moved: Array

    @property
    def ridge(self) -> Array:
        return self.whole.ridge[self.places]

    def _projected(self, coordinates: Array) -> Array:
        return np.asarray(coordinates - self.lost @ (self.lost.T @ coordinates))

    def times(self, coordinates: Array) -> Array:
        return self.whole.times(self._projected(coordinates))[self.places]

    def transposed_times(self, products: Array) -> Array:
        padded = np.zeros((len(self.whole.ridge), products.shape[1]))
        padded[self.places] = products
        return self._projected(self.whole.transposed_times(padded))

    def from_whole(self, solved: Solved) -> Solved:
        along = self.lost.T @ solved.coordinates
        coef = (solved.coef - self.moved @ along)[self.places]
        return Solved(solved.coordinates - self.lost @ along, coef)

    @property
    def trace(self) -> float:
        variances = (self.whole.variances - np.sum(self.moved**2, axis=1))[self.places]
        return float(len(self.lost) - self.lost.shape[1] - self.ridge @ variances)

    def aliases(self, stop: int) -> Array:
        own = np.isin(self.whole.dropped, self.places[:stop])
        return self.whole.aliases(len(self.whole.ridge))[np.ix_(self.places, own)]

    @cached_property
    def matrix(self) -> Array:
        """T N, for an orthonormal basis N of all that V leaves.

        Turn V = [V₁; V₂] so that its square top V₁ is symmetric and positive. With E = [I; 0],
        I − (V + E)(I + V₁)⁻¹(V + E)ᵀ reflects V onto −E (Schreiber and Parlett, 1988), and its
        other columns are N.
        """
        matrix, count = self.whole.matrix[self.places], self.lost.shape[1]
        if not count:
            return matrix
        left, _, right = linalg.svd(self.lost[:count])
        v = self.lost @ (left @ right).T
        v[:count] += np.eye(count)
        found = (matrix @ v) @ np.linalg.solve(v[:count], -v[count:].T)
        found += matrix[:, count:]
        return np.asarray(found)
