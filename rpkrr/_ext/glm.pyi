from typing import NamedTuple

from rpkrr._runtime.types import Array

FAMILIES: dict[str, int]

class Working(NamedTuple):
    weight: Array
    residual: Array
    deviance: float

def working(
    family: str, eta: Array, y: Array, prior_weight: Array | None = None, theta: float = ...
) -> Working: ...
def tweedie_series(mean: Array, first: Array, step: Array, terms: int, alpha: float) -> Array: ...
