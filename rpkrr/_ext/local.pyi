from rpkrr._runtime.types import Array

def spline_pieces(knots: Array) -> Array: ...
def bsplines(
    x: Array, knots: Array, pieces: Array, first_column: int, first_out: Array, values_out: Array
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
def add_gram(
    first: Array,
    values: Array,
    weight: Array | None,
    dense: Array,
    gram: Array,
    cross: Array,
) -> None: ...
def times(first: Array, values: Array, coef: Array) -> Array: ...
def quadratic_forms(first: Array, values: Array, matrix: Array) -> Array: ...
def dense(first: Array, values: Array, columns: int) -> Array: ...
def scatter(group: Array, first: Array, values: Array, factor: Array, sums: Array) -> None: ...
def add_sparse(
    first: Array, values: Array, starts: Array, columns: Array, stored: Array, sums: Array
) -> None: ...
