from rpkrr._runtime.types import Array

def penalised(mu: Array, squares: Array, lam: Array) -> tuple[Array, Array]: ...
def residual(mu: Array, squares: Array, lam: Array, variances: Array) -> tuple[Array, Array]: ...

RULES: dict[str, int]

def lam_ends(mu: Array, variances: Array, dof: float) -> tuple[float, float]: ...
def best(
    mu: Array,
    variances: Array,
    squares: Array,
    outside: Array,
    dof: float,
    rule: int,
    variance: float,
) -> Array: ...
