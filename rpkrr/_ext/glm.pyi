from typing import NamedTuple

from rpkrr._runtime.types import Array

FAMILIES: dict[str, int]

class Working(NamedTuple):
    weight: Array
    residual: Array
    deviance: Array
    certain: Array

def working(
    family: str,
    fitted: Array,
    offset: Array | None,
    y: Array,
    prior: Array | None,
    less: Array | None,
    theta: Array,
    least: Array,
) -> Working: ...
def scores(weight: Array | None, residual: Array, squared: bool) -> tuple[Array, Array]: ...
def influential(norms: Array, weight: Array | None, residual: Array, variance: float) -> Array: ...
def tweedie_series(mean: Array, first: Array, step: Array, terms: int, alpha: float) -> Array: ...
def totals(weight: Array | None, residual: Array) -> tuple[float, float, float]: ...
def capped_squares(weight: Array, residuals: Array, cap: float) -> Array: ...
