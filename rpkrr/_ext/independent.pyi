from typing import Any

from rpkrr._ext.alternative import Tested
from rpkrr._ext.guard import Guard, ResidualRows
from rpkrr._ext.search import Search
from rpkrr._runtime.types import Array

class PlainTest:
    guard: Guard
    def __init__(
        self,
        tested: Tested,
        places: Array,
        candidates: Any,
        search: Search | None,
        dispersion: Any,
        stated_dof: float,
        factors: Array | None,
        are_binary: Array,
        level: float,
    ) -> None: ...
    @property
    def is_done(self) -> bool: ...
    def run(self, rows: ResidualRows | None) -> bool: ...
    def plain_signals(self) -> Array: ...
    def find_along(self, rows: ResidualRows) -> None: ...
    def doubt(self, log_pvalues: Array) -> None: ...
    def figures(self) -> tuple[Array, Array, Array, Array | None, Array]: ...

def log_tails(weights: Array, dof: int, values: Array) -> Array: ...
