"""Several points of one design as the lanes of a vector, so that a row is read once for all."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpkrr._bases.coded import CodedBasis
from rpkrr._bases.design import Design, DesignRows, PreparedCoef
from rpkrr._ext import loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import (
    Point,
    Residuals,
    WeightedResiduals,
    WorkingResiduals,
    linearised,
    responses_of,
)


def fewest_points() -> int:
    """A vector costs about as much as half its lanes do one by one, so fewer go alone."""
    return max(loops.lanes() // 2, 2)


def lane_key(point: Point) -> Hashable | None:
    """What the points of one vector share; or None for a point that must go alone."""
    design = point.design
    if not isinstance(point, Residuals) or not isinstance(design.basis, CodedBasis):
        return None
    if point.count > 1 or point.offset.known is not None or point.offset.levels is not None:
        return None
    family = point.family
    return design, point.offset.argument, family.name, family.link.name, np.isinf(family.theta)


class LaneResiduals(NamedTuple):
    """`WeightedResiduals` with a column for each lane. The `weights` may have one for all."""

    values: Array
    weights: Array | None
    deviance: Array
    certain: Array

    def lane(self, j: int) -> WeightedResiduals:
        weights = None if self.weights is None else self.weights[:, j % self.weights.shape[1]]
        values = self.values[:, j : j + 1]
        return WeightedResiduals(values, weights, float(self.deviance[j]), int(self.certain[j]))


@dataclass(frozen=True)
class Lanes:
    """`points` of one `lane_key`. The last is repeated to fill the vector."""

    points: Sequence[Residuals]

    @property
    def design(self) -> Design:
        return self.points[0].design

    @cached_property
    def _filled(self) -> list[Residuals]:
        return [*self.points, *[self.points[-1]] * (loops.lanes() - len(self.points))]

    @cached_property
    def _working(self) -> list[WorkingResiduals]:
        return [point for point in self._filled if isinstance(point, WorkingResiduals)]

    @cached_property
    def _about(self) -> PreparedCoef:
        return self.design.prepare(np.hstack([point.about for point in self._working]))

    @cached_property
    def _subtracted(self) -> PreparedCoef:
        coef = np.hstack([point.coef for point in self._filled])
        if self._working:
            coef -= np.hstack([point.about for point in self._working])
        return self.design.prepare(coef)

    def _of_least_squares(self, block: Block, rows: DesignRows) -> LaneResiduals:
        y = responses_of(self._filled, block)
        if self.points[0].offset:
            y = y - block.values["offset"]
        values = np.subtract(y, self.design.times(rows, self._subtracted), order="C")
        weights = block.values.get("weights")
        return LaneResiduals(values, weights, *np.zeros((2, loops.lanes())))

    def at(self, block: Block, rows: DesignRows) -> LaneResiduals:
        points = self._working
        if not points:
            return self._of_least_squares(block, rows)
        less = None
        if any(point.has_moved for point in points):
            less = self.design.times(rows, self._subtracted)
        factors = np.concatenate([point.factors for point in points])
        is_scaled = (factors != 1).any()
        if is_scaled and less is not None:
            less = less / np.sqrt(factors)
        found = linearised(points, block, self.design.times(rows, self._about), less)
        values, weights = found.residual, found.weight
        if is_scaled:
            values *= np.sqrt(factors)
            weights /= factors
        are_iterated = [not point.shared for point in points]
        return LaneResiduals(values, weights, found.deviance, found.certain * are_iterated)
