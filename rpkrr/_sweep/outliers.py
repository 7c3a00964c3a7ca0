"""What the guard wants: a tally of the outliers among the residuals."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import glm
from rpkrr._input.rows import MIN_BLOCK_ROWS
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point, SparseResiduals
from rpkrr._sweep.survey import DENSE_CELLS
from rpkrr._sweep.wants import Reading, Want

#: A residual beyond this many standard deviations is an outlier. Normal noise has 3% of its
#: variance there. A family's own skewness accounts for more of the tail, so it has the second
#: figure. studies/calibration.py and studies/families.py check them.
OUTLYING, OUTLYING_IN_FAMILY = 3.0, 5.0
#: Outliers of each sign fall in this many classes, each √2 times the last: up to 4,096 units.
CLASSES = 24


@dataclass(frozen=True)
class NoiseScales:
    """Each response's standard deviation σ, and the size of one count in a row of weight 1.

    That size is in standard deviations: √(φ / factor) under a family, and else 0. A row of weight w
    has the unit h = max(1, size / √w).
    """

    deviations: Array
    count_sizes: Array

    @property
    def bounds(self) -> Array:
        """Weighted residuals within these are no outliers."""
        return np.where(self.count_sizes > 0, OUTLYING_IN_FAMILY, OUTLYING) * self.deviations

    def __getitem__(self, responses: Array) -> "NoiseScales":
        return NoiseScales(self.deviations[responses], self.count_sizes[responses])


@dataclass(frozen=True)
class Outliers:
    """The outliers' `counts`, and sums of `squares` in units, by response, sign and class."""

    counts: Array
    squares: Array

    @classmethod
    def among(cls, residuals: Array, weights: Array | None, scales: NoiseScales) -> "Outliers":
        """Tally residuals that are not yet weighted, with a column for each response."""
        outlying = glm.outlying(weights, residuals, scales.bounds)
        row, response = np.divmod(outlying, residuals.shape[1])
        root = np.ones(len(row)) if weights is None else np.sqrt(weights[row])
        return cls._tally(residuals[row, response] * root, root, response, scales)

    @classmethod
    def among_sparse(cls, found: SparseResiduals, scales: NoiseScales) -> "Outliers":
        """A zero of y is an outlier in few columns."""
        root = np.ones(found.stored.shape[0]) if found.weights is None else np.sqrt(found.weights)
        bounds, stored, b = scales.bounds, found.stored, found.constant
        is_dense = np.abs(b) * root.max() > bounds
        row, response = found.entry_rows, stored.indices
        weighted = (stored.data - b[response]) * root[row]
        outlying = np.abs(weighted) > np.where(is_dense, np.inf, bounds)[response]
        total = cls._tally(weighted[outlying], root[row[outlying]], response[outlying], scales)
        if is_dense.any():
            dense = np.flatnonzero(is_dense)
            more = cls.among(stored[:, dense].toarray() - b[dense], found.weights, scales[dense])
            total.counts[dense], total.squares[dense] = more.counts, more.squares
        return total

    @classmethod
    def _tally(
        cls, weighted: Array, root: Array, response: Array, scales: NoiseScales
    ) -> "Outliers":
        """Each array has an entry for each outlying residual."""
        k = len(scales.deviations)
        units = np.maximum(scales.count_sizes[response] / root, 1.0)
        sizes = weighted / scales.deviations[response] / units
        beyond = np.abs(sizes) > 1
        response, sizes = response[beyond], sizes[beyond]

        steps = np.minimum(np.log2(sizes**2), CLASSES - 1).astype(np.intp)
        cells, shape = (2 * response + (sizes < 0)) * CLASSES + steps, (k, 2, CLASSES)
        counts = np.bincount(cells, minlength=2 * CLASSES * k)
        squares = np.bincount(cells, sizes**2, minlength=2 * CLASSES * k)
        return cls(counts.reshape(shape), squares.reshape(shape).astype(float, copy=False))

    def __getitem__(self, responses: Array) -> "Outliers":
        return Outliers(self.counts[responses], self.squares[responses])

    def __add__(self, other: "Outliers") -> "Outliers":
        return Outliers(self.counts + other.counts, self.squares + other.squares)

    @property
    def sizes(self) -> Array:
        """Each class's root mean square, with its sign."""
        return np.sqrt(self.squares / np.maximum(self.counts, 1)) * [[1], [-1]]


def dense_step(point: Point) -> int:
    """The rows in a block whose residuals may be made dense."""
    return min(point.design.step, max(DENSE_CELLS // point.count, MIN_BLOCK_ROWS))


@dataclass(frozen=True)
class CountedOutliers(Want[Outliers]):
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

    def zeros(self) -> Outliers:
        return Outliers.among(np.empty((0, self.at.count)), None, self.scales)

    def add(self, sums: Outliers, reading: Reading) -> Outliers:
        if self.is_sparse:
            return sums + Outliers.among_sparse(reading.sparse, self.scales)
        found = reading.residuals
        return sums + Outliers.among(found.values, found.weights, self.scales)
