from collections.abc import Iterable

from rpkrr._runtime.types import Array

LEAST_OUTLYING: float
TALLY_SIZE: int

def tally(
    residuals: Array, weights: Array | None, deviations: Array, count_sizes: Array
) -> Array: ...
def tally_entries(
    weighted: Array, roots: Array, responses: Array, deviations: Array, count_sizes: Array
) -> Array: ...
def exponent(sizes: Iterable[float], shares: Iterable[float], level: float) -> float: ...
