from rpkrr._ext.loops import Cells
from rpkrr._runtime.types import Array

class Rows:
    cell: Array
    t: Array
    line: Array | None
    nbytes: int
    def __init__(
        self,
        x: Array,
        cells: Cells,
        warp: tuple[float, float] | None,
        line: tuple[float, float] | None,
    ) -> None: ...

def add_moments(rows: Rows, weight: Array | None, other: Array | None, sums: Array) -> None: ...
def evaluate(rows: Rows, cubics: Array, slope: float) -> Array: ...
