from rpkrr._runtime.types import Array

def warped(x: Array, centre: float, width: float) -> Array: ...
def spline_pieces(knots: Array) -> Array: ...
def bsplines(
    x: Array,
    knots: Array,
    pieces: Array,
    first_column: int,
    first_out: Array,
    values_out: Array | None,
) -> None: ...
def tensor(
    outer: Array,
    inner: Array,
    outer_values: Array,
    inner_values: Array,
    step: int,
    shift: int,
    first_out: Array,
    values_out: Array,
) -> None: ...
def add_levels(values: Array, layout: Array, first: Array) -> None: ...
def whole_columns(values: Array) -> Array: ...
