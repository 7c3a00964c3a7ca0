from typing import Any

from rpkrr._runtime.types import Array

def score_law(
    z: Array,
    covariance: Array,
    ends: Array,
    matrix: Array,
    counts: Array,
    overlap: float,
    coefficients: Array,
    skew: float,
    has_plain_events: bool,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]: ...
def with_events(
    values: Array, of: Any, z: Array, counts: Array, sizes: Array, functions: Array, unshrunk: Array
) -> Array: ...
def wald(t_squares: Array, matrix: Array, counts: Array, overlap: float, skew: float) -> float: ...
def wald_parts(
    matrix: Array, counts: Array, overlap: float, skew: float
) -> tuple[Array, Array]: ...
