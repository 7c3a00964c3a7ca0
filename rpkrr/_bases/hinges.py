"""The penalised functions of a curve of many knots, as `_ext/bands.pyx` multiplies them."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import bands
from rpkrr._runtime.types import Array

#: With fewer B-splines a dense matrix is as fast.
FEWEST = 100
#: Places that lie closer would leave a change of slope under nine digits.
_LEAST_GAP = 1e-7


@dataclass(frozen=True, eq=False)
class Hinges:
    """The `features` at these `places`, or their transpose. Any further rows are zeros."""

    features: Array
    places: Array
    is_transposed: bool = False

    @classmethod
    def of(cls, features: Array, places: Array) -> "Hinges | None":
        """There are none, unless these are all the features but the constant."""
        if features.shape[1] != len(places) - 1:
            return None
        are_apart = places[0] == 0 and places[-1] == 1 and np.diff(places).min() > _LEAST_GAP
        return cls(features, places) if are_apart else None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.features.T.shape if self.is_transposed else self.features.shape

    @property
    def T(self) -> "Hinges":
        return Hinges(self.features, self.places, not self.is_transposed)

    def __matmul__(self, matrix: Array) -> Array:
        columns = np.ascontiguousarray(matrix[:, None] if matrix.ndim == 1 else matrix)
        if self.is_transposed:
            found = bands.hinges_transposed_times(self.places, columns)
        else:
            found = bands.hinges_times(self.places, columns, len(self.features))
        return found[:, 0] if matrix.ndim == 1 else found
