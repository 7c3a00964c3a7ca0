from enum import IntEnum

from rpkrr._ext.held_rows import HeldRows
from rpkrr._runtime.types import Array

LEAST_WEIGHT_ROOT: float

class Stage(IntEnum):
    SETTLED = 0
    SMALL = 1
    SUSPECT = 2
    FAR = 3

class ResidualRows:
    def __init__(
        self,
        design: HeldRows,
        root: Array,
        multiplicity: Array,
        responses: Array,
        residuals: Array | None,
        slopes: Array | None,
        are_all: bool,
    ) -> None: ...

class Guard:
    def responses_at(self, stage: Stage) -> Array: ...
    def scales(self) -> tuple[Array, Array]: ...
    def found_ratios(self) -> Array: ...
    def find_crossings(self) -> None: ...
    def advance(self, rows: ResidualRows, tallies: Array | None = None) -> None: ...

def noise_shapes(residuals: Array, variances: Array, n: int) -> Array: ...
