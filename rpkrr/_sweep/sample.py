"""Rows that are held in memory: the pilot, and with it the rows that no sample can stand for.

Sums over all the rows come from sweeps. What needs each row by itself, such as a correction for
leverage, comes from a `Sample`. It is exact while the pilot is all the rows, and beyond that only
the many rows of little influence are represented by some of their number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rpkrr._bases.counted import Counted
from rpkrr._bases.design import Design, DesignRows, PreparedCoef
from rpkrr._bases.local import BSplines, LocalBasis
from rpkrr._bases.power_sums import PowerSums
from rpkrr._bases.stack import Stack
from rpkrr._ext import glm, loops
from rpkrr._ext.held_rows import HeldRows
from rpkrr._input.table import Block, join
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._sweep.information import RunningSums, is_plain
from rpkrr._sweep.plan import Plan
from rpkrr._sweep.points import Point, Residuals, WeightedResiduals, WorkingResiduals
from rpkrr._sweep.sums import CrossProducts
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Want

#: Leverage is estimated along this many random directions, with an error of 50%. It only picks the
#: rows to hold, and one of ten times the least leverage that is held is missed once in 1,000.
_PROBES = 8
_PROBE_KEY = (0x452821E638D01377, 0xBE5466CF34E90C6C)


@dataclass(frozen=True)
class Sample:
    """Some rows of the data and of X. Each stands for its `multiplicity` of the data's rows.

    Its last rows may be `taken` from the pilot, at some places there.
    """

    design: Design
    block: Block
    multiplicity: Array
    taken: "tuple[Sample, Array] | None" = None
    _forms: WeakKeyDictionary[Any, list[Array]] = field(
        init=False, default_factory=WeakKeyDictionary
    )

    @classmethod
    def pilot(cls, survey: Survey, design: Design) -> "Sample":
        """All the models in one design share it."""
        if (known := survey.pilots.get(design)) is not None:
            return known
        count = len(survey.pilot)
        found = cls(design, survey.pilot, np.full(count, survey.n / count))
        return survey.pilots.setdefault(design, found)

    @cached_property
    def _blocks(self) -> list[Block]:
        """Without any sparse y, of which a slice is a copy."""
        block = self.block.without_y() if self.block.has_sparse_y else self.block
        return block.split(self.design.step)

    @cached_property
    def _rows(self) -> list[DesignRows]:
        return list(map(self.design.rows, self._blocks))

    @cached_property
    def _few_rows(self) -> list[DesignRows]:
        """So few at a time that their product with a square matrix stays in the cache."""
        if min(len(self.block), self.design.step) <= self.design.matrix_step:
            return self._rows
        return list(map(self.design.rows, self.block.without_y().split(self.design.matrix_step)))

    @cached_property
    def held(self) -> HeldRows:
        """The rows as the compiled steps take them."""
        basis = self.design.basis
        parts = basis.parts if isinstance(basis, Stack) else (basis,)
        first = parts[0].whole if isinstance(parts[0], Counted | PowerSums) else parts[0]
        is_coded = isinstance(first, LocalBasis)
        split = first.width if is_coded else 0
        dense, start = np.ones((len(self.block), self.design.width - split)), 0
        for rows in self._rows:
            located = rows.located if isinstance(basis, Stack) else [rows.located]
            own, column = dense[start : start + len(rows.linear)], 0
            for part, at in list(zip(parts, located, strict=True))[is_coded:]:
                own[:, column : column + part.width] = part.matrix(at)
                column += part.width
            own[:, column + 1 :] = rows.linear
            start += len(own)
        if not (is_coded and first.width):
            return HeldRows(None, dense)
        if first is basis and len(self._rows) == 1:
            return HeldRows(self._rows[0].located.rows, dense)
        return HeldRows(first.locate(self.block.without_y()).rows, dense)

    def quadratic_forms(self, owner: object, matrices: Sequence[Array]) -> list[Array]:
        """xᵀMx at each row x, for each of an `owner`'s matrices M. They are found once."""
        if (found := self._forms.get(owner)) is not None:
            return found
        if self.taken is None:
            found = list(map(self.held.quadratic_forms, matrices))
        else:
            pilot, places = self.taken
            first = self.some(np.arange(len(self.block) - len(places)))
            each = first.quadratic_forms(owner, matrices), pilot.quadratic_forms(owner, matrices)
            found = [np.append(own, known[places]) for own, known in zip(*each, strict=True)]
        return self._forms.setdefault(owner, found)

    def times(self, coef: Array) -> Array:
        """X @ coef, without making X."""
        prepared = self.design.prepare(coef)
        products = ((self.design.times(rows, prepared), len(rows.linear)) for rows in self._rows)
        return _stacked([_in_rows(one, count) for one, count in products])

    def deviations(
        self, coef: Array, centres: Array, group: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time: their places, and X @ coef less the `centres` of their groups."""
        prepared, start = self.design.prepare(coef), 0
        for rows in self._few_rows:
            own = slice(start, start + len(rows.linear))
            values, start = centres.take(group[own], axis=0), own.stop
            yield own, np.subtract(self.design.times(rows, prepared), values, out=values)

    def totals(self, group: Array, factors: Array, count: int) -> Array:
        """For each of so many groups, the sum of its rows of X, each times its factor."""
        basis, start = self.design.basis, 0
        curved = basis.group_zeros(count, 1)
        linear = np.zeros((count, 1, 1 + self.design.linear.width))
        for rows in self._rows:
            own, ones = slice(start, start + len(rows.linear)), np.ones((len(rows.linear), 1))
            basis.add_by_group(curved, rows.located, group[own], factors[own, None])
            loops.scatter(group[own], factors[own, None], np.hstack([ones, rows.linear]), linear)
            start = own.stop
        return np.hstack([basis.finish_groups(curved)[:, 0], linear[:, 0]])

    def some(self, places: Array) -> "Sample":
        return Sample(self.design, self.block[places], self.multiplicity[places])

    def power_sums(self, factors: Array) -> Array:
        """For each column x of X, Σ (factor × x)² and Σ (factor × x)⁴ over the data's rows."""
        sums, start = np.zeros((2, self.design.width)), 0
        for rows in self._few_rows:
            own = slice(start, start + len(rows.linear))
            squares = self.design.matrix(rows) ** 2
            weights, start = self.multiplicity[own] * factors[own] ** 2, own.stop
            sums += weights @ squares, (weights * factors[own] ** 2) @ (squares * squares)
        return sums

    def gram(self, weights: Array) -> Array:
        """Σ weight × x xᵀ over the rows x. The weights may be negative."""
        if weights.min() < 0:  # The dense loops take their roots.
            return self.gram(np.maximum(weights, 0.0)) - self.gram(np.maximum(-weights, 0.0))
        sums, start = RunningSums.zeros(self.design, 0), 0
        for rows in self._rows:
            own = slice(start, start + len(rows.linear))
            sums.include(self.design, rows, WeightedResiduals(rows.linear[:, :0], weights[own]))
            start = own.stop
        return sums.finish(self.design).gram

    def cross_products(self, point: Point) -> CrossProducts:
        """`Information` of these rows alone, which have been coded already. y must be dense."""
        sums = RunningSums.zeros(self.design, point.count)
        for block, rows in zip(self._blocks, self._rows, strict=True):
            sums.include(self.design, rows, point.at(block, rows))
        return sums.finish(self.design)

    def squared_norms(self, coef: Array) -> Array:
        """Of the rows of X @ coef, without making that."""
        matrix = coef @ coef.T
        return _stacked([self.design.quadratic_forms(rows, matrix) for rows in self._rows])

    def variance_slopes(self, residuals: Residuals) -> Array | None:
        """V′(μ) at the rows, in a column for each response; or None, under a linear family."""
        if not isinstance(residuals, WorkingResiduals):
            return None
        eta = residuals.with_offset(self.block, self.times(residuals.about))
        return residuals.family.variance_slope(eta)

    def read(self, residuals: Point) -> tuple[Array, Array]:
        """The roots of the rows' weights, as a column, and the residuals times those roots."""
        if self.block.has_sparse_y and residuals.scales_y:
            found = [residuals.sparse_at(self.block).dense()]
        else:
            blocks = self.block.split(self.design.step) if self.block.has_sparse_y else self._blocks
            found = list(map(residuals.at, blocks, self._rows))
        values, weights = found[0].values, found[0].weights
        if len(found) > 1:
            values = np.concatenate([one.values for one in found])
            weights = None if weights is None else np.concatenate([one.weights for one in found])
        if weights is None:
            return np.ones((len(values), 1)), values
        root = np.sqrt(weights)[:, None]
        return root, values * root


def _in_rows(values: Array, count: int) -> Array:
    """A fresh array of so many rows, where one row may stand for all."""
    return values if len(values) == count > 1 else values.repeat(count // len(values), axis=0)


def _stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass(frozen=True)
class InfluentialRows(Want[list[Block]]):
    """The rows whose influence, w ‖X @ `probes`‖² (1 + w r² / `variance`) / 2, is above 1."""

    at: Point
    probes: PreparedCoef
    variance: float
    label = "finding influential rows"

    def zeros(self) -> list[Block]:
        return []

    def add(self, sums: list[Block], reading: Reading) -> list[Block]:
        found = reading.residuals
        norms = self.at.design.squared_norms(reading.rows, self.probes)
        places = glm.influential(norms, found.weights, found.values[:, 0], self.variance)
        return [*sums, reading.block.take(places)] if len(places) else sums


def _none_influential(survey: Survey, point: Point, probes: Array, variance: float) -> bool:
    """Whether a bound shows as much without a sweep. It can for the splines of one column."""
    basis = point.design.basis
    if not (is_plain(survey, point) and isinstance(basis, PowerSums | Counted)):
        return False
    if point.design.linear.width or [type(part) for part in basis.whole.parts] != [BSplines]:
        return False
    # B-splines are positive and sum to 1, so a spline lies within the range of its coefficients.
    leverage = np.sum((probes[:-1] + probes[-1]) ** 2, axis=1).max()
    fitted = point.coef[:-1] + point.coef[-1]
    residual = np.abs(survey.ranges["y"].T - fitted).max()
    return bool(leverage * (1 + residual**2 / variance) <= 2)


def random_directions(size: int) -> Array:
    """Those along which the leverage of so many functions is estimated, in a column each."""
    return loops.draw(_PROBE_KEY, np.arange(size, dtype=np.int64), _PROBES)


def influential_rows(
    survey: Survey, point: Point, probes: Array, gram: Array, variance: float = np.inf
) -> InfluentialRows | None:
    """The want of every row with more influence on some functions than a pilot row's share.

    X @ `probes` are those functions along their `random_directions`. Influence is a row's share of
    the leverage, averaged with its share of the squared scores of one response whose noise has the
    `variance`. `gram` is XᵀWX. There is no want if none can have it.
    """
    if survey.in_pilot or not probes.any():
        return None
    probes = probes * np.sqrt(len(survey.pilot) / np.sum(probes * (gram @ probes)))
    if _none_influential(survey, point, probes, variance):
        return None
    return InfluentialRows(point, point.design.prepare(probes), variance)


def with_rows(pilot: Sample, want: InfluentialRows | None, blocks: list[Block] | None) -> Sample:
    """The pilot, and the influential rows that a sweep has found for this want."""
    if want is None or not blocks:
        return pilot
    # A row is known by its influence, since Dask may give it another position in each pass.
    (in_pilot,) = Plan([want]).sums([pilot.block])
    twice = np.concatenate([[], *(block.positions for block in in_pilot)])
    places = np.flatnonzero(~np.isin(pilot.block.positions, twice, assume_unique=True))
    others = pilot.block[places]
    held = sum(map(len, blocks))
    multiplicity = np.ones(held + len(others))
    multiplicity[held:] = (round(pilot.multiplicity.sum()) - held) / max(len(others), 1)
    positions = np.concatenate([block.positions for block in [*blocks, others]])
    block = Block(join([*blocks, others]).values, positions)
    return Sample(pilot.design, block, multiplicity, (pilot, places))
