"""The second pass, for sandwich covariances: sums of the scores wᵢ rᵢ Xᵢ, or of their squares.

Several sets of residuals of one design share a pass. Each of their responses gets its own sums.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.kernels.splines import Spline
from rpkrr._ext import loops, reading
from rpkrr._input.rows import add
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.cross_products import (
    ResidualReader,
    RunningSums,
    WeightedResiduals,
    is_plain,
    scattered_bytes,
    sum_bytes,
)
from rpkrr._sweep.equal_rows import EqualRows
from rpkrr._sweep.survey import Survey

_LABEL = "estimating covariances"


@dataclass(frozen=True)
class Labelled:
    """The `count` clusters that a `column` of the argument "groups" names."""

    count: int
    column: int = 0

    def at(self, block: Block) -> Array:
        return block.values["groups"][:, self.column].astype(np.int64)


@dataclass(frozen=True)
class Runs:
    """`count` runs of `length` neighbouring rows; the last may be shorter."""

    count: int
    length: int

    def at(self, block: Block) -> Array:
        return block.positions // self.length

    def pieces(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Each run that meets the block, and its rows there."""
        start, stop = block.position, block.position + len(block)
        for run in range(start // self.length, (stop - 1) // self.length + 1):
            yield run, block[max(run * self.length - start, 0) : (run + 1) * self.length - start]


Grouping: TypeAlias = Labelled | Runs | EqualRows


def _plain_pair(survey: Survey, sets: Sequence[ResidualReader]) -> tuple[float, Array] | None:
    """c and β, if compiled loops serve: the residuals are y − c, y − c − Xβ, or both in turn."""
    design, first, last = sets[0].design, sets[0].coef[:, 0], sets[-1].coef
    if design.linear.width or not isinstance(design.basis, Spline) or len(sets) > 2:
        return None
    if not all(is_plain(survey, one) for one in sets) or (len(sets) == 2 and first[:-1].any()):
        return None
    return float(first[-1]), np.vstack([last[:-1], last[-1] - first[-1]])


def _squares(sets: Sequence[ResidualReader], blocks: Iterable[Block]) -> list[RunningSums]:
    design = sets[0].design
    sums = [RunningSums.zeros(design, 0) for one in sets for _ in range(one.count)]
    for block in blocks:
        rows, totals, none = design.rows(block), iter(sums), np.empty((len(block), 0))
        for found in (one.at(block, rows) for one in sets):
            for r in found.values.T:
                factors = r if found.weights is None else r * found.weights
                next(totals).include(design, rows, WeightedResiduals(none, factors**2))
    return sums


def _plain_squares(
    design: Design, centre: float, coef: Array, blocks: Iterable[Block]
) -> list[RunningSums]:
    basis = design.basis
    assert isinstance(basis, Spline)
    centred, fitted = RunningSums.zeros(design, 0), RunningSums.zeros(design, 0)
    polynomials = basis.prepare(coef[:-1])
    polynomials[:, 0] += coef[-1]
    for block in blocks:
        basis.add_squared_scores(centred.curved, fitted.curved, block, centre, polynomials)
    for sums in centred, fitted:
        sums.linear[0, 0] = sums.curved[:, 0].sum()  # Σ r², from each cell's moment of order 0.
    return [centred, fitted]


def squared_scores(survey: Survey, sets: Sequence[ResidualReader]) -> list[Array]:
    """Σ wᵢ² rᵢ² XᵢXᵢᵀ for each response: the middle of White's (1980) sandwich."""
    design, job = sets[0].design, partial(_squares, sets)
    if pair := _plain_pair(survey, sets):
        job = partial(_plain_squares, design, *pair)
    sums = survey.reduce(job, design.step, _LABEL, add, sum_bytes=sum_bytes(design))
    return [one.finish(design).gram for one in sums[-sum(one.count for one in sets) :]]


def _by_group(sets: Sequence[ResidualReader], grouping: Grouping, blocks: Iterable[Block]) -> Array:
    """Sums of X times these factors for each set: w, and then w r for each of its responses."""
    design, count = sets[0].design, sum(1 + one.count for one in sets)
    basis, p = design.basis, design.linear.width
    curved = basis.group_zeros(grouping.count, count)
    linear = np.zeros((grouping.count, count, 1 + p))
    for block in blocks:
        rows, group, ones = design.rows(block), grouping.at(block), np.ones((len(block), 1))
        parts = []
        for found in (one.at(block, rows) for one in sets):
            w = None if found.weights is None else found.weights[:, None]
            parts += [ones, found.values] if w is None else [w, w * found.values]
        factors = reading.side_by_side(parts)
        basis.add_by_group(curved, rows.located, group, factors)
        loops.scatter(group, factors, reading.side_by_side([ones, rows.linear]), linear)
    return np.concatenate([basis.finish_groups(curved), linear], axis=2)


def _plain_by_group(
    basis: Spline, centre: float, coef: Array, grouping: Labelled | Runs, blocks: Iterable[Block]
) -> Array:
    """By group, B-spline and factor: 1, y − c, y − c − Xβ, and a spare one."""
    sums = np.zeros((grouping.count, basis.width, 4))
    fit = basis.prepare(coef[:-1] + coef[-1])  # The B-splines sum to the constant.
    for block in blocks:
        if isinstance(grouping, Labelled):
            basis.add_group_scores(
                sums,
                block,
                centre,
                fit,
                np.ascontiguousarray(block.values["groups"][:, grouping.column]),
            )
        else:
            for run, piece in grouping.pieces(block):
                basis.add_group_scores(sums[run : run + 1], piece, centre, fit, None)
    return sums


def group_scores(survey: Survey, sets: Sequence[ResidualReader], grouping: Grouping) -> list[Array]:
    """For each response two matrices, with a row for each group: Σ w X, and Σ w r X."""
    design, counts = sets[0].design, [1 + one.count for one in sets]
    basis, pair = design.basis, _plain_pair(survey, sets)
    size = scattered_bytes(grouping.count * sum(counts) * design.width)
    total = partial(survey.reduce, label=_LABEL, sum_bytes=size, ordered=isinstance(grouping, Runs))
    if (
        pair
        and isinstance(basis, Spline)
        and basis.is_bsplines
        and not isinstance(grouping, EqualRows)
    ):
        curved = total(partial(_plain_by_group, basis, *pair, grouping), None)
        sums = np.concatenate([curved, curved.sum(axis=1, keepdims=True)], axis=1)
        return [np.array([sums[:, :, 0], sums[:, :, j]]) for j in (1, 2)[-len(sets) :]]
    sums = total(partial(_by_group, sets, grouping), design.linear.step(basis.group_step))
    each = np.split(sums.swapaxes(0, 1), np.cumsum(counts)[:-1])
    return [np.array([one[0], scores]) for one in each for scores in one[1:]]
