"""A sample of the rows that can sway a test, with their residuals or a tally of the outliers."""

import operator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases.design import Coefficients, Design, DesignRows
from rpkrr._ext import loops
from rpkrr._input.rows import MIN_BLOCK_ROWS, Rows, concatenate
from rpkrr._input.table import Block, Part, join
from rpkrr._passes.cross_products import Residuals, SparseResiduals
from rpkrr._passes.survey import DENSE_CELLS, PILOT_ROWS
from rpkrr._runtime.types import Array

#: A residual beyond this many standard deviations is an outlier. Normal noise has 3% of its
#: variance there. A family's own skewness accounts for more of the tail, so it has the second
#: figure. studies/calibration.py and studies/families.py check them.
OUTLYING, OUTLYING_IN_FAMILY = 3.0, 5.0
#: Outliers of each sign fall in this many classes, each √2 times the last: up to 4,096 units.
CLASSES = 24
#: If the rows are more than the pilot's, about this many are drawn by their leverage, and as
#: many again at random. The guard's exponent is then within a few percent of that from all rows.
SAMPLED = 1024
#: 2⁶⁴ over the golden ratio. Its multiples, modulo 2⁶⁴, are evenly spread (Knuth, TAOCP 3, §6.4).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
#: Leverage is estimated from this many random directions, with an error of 50%. It only guides a
#: sample, whose weights make up for the error.
_PROBES = 8
_PROBE_KEY = (0x452821E638D01377, 0xBE5466CF34E90C6C)


@dataclass(frozen=True)
class NoiseScales:
    """Each response's standard deviation σ, and its `grain`: 0, or under a family √(φ / factor).

    A row of weight w has the unit h = max(1, grain / √w), in standard deviations.
    """

    deviations: Array
    grains: Array

    @property
    def bounds(self) -> Array:
        """Weighted residuals within these are no outliers."""
        return np.where(self.grains > 0, OUTLYING_IN_FAMILY, OUTLYING) * self.deviations

    def __getitem__(self, responses: Array) -> "NoiseScales":
        return NoiseScales(self.deviations[responses], self.grains[responses])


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
        units = np.maximum(scales.grains[response] / root, 1.0)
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


@dataclass(frozen=True)
class RowSample:
    """Some rows, the `root` of each one's weight, and the number of rows that each stands for."""

    block: Block
    positions: Array
    root: Array
    multiplicity: Array

    @classmethod
    def joined(cls, samples: list["RowSample"]) -> "RowSample":
        return cls(
            join([one.block for one in samples]),
            np.concatenate([one.positions for one in samples]),
            np.concatenate([one.root for one in samples]),
            np.concatenate([one.multiplicity for one in samples]),
        )


@dataclass(frozen=True)
class Leverage:
    """Draws from n rows, taking row i's share of the leverage to be wᵢ ‖Xᵢ @ probes‖²."""

    design: Design
    probes: Coefficients
    n: int

    @classmethod
    def on(cls, design: Design, functions: Array, gram: Array, n: int) -> "Leverage":
        """Leverage on X @ `functions`, whose weighted Gram matrix is `gram`."""
        directions = loops.draw(_PROBE_KEY, np.arange(len(gram), dtype=np.int64), _PROBES)
        total = np.sum(directions * (gram @ directions))
        return cls(design, design.prepare(functions @ directions / np.sqrt(total)), n)

    def draw(self, block: Block, rows: DesignRows, root: Array) -> RowSample:
        chance = np.ones(len(block))
        if self.n > PILOT_ROWS:
            probed = self.design.times(rows, self.probes)
            share = np.einsum("ij,ij->i", probed, probed) * root**2
            chance = np.minimum(SAMPLED * (share + 1 / self.n), 1.0)
        positions = block.position + np.arange(len(block), dtype=np.int64)
        drawn = np.flatnonzero(positions.view(np.uint64) * _GOLDEN * 2.0**-64 <= chance)
        return RowSample(block.without_y()[drawn], positions[drawn], root[drawn], 1 / chance[drawn])


@dataclass(frozen=True)
class Influence:
    samples: list[RowSample]
    outliers: Outliers

    def __add__(self, other: "Influence") -> "Influence":
        return Influence(self.samples + other.samples, self.outliers + other.outliers)

    @property
    def sample(self) -> RowSample:
        return RowSample.joined(self.samples)


def _step(design: Design, residuals: Residuals) -> int:
    return min(design.step, max(DENSE_CELLS // residuals.count, MIN_BLOCK_ROWS))


def _influence(
    leverage: Leverage, residuals: Residuals, scales: NoiseScales, part: Part
) -> Influence:
    samples, outliers = [], Outliers.among(np.empty((0, residuals.count)), np.empty(0), scales)
    for block in part.blocks(_step(leverage.design, residuals)):
        rows = leverage.design.rows(block)
        keeps_zeros = block.has_sparse_y and residuals.scales_y
        found = residuals.sparse_at(block) if keeps_zeros else residuals.at(block, rows)
        root = np.ones(len(block)) if found.weights is None else np.sqrt(found.weights)
        if isinstance(found, SparseResiduals):
            outliers += Outliers.among_sparse(found, root, scales)
        else:
            weighted = found.values if found.weights is None else found.values * root[:, None]
            outliers += Outliers.among(weighted, root, scales)
        sample = leverage.draw(block, rows, root)
        if len(sample.block):
            samples.append(sample)
    return Influence(samples, outliers)


def influence(
    rows: Rows, leverage: Leverage, residuals: Residuals, scales: NoiseScales
) -> Influence:
    """Sample the rows, and tally the outliers."""
    job = partial(_influence, leverage, residuals, scales)
    return rows.reduce(job, operator.add, "weighing outliers")


def _sampled_residuals(
    leverage: Leverage, residuals: Residuals, part: Part
) -> list[tuple[RowSample, Array]]:
    samples = []
    for block in part.blocks(_step(leverage.design, residuals)):
        rows = leverage.design.rows(block)
        found = residuals.at(block, rows)
        root = np.ones(len(block)) if found.weights is None else np.sqrt(found.weights)
        sample = leverage.draw(block, rows, root)
        if len(sample.block):
            values = found.values[sample.positions - block.position]
            samples.append((sample, values * sample.root[:, None]))
    return samples


def sampled_residuals(
    rows: Rows, leverage: Leverage, residuals: Residuals
) -> tuple[RowSample, Array]:
    """Sample the rows. Also return their residuals, each times the root of its weight."""
    job = partial(_sampled_residuals, leverage, residuals)
    samples, values = zip(*rows.reduce(job, concatenate, "finding isolated rows"), strict=True)
    return RowSample.joined(list(samples)), np.vstack(values)
