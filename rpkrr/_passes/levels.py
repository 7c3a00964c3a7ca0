"""The main pass when a covariate's levels are absorbed: sums by level take the place of dummies.

By the theorem of Frisch, Waugh and Lovell, a regression on the dummies and on X is that of r on X
once both have lost their means M within the levels. With the levels' total weights D, its cross
products are XᵀWX − MᵀDM, and likewise for r.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.within import level_of
from rpkrr._ext import loops, reading
from rpkrr._input.table import Block
from rpkrr._passes.cross_products import (
    CrossProducts,
    LevelMeans,
    ResidualReader,
    RunningSums,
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


def _sums(residuals: ResidualReader, column: int, blocks: Iterable[Block]) -> _Sums:
    design = residuals.design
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

    # The levels hold the constant, of which nothing is left but rounding.
    gram = overall.gram - between
    gram[one] = gram[:, one] = cross[one] = 0.0
    means = np.divide(totals, root**2, out=totals)
    levels = LevelMeans(weights, means[:, :width], means[:, width:], between)
    return replace(overall, gram=gram, cross=cross, squares=np.maximum(squares, 0.0), levels=levels)


def main_pass(survey: Survey, residuals: ResidualReader) -> CrossProducts:
    """The cross products of any design, within the levels if it absorbs a covariate."""
    design = residuals.design
    column = design.linear.absorbed
    if column is None:
        return cross_products(survey, residuals)
    numbers = design.linear.levels[column] * (design.width + residuals.count)
    job, sum_bytes = partial(_sums, residuals, column), np.dtype(float).itemsize * numbers
    return _within(design, survey.reduce(job, design.step, "summarising", sum_bytes=sum_bytes))
