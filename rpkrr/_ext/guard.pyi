from collections.abc import Iterable

from rpkrr._ext.held_rows import HeldRows
from rpkrr._runtime.types import Array

class Signals:
    def __init__(
        self,
        rows: HeldRows,
        root: Array,
        multiplicity: Array,
        to_z: Array,
        coefficients: Array,
        ends: Array,
        covariance: Array,
        z: Array,
        beyond: Array,
    ) -> None: ...
    def are_material(self, skew: Array, kurtosis: Array, least: float) -> Array: ...
    def ratios(
        self, sizes: Array, shares: Array, units: Array | None, skewness: Array | None
    ) -> Array: ...

def exponent(sizes: Iterable[float], shares: Iterable[float], level: float) -> float: ...
