from rpkrr._runtime.types import Array

MAX_DEGREE: int
KINDS: dict[str, int]

def available() -> list[str]: ...
def selected() -> str: ...
def select(name: str) -> None: ...
def padded(columns: int) -> int: ...
def aligned(rows: int, columns: int, zero: bool = ...) -> Array: ...
def transposed(points: Array) -> Array: ...
def kernel_block(kind: int, poly: Array, a: Array, bt: Array) -> Array: ...
def layered_block(kind: int, poly: Array, a: Array, bt: Array, scale: Array) -> Array: ...
def add_product(
    kind: int,
    poly: Array,
    a: Array,
    b: Array,
    at_b: Array,
    out_a: Array,
    at_a: Array | None = ...,
    out_b: Array | None = ...,
) -> None: ...
def linear_residuals(
    a: Array, whitener: Array, coef: Array, y: Array, origin: float
) -> tuple[Array, Array]: ...
def standardise(a: Array, centre: Array, scale: Array, shift: Array, out: Array) -> None: ...
def side_by_side(matrices: list[Array]) -> Array: ...
def monomials(margins: Array, centre: Array, bound: float, factors: Array) -> Array: ...
def add_gram(a: Array, weight: Array | None, side: Array, out: Array) -> None: ...
def locate(
    x: Array, shift: float, scale: float, periodic: bool, edges: Array, frames: Array, lookup: Array
) -> tuple[Array, Array]: ...
def add_moments(
    cell: Array, t: Array, weight: Array | None, side: Array, degree: int, sums: Array
) -> None: ...
def add_rows(
    x: Array,
    shift: float,
    scale: float,
    periodic: bool,
    edges: Array,
    frames: Array,
    lookup: Array,
    y: Array,
    origin: float,
    degree: int,
    sums: Array,
) -> tuple[float, float]: ...
def add_squared_scores(
    x: Array,
    shift: float,
    scale: float,
    periodic: bool,
    edges: Array,
    frames: Array,
    lookup: Array,
    fit: Array,
    y: Array,
    origin: float,
    null_sums: Array,
    fit_sums: Array,
) -> None: ...
def add_group_scores(
    x: Array,
    shift: float,
    scale: float,
    periodic: bool,
    edges: Array,
    frames: Array,
    lookup: Array,
    first: Array,
    band: Array,
    fit: Array,
    y: Array,
    origin: float,
    group: Array | None,
    sums: Array,
) -> None: ...
def evaluate(cell: Array, t: Array, coef: Array) -> Array: ...
def sweep(
    v: Array, values: Array, t: Array | None, jump: float, degree: int, index: Array, out: Array
) -> Array: ...
def times(a: Array, matrix: Array, onto: Array | None = None) -> Array: ...
def draw(
    key: tuple[int, int], index: Array, columns: int, signs: bool = ..., scale: float = ...
) -> Array: ...
def extremes(a: Array) -> Array | None: ...
def scatter(group: Array, factor: Array, rows: Array, sums: Array) -> None: ...
