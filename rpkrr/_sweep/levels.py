"""What is wanted of eliminated factors: sums by level, and the weights of their shared cells."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpkrr._bases.local import Number
from rpkrr._ext import diagnostics, loops
from rpkrr._ext.reading import side_by_side
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.information import RunningSums
from rpkrr._sweep.points import Point, WorkingResiduals
from rpkrr._sweep.posterior import ROWS
from rpkrr._sweep.repeats import Repeats
from rpkrr._sweep.scores import Grouping, Labelled, Runs
from rpkrr._sweep.sums import CrossProducts
from rpkrr._sweep.wants import Reading, Want

#: Rows' cells are added to their table once this many wait, or as many as it holds.
_WAITING = 2**20


class LevelTotals(NamedTuple):
    """The `whole` cross products, each level's weight, ZᵀW[X, r], and the rest of ZᵀWZ.

    That is the `cells` of two factors, above the diagonal; and for random effects, each one's row
    of the `blocks` that its level has.
    """

    whole: CrossProducts
    weights: Array
    totals: Array
    cells: Any
    blocks: Array


@dataclass
class _Sums:
    """The usual sums; for each level those of wF and of w[1, Z, r]; and each cell's weight.

    Some rows' weights and pairs of levels are still `waiting` to be added to those.
    """

    overall: RunningSums
    curved: Array
    others: Array
    cells: Any
    waiting: list[tuple[Array, Array, Array]]

    def all_cells(self) -> Any:
        if not self.waiting:
            return self.cells
        weights, *levels = map(np.concatenate, zip(*self.waiting, strict=True))
        places = tuple(one.astype(np.int32) for one in levels)
        more = scipy.sparse.csr_array((weights, places), self.cells.shape)
        return self.cells + more if self.cells.nnz else more

    def settled(self) -> "_Sums":
        return _Sums(self.overall, self.curved, self.others, self.all_cells(), [])

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.overall + other.overall,
            self.curved + other.curved,
            self.others + other.others,
            self.cells + other.cells,
            [],
        )


@dataclass(frozen=True)
class ByLevel(Want[LevelTotals]):
    """The information at a point, for so many `rows`."""

    at: Point
    rows: int

    @property
    def numbers(self) -> int:
        design = self.at.design
        of_cells = 2 * self.rows * (sum(design.factors.sizes[1:]))
        return design.factors.total * (design.width + self.at.count) + of_cells

    @property
    def takes_a_lane(self) -> bool:
        return False

    @property
    def _block_width(self) -> int:
        factors = self.at.design.factors
        return max(factors.sizes) if factors.random else 0

    def zeros(self) -> _Sums:
        design, count = self.at.design, self.at.count
        levels = design.factors.total
        return _Sums(
            RunningSums.zeros(design, count),
            design.basis.group_zeros(levels, 1),
            np.zeros((levels, 1, 1 + design.linear.width + count + self._block_width)),
            scipy.sparse.csr_array((levels, levels)) if design.factors.are_crossed else 0,
            [],
        )

    def add(self, sums: _Sums, reading: Reading) -> _Sums:
        design, rows, found = self.at.design, reading.rows, reading.residuals
        entries, ones = design.factors.entries(reading.block), np.ones((len(reading.block), 1))
        sums.overall.include(design, rows, found)
        weights = ones[:, 0] if found.weights is None else np.ascontiguousarray(found.weights)
        scaled = [weights if one.values is None else weights * one.values for one in entries]
        for f in range(len(design.factors.columns)):
            own = [(one, w) for one, w in zip(entries, scaled, strict=True) if one.factor == f]
            of_block = [ones if one.values is None else one.values[:, None] for one, _ in own]
            of_block = [*of_block, *[ones] * self._block_width][: self._block_width]
            values = side_by_side([ones, rows.linear, found.values, *of_block])
            for entry, w in own:
                design.basis.add_by_group(sums.curved, rows.located, entry.places, w[:, None])
                loops.scatter(entry.places, w[:, None], values, sums.others)
        for (first, w), (second, _) in combinations(zip(entries, scaled, strict=True), 2):
            if first.factor != second.factor:
                products = w if second.values is None else w * second.values
                sums.waiting.append((products, first.places, second.places))
        is_due = sums.waiting and len(sums.waiting) * len(ones) > max(_WAITING, sums.cells.nnz)
        return sums.settled() if is_due else sums

    def closed(self, sums: _Sums) -> _Sums:
        return sums.settled()

    def finish(self, sums: _Sums) -> LevelTotals:
        design = self.at.design
        weights = np.maximum(sums.others[:, 0, 0], np.finfo(float).tiny ** 0.5)
        others, blocks = np.hsplit(sums.others[:, 0], [sums.others.shape[2] - self._block_width])
        totals = np.hstack([design.basis.finish_groups(sums.curved)[:, 0], others])
        return LevelTotals(sums.overall.finish(design), weights, totals, sums.cells, blocks)


class Moments(NamedTuple):
    """For each level Σ w and Σ w², as columns; and for each response Σ w a and the sums of a to a⁴.

    The scores are a = w r.
    """

    weights: Array
    squared_weights: Array
    weighted: Array
    first: Array
    second: Array
    third: Array
    fourth: Array


@dataclass(frozen=True)
class LevelMoments(Want[Moments]):
    """Those of a `factor`'s levels, with each response's residuals in its own of the `units`.

    For the slopes on a `number` z, a row has the weight w z² and the score w z r.
    """

    at: Point
    factor: Labelled
    units: Array
    number: Number | None = None

    @property
    def numbers(self) -> int:
        return self.factor.count * (2 + 5 * self.at.count)

    def zeros(self) -> Array:
        return np.zeros((self.factor.count, 1, 2 + 5 * self.at.count))

    def add(self, sums: Array, reading: Reading) -> Array:
        found, level = reading.residuals, self.factor.at(reading.block)
        w, r = found.weights, found.values / self.units
        z = None if self.number is None else self.number.at(reading.block)
        diagnostics.add_moments(level, w, z, r, sums[:, 0])
        return sums

    def finish(self, sums: Array) -> Moments:
        weights = np.maximum(sums[:, 0, :1], np.finfo(float).tiny ** 0.25)
        return Moments(weights, sums[:, 0, 1:2], *np.hsplit(sums[:, 0, 2:], 5))


@dataclass(frozen=True)
class LevelDeviances(Want[Array]):
    """For each level of one factor, half its rows' deviance at each of its effect's `deviations`.

    Each lacks a constant, which is the same at all of them.
    """

    at: WorkingResiduals
    deviations: Array

    @property
    def numbers(self) -> int:
        return self.deviations.size

    @property
    def takes_a_lane(self) -> bool:
        return False

    def zeros(self) -> Array:
        return np.zeros_like(self.deviations)[:, None]

    def add(self, sums: Array, reading: Reading) -> Array:
        at, block, factors = self.at, reading.block, self.at.design.factors
        eta, y = at.predictor(block, reading.rows), block.responses(at.responses)
        (level,), nodes = factors.levels(block), factors.summed(self.deviations, block)
        weights = np.ascontiguousarray(block.values.get("weights", np.ones((len(block), 1))))
        for start in range(0, len(block), ROWS):
            own = slice(start, start + ROWS)
            losses = at.family.losses(eta[own] + nodes[own], y[own])
            loops.scatter(level[own], weights[own], losses, sums)
        return sums

    def finish(self, sums: Array) -> Array:
        return sums[:, 0]


@dataclass(frozen=True)
class LevelSquares(Want[Array]):
    """For each absorbed level, Σ w² and each response's Σ a², for a = w r in its `units`.

    With `repeats`, a row's m copies are one term: each adds m times its square.
    """

    at: Point
    units: Array
    repeats: Repeats | None

    @property
    def numbers(self) -> int:
        return self.at.design.factors.total * (1 + self.at.count)

    def zeros(self) -> Array:
        return np.zeros((self.at.design.factors.total, 1, 1 + self.at.count))

    def add(self, sums: Array, reading: Reading) -> Array:
        values = _weights_and_scores(reading, self.units) ** 2
        if self.repeats is not None:
            values *= self.repeats.at(reading.block)[:, None]
        for level in self.at.design.factors.levels(reading.block):
            loops.scatter(level, np.ones((len(level), 1)), values, sums)
        return sums

    def finish(self, sums: Array) -> Array:
        return sums[:, 0]


def _weights_and_scores(reading: Reading, units: Array) -> Array:
    found = reading.residuals
    w = np.ones((len(reading.block), 1)) if found.weights is None else found.weights[:, None]
    return side_by_side([w, w * found.values / units])


@dataclass(frozen=True)
class LevelBatches(Want[Array]):
    """Σ w and each Σ a, by absorbed level and batch. The groups go to the `batches` in turn."""

    at: Point
    units: Array
    grouping: Grouping
    batches: int

    @property
    def numbers(self) -> int:
        return self.at.design.factors.total * self.batches * (1 + self.at.count)

    @property
    def ordered(self) -> bool:
        return isinstance(self.grouping, Runs)

    def zeros(self) -> Array:
        return np.zeros((self.at.design.factors.total * self.batches, 1, 1 + self.at.count))

    def add(self, sums: Array, reading: Reading) -> Array:
        values = _weights_and_scores(reading, self.units)
        batch = reading.groups(self.grouping) % self.batches
        for level in self.at.design.factors.levels(reading.block):
            loops.scatter(level * self.batches + batch, np.ones((len(level), 1)), values, sums)
        return sums

    def finish(self, sums: Array) -> Array:
        return sums.reshape(-1, self.batches, sums.shape[2])


@dataclass(frozen=True)
class SumsByLevel(Want[Array]):
    """For each fixed level, the sums of so many `columns` of a `function` of η and the rows.

    They are for so many of the first `factors`.
    """

    at: WorkingResiduals
    function: Callable[[Array, Block], Array]
    columns: int
    factors: int

    @property
    def _levels(self) -> int:
        return sum(self.at.design.factors.counts[: self.factors])

    @property
    def numbers(self) -> int:
        return self._levels * self.columns

    @property
    def takes_a_lane(self) -> bool:
        return False

    def zeros(self) -> Array:
        return np.zeros((self._levels, 1, self.columns))

    def add(self, sums: Array, reading: Reading) -> Array:
        block = reading.block
        values = self.function(self.at.predictor(block, reading.rows)[:, 0], block)
        for level in self.at.design.factors.levels(block)[: self.factors]:
            loops.scatter(level, np.ones((len(block), 1)), np.ascontiguousarray(values), sums)
        return sums

    def finish(self, sums: Array) -> Array:
        return sums[:, 0]
