"""The second pass under dependent noise: sums of the scores wᵢ rᵢ Xᵢ by group."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.splines import Spline
from rpkrr._ext import loops
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._passes.cross_products import Residuals, plain_centre
from rpkrr._runtime.types import Array

#: These sums are written at random, so a part pays for each of their pages. They are counted at
#: this many times their size, which makes the parts fewer.
_SCARCE = 4


@dataclass(frozen=True)
class Labelled:
    """The `count` clusters that the argument "groups" names."""

    count: int

    def at(self, block: Block) -> Array:
        return block.values["groups"][:, 0].astype(np.int64)

    def at_rows(self, block: Block, positions: Array) -> Array:
        return self.at(block)


@dataclass(frozen=True)
class Runs:
    """`count` runs of `length` neighbouring rows; the last may be shorter."""

    count: int
    length: int

    def at(self, block: Block) -> Array:
        return self.at_rows(block, block.position + np.arange(len(block), dtype=np.int64))

    def at_rows(self, block: Block, positions: Array) -> Array:
        return positions // self.length

    def pieces(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Each run that meets the block, and its rows there."""
        start, stop = block.position, block.position + len(block)
        for run in range(start // self.length, (stop - 1) // self.length + 1):
            yield run, block[max(run * self.length - start, 0) : (run + 1) * self.length - start]


Grouping: TypeAlias = Labelled | Runs


@dataclass(frozen=True)
class GroupSums:
    """Each group's Σ w X; and by group, response and column, Σ w r X for two residuals r."""

    design: Array
    null: Array
    fit: Array


def _sums(design: Design, null: Residuals, coef: Array, grouping: Grouping, part: Part) -> Array:
    """Sums of X times these factors: w, then w r for the null residuals, then for the fit's."""
    basis, p, k = design.basis, design.linear.width, null.count
    curved = basis.group_zeros(grouping.count, 1 + 2 * k)
    linear = np.zeros((grouping.count, 1 + 2 * k, 1 + p))
    needs_linear = p > 0 or basis.sum_to_one is None
    prepared = design.prepare(coef)
    for block in part.blocks(design.linear.step(basis.group_step)):
        rows, group, ones = design.rows(block), grouping.at(block), np.ones((len(block), 1))
        residuals = null.at(block, rows)
        fit = residuals.values - design.times(rows, prepared)
        factors = np.ascontiguousarray(np.hstack([ones, residuals.values, fit]))
        if residuals.weights is not None:
            factors *= residuals.weights[:, None]
        basis.add_by_group(curved, rows.located, group, factors)
        if needs_linear:
            columns = np.ascontiguousarray(np.hstack([ones, rows.linear]))
            loops.scatter(group, factors, columns, linear)
    curved = basis.finish_groups(curved)
    if not needs_linear:
        linear = curved[:, :, basis.sum_to_one].sum(axis=2, keepdims=True)
    return np.concatenate([curved, linear], axis=2)


def _centred_sums(
    basis: Spline, centre: float, coef: Array, grouping: Grouping, part: Part
) -> Array:
    """`_sums` in one compiled loop, for the commonest case: B-splines, r = y − centre, and no Z.

    It is indexed by group, function and factor, and has a spare factor and no constant.
    """
    sums = np.zeros((grouping.count, basis.width, 4))
    fit = basis.prepare(coef[:-1] + coef[-1])  # The B-splines sum to the constant.
    for block in part.blocks():
        if isinstance(grouping, Labelled):
            basis.add_group_scores(sums, block, centre, fit, block.values["groups"][:, 0])
        else:
            for run, piece in grouping.pieces(block):
                basis.add_group_scores(sums[run : run + 1], piece, centre, fit, None)
    return sums


def group_sums(
    rows: Rows, design: Design, null: Residuals, coef: Array, grouping: Grouping
) -> GroupSums:
    """For the `null` residuals, and for the fit's, which are those less X @ `coef`."""
    basis, k = design.basis, null.count
    total = partial(
        rows.reduce,
        combine=operator.add,
        label="estimating covariances",
        sum_bytes=_SCARCE * np.dtype(float).itemsize * grouping.count * (1 + 2 * k) * design.width,
        ordered=isinstance(grouping, Runs),
    )
    centre = plain_centre(rows, null)
    if centre is not None and isinstance(basis, Spline) and basis.is_bsplines:
        curved = total(partial(_centred_sums, basis, centre, coef, grouping)).swapaxes(1, 2)
        sums = np.concatenate([curved, curved.sum(axis=2, keepdims=True)], axis=2)
    else:
        sums = total(partial(_sums, design, null, coef, grouping))
    return GroupSums(sums[:, 0], sums[:, 1 : 1 + k], sums[:, 1 + k : 1 + 2 * k])
