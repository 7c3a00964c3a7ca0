"""The guard's pass, which tallies the outliers among the residuals."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._input.rows import MIN_BLOCK_ROWS
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.cross_products import ResidualReader, SparseResiduals
from rpkrr._sweep.survey import DENSE_CELLS, Survey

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
    def among(cls, residuals: Array, root: Array, scales: NoiseScales) -> "Outliers":
        """Tally weighted residuals, a column for each response. `root` is √w for each row."""
        outlying = np.flatnonzero(np.abs(residuals) > scales.bounds)
        row, response = np.divmod(outlying, residuals.shape[1])
        return cls._tally(residuals[row, response], root[row], response, scales)

    @classmethod
    def among_sparse(cls, found: SparseResiduals, root: Array, scales: NoiseScales) -> "Outliers":
        """`among`, for residuals not yet weighted. A zero of y is an outlier in few columns."""
        bounds, stored, b = scales.bounds, found.stored, found.constant
        is_dense = np.abs(b) * root.max() > bounds
        row, response = found.entry_rows, stored.indices
        weighted = (stored.data - b[response]) * root[row]
        outlying = np.abs(weighted) > np.where(is_dense, np.inf, bounds)[response]
        total = cls._tally(weighted[outlying], root[row[outlying]], response[outlying], scales)
        if is_dense.any():
            dense = np.flatnonzero(is_dense)
            weighted = (stored[:, dense].toarray() - b[dense]) * root[:, None]
            more = cls.among(weighted, root, scales[dense])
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


def _tally(residuals: ResidualReader, scales: NoiseScales, blocks: Iterable[Block]) -> Outliers:
    outliers = Outliers.among(np.empty((0, residuals.count)), np.empty(0), scales)
    for block in blocks:
        if block.has_sparse_y and residuals.scales_y:
            sparse = residuals.sparse_at(block)
            root = np.ones(len(block)) if sparse.weights is None else np.sqrt(sparse.weights)
            outliers += Outliers.among_sparse(sparse, root, scales)
            continue
        dense = residuals.at(block, residuals.design.rows(block))
        root = np.ones(len(block)) if dense.weights is None else np.sqrt(dense.weights)
        outliers += Outliers.among(dense.values * root[:, None], root, scales)
    return outliers


def count_outliers(survey: Survey, residuals: ResidualReader, scales: NoiseScales) -> Outliers:
    step = min(residuals.design.step, max(DENSE_CELLS // residuals.count, MIN_BLOCK_ROWS))
    return survey.reduce(partial(_tally, residuals, scales), step, "weighing outliers")
