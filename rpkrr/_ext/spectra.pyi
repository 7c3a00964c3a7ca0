from typing import Any

from rpkrr._runtime.types import Array

ABSORBED: float

def decompose(
    beside: Any, kernel: Any
) -> tuple[Array, int, Array, Array, Array, Array, Array | None]: ...
def ridge(
    of: Any, rss: Array, dof: float, rule: int, lams: Array, variance: float
) -> tuple[Array, ...]: ...
