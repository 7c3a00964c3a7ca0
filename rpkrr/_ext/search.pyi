from rpkrr._runtime.types import Array

BATCH: int

class NullDraws:
    def __init__(self, lower: Array, order: Array, batches: int) -> None: ...
    @property
    def scores(self) -> Array: ...
    @property
    def totals(self) -> Array: ...
    def fill(self, start: int, stop: int, normals: Array) -> None: ...

class Forms:
    def __init__(
        self,
        covariance: Array,
        coefficients: Array,
        dof: float,
        criteria: Array | None = None,
        affine: Array | None = None,
    ) -> None: ...
    def widths(self, tilts: Array, tolerances: Array) -> Array: ...
    def simulate(
        self,
        start: int,
        stop: int,
        tilts: Array,
        offsets: Array,
        widths: Array,
        batches: Array,
        ramps: Array,
        draws: NullDraws,
        normals: Array,
    ) -> Array: ...
