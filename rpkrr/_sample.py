"""The door: open the caller's data, check every row, and set up the null model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from rpkrr._bases import sketches
from rpkrr._input.rows import Rows, open_rows
from rpkrr._kernels import Extent
from rpkrr._nulls import Hypothesis
from rpkrr._passes.survey import Survey, survey
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Data, PerResponse, Seed
from rpkrr._runtime.warnings import warn
from rpkrr._runtime.workers import Workers
from rpkrr._stats import responses, side
from rpkrr._stats.responses import Known, Responses

Value = TypeVar("Value")


@dataclass(frozen=True)
class Sample:
    """`doubts` gathers warnings, which are issued on the caller's thread at the end."""

    rows: Rows
    seen: Survey
    workers: Workers
    doubts: list[str] = field(default_factory=list)

    @property
    def k(self) -> int:
        return len(self.rows.encodings["y"].codes)

    @property
    def extent(self) -> Extent:
        return Extent(self.seen.ranges["x"], self.seen.pilot.x, self.rows.encodings["x"].origins)

    def run(self, steps: Callable[[], Value]) -> Value:
        """Do the work where Ctrl-C can abandon it, then issue the doubts."""
        result = steps() if self.rows.distributed else self.workers.interruptible(steps)
        for doubt in dict.fromkeys(self.doubts):
            warn(doubt)
        return result

    def source(self, rng: Seed) -> sketches.Source:
        return sketches.Source(self.rows, self.seen, sketches.stream(rng), self.workers)

    def per_response(self, values: Array) -> PerResponse:
        """Drop the last axis, which runs over the responses, if y has one dimension."""
        if not self.rows.encodings["y"].flat:
            return values
        return values.item() if values.ndim == 1 else values[..., 0]

    def responses(self, null: Hypothesis) -> Responses:
        encodings, known = self.rows.encodings, None
        if null.function is not None or null.values is not None:
            known = Known(null.function, encodings["x"].origins, encodings["x"].flat)
        columns = side.build(null.degree, encodings.get("covariates"), self.seen)
        return responses.build(columns, known, self.seen.pilot)


def read(
    workers: Workers, nan_policy: str, intercept: bool, required: dict[str, Data], **optional: Data
) -> Sample:
    """Open the arguments. Only with an intercept may y and the covariates lose an offset."""
    arguments = required | {name: value for name, value in optional.items() if value is not None}
    shiftable = ["x", "groups", *(["y", "covariates"] if intercept else [])]
    seen = survey(open_rows(arguments, workers, shiftable), nan_policy)
    return Sample(seen.rows, seen, workers)


def require_variation(sample: Sample) -> None:
    low, high = sample.seen.ranges["x"]
    if sample.seen.n < 3:
        raise DataValueError(
            "x", f"x has too few rows: {sample.seen.n} complete, and at least 3 are needed"
        )
    if (low == high).all():
        raise DataValueError("x", "x is constant, so nothing can depend on it")
    if len(low) == 1:
        lower, upper = np.quantile(sample.seen.pilot.x, [0.05, 0.95])
        if 0 < upper - lower < 1e-6 * (high[0] - low[0]):
            sample.doubts.append(
                "nine tenths of x lie within a millionth of its range, where little can be "
                "resolved; remove its outliers, or use its logarithm or ranks"
            )
