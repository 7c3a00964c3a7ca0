"""What the guard wants: a tally of the outliers among the residuals."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import jumps
from rpkrr._input.rows import MIN_BLOCK_ROWS
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point, SparseResiduals
from rpkrr._sweep.survey import DENSE_CELLS
from rpkrr._sweep.wants import Reading, Want


@dataclass(frozen=True)
class NoiseScales:
    """Each response's standard deviation σ, and the size of one count in a row of weight 1.

    That size is in standard deviations: √(φ / factor) under a family, and else 0. A row of weight w
    has the unit h = max(1, size / √w).
    """

    deviations: Array
    count_sizes: Array

    def __getitem__(self, responses: Array) -> "NoiseScales":
        return NoiseScales(self.deviations[responses], self.count_sizes[responses])


def _among_sparse(found: SparseResiduals, scales: NoiseScales) -> Array:
    """A zero of y is an outlier in few columns, which are made dense."""
    root = np.ones(found.stored.shape[0]) if found.weights is None else np.sqrt(found.weights)
    stored, b, roots = found.stored, found.constant, root[found.entry_rows]
    response = stored.indices.astype(np.int64)
    weighted = (stored.data - b[response]) * roots
    tallies = jumps.tally_entries(weighted, roots, response, scales.deviations, scales.count_sizes)
    dense = np.flatnonzero(np.abs(b) * root.max() > jumps.LEAST_OUTLYING * scales.deviations)
    if len(dense):
        values, own = stored[:, dense].toarray() - b[dense], scales[dense]
        tallies[dense] = jumps.tally(values, found.weights, own.deviations, own.count_sizes)
    return tallies


def dense_step(point: Point) -> int:
    """The rows in a block whose residuals may be made dense."""
    return min(point.design.step, max(DENSE_CELLS // point.count, MIN_BLOCK_ROWS))


@dataclass(frozen=True)
class CountedOutliers(Want[Array]):
    """The tallies of `_ext/jumps.pyx`, in a row for each response."""

    at: Point
    scales: NoiseScales
    is_sparse: bool
    label = "weighing outliers"

    @property
    def step(self) -> int:
        return dense_step(self.at)

    @property
    def takes_a_lane(self) -> bool:
        return not self.is_sparse

    def zeros(self) -> Array:
        return np.zeros((self.at.count, jumps.TALLY_SIZE))

    def add(self, sums: Array, reading: Reading) -> Array:
        scales = self.scales
        if self.is_sparse:
            return sums + _among_sparse(reading.sparse, scales)
        found = reading.residuals
        return sums + jumps.tally(
            found.values, found.weights, scales.deviations, scales.count_sizes
        )
