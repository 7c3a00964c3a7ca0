"""The main pass when a covariate's levels are absorbed: sums by level take the place of dummies.

By the theorem of Frisch, Waugh and Lovell, a regression on the dummies and on X is that of r on X
once both have lost their means M within the levels. With the levels' total weights D, its cross
products are XᵀWX − MᵀDM, and likewise for r.
"""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.within import level_of
from rpkrr._ext import loops, reading
from rpkrr._input.table import Block, Part
from rpkrr._passes.cross_products import (
    CrossProducts,
    LevelMeans,
    Residuals,
    RunningSums,
    block_products,
    cross_products,
)
from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Array

#: Levels whose products are formed at once, so that they stay in the cache.
_LEVELS = 1024


@dataclass(frozen=True)
class _Sums:
    """The usual sums, and for each level those of wF and of w[1, Z, r]."""

    overall: RunningSums
    curved: Array
    others: Array

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.overall + other.overall, self.curved + other.curved, self.others + other.others
        )


def _block_sums(
    design: Design, residuals: Residuals, column: int, blocks: Iterable[Block]
) -> _Sums:
    count, others = design.linear.levels[column], 1 + design.linear.width + residuals.count
    sums = _Sums(
        RunningSums.zeros(design, residuals.count),
        design.basis.group_zeros(count, 1),
        np.zeros((count, 1, others)),
    )
    for block in blocks:
        rows, level, ones = design.rows(block), level_of(block, column), np.ones((len(block), 1))
        found = residuals.at(block, rows)
        sums.overall.include(design, rows, found)
        weights = ones[:, 0] if found.weights is None else np.ascontiguousarray(found.weights)
        design.basis.add_by_group(sums.curved, rows.located, level, weights[:, None])
        loops.scatter(
            level,
            weights[:, None],
            reading.side_by_side([ones, rows.linear, found.values]),
            sums.others,
        )
    return sums


def _part_sums(design: Design, residuals: Residuals, column: int, part: Part) -> _Sums:
    return _block_sums(design, residuals, column, part.blocks(design.step))


def _within(design: Design, sums: _Sums) -> CrossProducts:
    overall, one, width = sums.overall.finish(design), design.constant, design.width
    weights = sums.others[:, 0, 0].copy()
    root = np.sqrt(np.maximum(weights, np.finfo(float).tiny))[:, None]
    totals = np.hstack([design.basis.finish_groups(sums.curved)[:, 0], sums.others[:, 0]])
    between, cross = np.zeros((width, width)), overall.cross.copy()
    squares = overall.squares.copy()
    for start in range(0, len(totals), _LEVELS):
        run = slice(start, start + _LEVELS)
        x, r = np.split(totals[run] / root[run], [width], axis=1)
        between += x.T @ x
        cross -= x.T @ r
        squares -= np.einsum("ij,ij->j", r, r)

    # The constant stays in the design, where it is now orthogonal to all else.
    between[one, one] = 0.0
    gram = overall.gram - between
    gram[one] = gram[:, one] = cross[one] = 0.0
    gram[one, one] = overall.gram[one, one]
    means = np.divide(totals, root**2, out=totals)
    means[:, one] = 0.0
    levels = LevelMeans(weights, means[:, :width], means[:, width:], between)
    return CrossProducts(gram, cross, np.maximum(squares, 0.0), overall.deviance, levels)


def main_pass(
    survey: Survey, design: Design, residuals: Residuals, at_hand: bool = False
) -> CrossProducts:
    """The cross products of any design. If `at_hand`, the pilot is all the rows, and stands in."""
    column = design.linear.absorbed
    if column is None:
        if at_hand:
            return block_products(survey.pilot, design, residuals)
        return cross_products(survey.rows, design, residuals)
    if at_hand:
        return _within(
            design, _block_sums(design, residuals, column, survey.pilot.split(design.step))
        )
    job, size = partial(_part_sums, design, residuals, column), design.width + residuals.count
    sum_bytes = np.dtype(float).itemsize * design.linear.levels[column] * size
    return _within(
        design, survey.rows.reduce(job, operator.add, "summarising", sum_bytes=sum_bytes)
    )
