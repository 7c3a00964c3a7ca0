"""What a sandwich covariance wants: sums of the scores wᵢ rᵢ Xᵢ, or of their squares."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rpkrr._bases.coded import CodedBasis
from rpkrr._bases.design import Design, PreparedCoef
from rpkrr._bases.local import Number
from rpkrr._ext import glm, loops
from rpkrr._ext.reading import side_by_side
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.equal_rows import EqualRows
from rpkrr._sweep.information import GramOfLanes, RunningSums
from rpkrr._sweep.points import Point, Residuals, WeightedResiduals
from rpkrr._sweep.repeats import Copies
from rpkrr._sweep.wants import LaneWant, Reading, Want

#: Knuth's multiplier, 2³² over the golden ratio, whose products scatter neighbouring numbers.
_GOLDEN = 0x9E3779B1


@dataclass(frozen=True)
class Labelled:
    """The `count` clusters that a `column` of an `argument` names.

    If the column has more levels, they are `merged` in turn, which leaves the clusters independent.
    """

    count: int
    column: int = 0
    argument: str = "groups"
    merged: bool = False

    def at(self, block: Block) -> Array:
        labels = block.values[self.argument][:, self.column].astype(np.int64)
        return labels % self.count if self.merged else labels


@dataclass(frozen=True)
class Runs:
    """`count` runs of `length` neighbouring rows; the last may be shorter."""

    count: int
    length: int

    def at(self, block: Block) -> Array:
        if not isinstance(block.position, int):
            return block.positions // self.length
        start, stop = block.position, block.position + len(block)
        runs: Array = np.arange(start // self.length, -(-stop // self.length) + 1, dtype=np.int64)
        edges: Array = np.clip(runs * self.length, start, stop)
        return runs[:-1].repeat(edges[1:] - edges[:-1])


@dataclass(frozen=True)
class Intersected:
    """The cells of several `ways` of clustering, merged at random into at most `count`."""

    ways: tuple[Labelled, ...]
    count: int

    def at(self, block: Block) -> Array:
        cells, possible = np.zeros(len(block), np.int64), 1
        for way in self.ways:
            cells, possible = cells * way.count + way.at(block), possible * way.count
            if possible > self.count:
                cells, possible = (cells * _GOLDEN >> 20) % self.count, self.count
        return cells


Grouping: TypeAlias = Intersected | Labelled | Runs | EqualRows | Copies


def _scores(found: WeightedResiduals, squared: bool) -> Array:
    """w r, or its square, as a column."""
    if found.weights is None and not squared:
        return found.values
    weights = None if found.weights is None else np.ascontiguousarray(found.weights)[:, None]
    return glm.scores(weights, np.ascontiguousarray(found.values), squared)[0]


@dataclass(frozen=True)
class SquaredScores(Want[Array]):
    """Σ wᵢ² rᵢ² XᵢXᵢᵀ for one response: the middle of White's (1980) sandwich."""

    at: Point
    label = "estimating covariances"

    @property
    def numbers(self) -> int:
        return self.at.design.basis.scattered_sums

    def zeros(self) -> RunningSums:
        return RunningSums.zeros(self.at.design, 0)

    def add(self, sums: RunningSums, reading: Reading) -> RunningSums:
        squares = _scores(reading.residuals, squared=True)
        sums.include(self.at.design, reading.rows, WeightedResiduals(squares[:, :0], squares[:, 0]))
        return sums

    def finish(self, sums: RunningSums) -> Array:
        return sums.finish(self.at.design).gram

    @classmethod
    def in_lanes(cls, design: Design) -> LaneWant | None:
        return GramOfLanes.of(design, squared=True)


def are_fewer_products(design: Design, functions: int) -> bool:
    """Whether it costs less to square so many functions of each row than the row itself.

    Each product of a row's own entries is added at a place of its own, at three times the cost.
    """
    touched = design.basis.touched if isinstance(design.basis, CodedBasis) else 0
    return 4 * touched * functions + functions**2 < 3 * touched**2


@dataclass(frozen=True)
class SquaredFunctions(Want[Array]):
    """`SquaredScores` of X @ `functions`, in the place of X."""

    at: Point
    functions: PreparedCoef
    label = "estimating covariances"

    def zeros(self) -> Array:
        return np.zeros((len(self.functions.constant),) * 2)

    def add(self, sums: Array, reading: Reading) -> Array:
        values = self.at.design.times(reading.rows, self.functions)
        scores = values * _scores(reading.residuals, squared=False)
        return sums + scores.T @ scores


@dataclass(frozen=True)
class GroupTotals(Want[Array]):
    """Matrices with a row for each group: Σ w X, and then Σ w r X for one response.

    Each row may be multiplied by a `number`. Unless it is `scored`, there is only the first.
    """

    at: Point
    grouping: Grouping
    number: Number | None = None
    scored: bool = True
    label = "estimating covariances"

    @property
    def step(self) -> int:
        design = self.at.design
        return design.linear.shortened(design.basis.group_step)

    @property
    def _matrices(self) -> int:
        return 1 + self.scored

    @property
    def numbers(self) -> int:
        return self._matrices * self.grouping.count * self.at.design.width

    @property
    def ordered(self) -> bool:
        return isinstance(self.grouping, Runs)

    @property
    def shared(self) -> Hashable | None:
        """The Gaussian models of one design have the same weights, and so the same Σ w X."""
        is_plain = type(self.at) is Residuals and self.scored and self.number is None
        return (self.at.design, self.grouping) if is_plain else None

    def joined(self, others: Sequence["GroupTotals"]) -> "_TotalsOfEach":
        return _TotalsOfEach(self.at, self.grouping, others=tuple(want.at for want in others))

    def _scores(self, reading: Reading) -> list[Array]:
        return [_scores(reading.residuals, squared=False)] if self.scored else []

    @property
    def _derives_ones(self) -> bool:
        """Whether [1, Z] need no sums of their own."""
        design = self.at.design
        return not design.linear.width and design.basis.sum_to_one is not None

    def zeros(self) -> Array:
        design, count = self.at.design, self.grouping.count
        sums = np.empty(2, object)
        sums[0] = design.basis.group_zeros(count, self._matrices)
        sums[1] = np.zeros((count, self._matrices, 1 + design.linear.width))
        return sums

    def add(self, sums: Array, reading: Reading) -> Array:
        rows, group = reading.rows, reading.groups(self.grouping)
        self.at.design.basis.expect_groups(rows.located)
        found = reading.residuals
        ones = np.broadcast_to(1.0, (len(group), 1))
        weights = ones if found.weights is None else found.weights[:, None]
        factors = side_by_side([weights, *self._scores(reading)])
        if self.number is not None:
            factors *= self.number.at(reading.block)[:, None]
        self.at.design.basis.add_by_group(sums[0], rows.located, group, factors)
        if not self._derives_ones:
            loops.scatter(group, factors, side_by_side([ones, rows.linear]), sums[1])
        return sums

    def finish(self, sums: Array) -> Any:
        basis = self.at.design.basis
        curved, linear = basis.finish_groups(sums[0]).swapaxes(0, 1), sums[1].swapaxes(0, 1)
        found = np.empty((self._matrices, self.grouping.count, self.at.design.width))
        found[:, :, : basis.width] = curved
        if self._derives_ones:
            linear = np.einsum("kgj->kg", found[:, :, basis.sum_to_one])[:, :, None]
        found[:, :, basis.width :] = linear
        return found


@dataclass(frozen=True)
class _TotalsOfEach(GroupTotals):
    """Those at some `others` too, whose weights are the same. Each point gets its own pair."""

    others: tuple[Point, ...] = ()

    @property
    def _matrices(self) -> int:
        return 2 + len(self.others)

    def _scores(self, reading: Reading) -> list[Array]:
        each = [point.at(reading.block, reading.rows) for point in self.others]
        return [_scores(found, squared=False) for found in (reading.residuals, *each)]

    def finish(self, sums: Array) -> Any:
        totals, *scores = super().finish(sums)
        return [(totals, own) for own in scores]
