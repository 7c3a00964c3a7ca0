from rpkrr._runtime.types import Array

def spline_pieces(knots: Array, derivative: bool = False) -> Array: ...
def bsplines(
    x: Array, knots: Array, pieces: Array, first_column: int, first_out: Array, values_out: Array
) -> None: ...
def add_gram(
    first: Array,
    values: Array,
    weight: Array | None,
    dense: Array,
    gram: Array | None,
    cross: Array,
) -> None: ...
def add_cross(
    first: Array, values: Array, weight: Array | None, dense: Array, cross: Array
) -> None: ...
def add_between(
    first: Array,
    values: Array,
    other_first: Array,
    other_values: Array,
    weight: Array | None,
    out: Array,
) -> None: ...
def times(first: Array, values: Array, coef: Array) -> Array: ...
def quadratic(first: Array, values: Array, matrix: Array) -> Array: ...
def scatter(group: Array, first: Array, values: Array, factor: Array, sums: Array) -> None: ...
