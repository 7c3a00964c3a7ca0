from collections.abc import Sequence

from rpkrr._ext.bands import Bands
from rpkrr._runtime.types import Array

class Reduced:
    def __init__(self, whole: Array, to_fixed: Array, products: Array, squares: Array) -> None: ...

def penalties(
    reduced: Reduced,
    starts: Array,
    rules: Array,
    first: Sequence[float],
    least: Sequence[float],
    dof: float,
    variance: float,
    everywhere: bool,
    curve: tuple[int, Bands, Array, float] | None = None,
) -> Array: ...
