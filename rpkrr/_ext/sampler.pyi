from rpkrr._runtime.types import Array

BATCH: int

def simulated(
    lower: Array,
    order: Array,
    coefficients: Array,
    dof: float,
    selection: tuple[Array, Array] | None,
    tilts: Array,
    offsets: Array,
    tolerances: Array,
    batches: Array,
    ramps: Array,
    null_batches: int,
    normals: Array,
) -> tuple[list[int], Array]: ...
