from typing import Any, Self

from rpkrr._runtime.types import Array

class Search:
    def __init__(
        self, candidates: Any, dof: int = 0, selection: Any = None, is_bounded: bool = False
    ) -> None: ...
    def under(self, covariance: Array, weights: Array | None = None) -> Self: ...
    def adjusted(self, log_p: Array) -> Array: ...
    def inverse(self, log_p: float) -> float: ...

def verdict_of(
    search: Search | None,
    law: Any,
    log_pvalues: Array,
    zscores: Array,
    values: Array,
    favoured: int,
) -> Array: ...
