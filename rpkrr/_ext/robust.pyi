from typing import Any

from rpkrr._ext.guard import ResidualRows
from rpkrr._ext.independent import PlainTest
from rpkrr._runtime.types import Array

class RowTest:
    def __init__(self, rows: Any, leverage: Any, problem: Any) -> None: ...
    def run(
        self,
        may_keep_family: bool,
        plain: PlainTest | None,
        plain_rows: ResidualRows | None,
        most_paired: float,
        gate: float,
        wald_weight: float,
        enough: float,
        least_variance: float,
    ) -> tuple[Array, Array, Array, Array | None] | None: ...
