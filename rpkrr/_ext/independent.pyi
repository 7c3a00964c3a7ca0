from typing import Any

from rpkrr._ext.search import Search
from rpkrr._runtime.types import Array

class PlainTest:
    def __init__(
        self,
        candidates: Any,
        search: Search | None,
        z: Array,
        covariance: Array,
        dof: int,
        orthonormal: Array,
        metric: Array | None,
        graded: bool,
    ) -> None: ...
    def run(self, doubted: float) -> tuple[Array, Array, Array, Array] | None: ...
    def doubts(self) -> tuple[Array, Array]: ...
    def finish(self, log_pvalues: Array) -> tuple[Array, Array, Array, Array]: ...

def log_tails(weights: Array, dof: int, values: Array) -> Array: ...
