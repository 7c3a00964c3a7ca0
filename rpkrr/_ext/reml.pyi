from collections.abc import Sequence

from rpkrr._ext.bands import Bands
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
def penalties_by_bands(
    bands: Bands,
    dense: Array,
    starts: Array,
    rules: Array,
    line: int,
    first: list[float],
    least: list[float],
    most: float,
    dof: float,
    copies: float,
    variance: float,
    everywhere: bool,
) -> Array | None: ...
