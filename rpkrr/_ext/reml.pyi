from collections.abc import Sequence

from rpkrr._runtime.types import Array

def penalties(
    gram: Array,
    cross: Array,
    starts: Array,
    rules: Array,
    first: Sequence[float],
    least: Sequence[float],
    rss: float,
    dof: float,
    copies: float,
    variance: float,
    everywhere: bool,
) -> Array: ...
