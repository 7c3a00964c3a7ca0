"""The main pass when covariates' levels are absorbed: sums by level take the place of dummies Z.

By the theorem of Frisch, Waugh and Lovell, a regression on Z and X is that of r on X once both have
lost their fits on Z. With the totals B = ZᵀWX, that fit is Z M for M = (ZᵀWZ)⁻¹B, which for one
factor holds the levels' means. The cross products are then XᵀWX − BᵀM, and likewise for r.

Random levels add a penalty κ to ZᵀWZ. The same formulas then give generalised least squares
(Henderson, 1975).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._bases.design import Design
from rpkrr._ext import loops, reading
from rpkrr._input.table import Block
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers
from rpkrr._sweep.cross_products import CrossProducts, LevelMeans, ResidualReader, RunningSums
from rpkrr._sweep.crossed import Crossed
from rpkrr._sweep.survey import Survey

#: Levels whose products are formed at once, so that they stay in the cache.
_LEVELS = 1024
#: Rows' cells are added to their table once this many wait, or as many as it holds.
_WAITING = 2**20


@dataclass(frozen=True)
class _Sums:
    """The usual sums; for each level those of wF and of w[1, Z, r]; and each cell's weight."""

    overall: RunningSums
    curved: Array
    others: Array
    cells: Any

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _with_cells(cells: Any, waiting: list[tuple[Array, Array, Array]]) -> Any:
    if not waiting:
        return cells
    weights, *levels = map(np.concatenate, zip(*waiting, strict=True))
    more = scipy.sparse.csr_array(
        (weights, tuple(one.astype(np.int32) for one in levels)), cells.shape
    )
    return cells + more if cells.nnz else more


def _sums(residuals: ResidualReader, blocks: Iterable[Block]) -> _Sums:
    design, waiting = residuals.design, list[tuple[Array, Array, Array]]()
    factors, overall = design.linear.factors, RunningSums.zeros(design, residuals.count)
    curved = design.basis.group_zeros(factors.total, 1)
    others = np.zeros((factors.total, 1, 1 + design.linear.width + residuals.count))
    cells: Any = scipy.sparse.csr_array((factors.total,) * 2) if design.linear.crossed else 0
    for block in blocks:
        rows, levels, ones = design.rows(block), factors.levels(block), np.ones((len(block), 1))
        found = residuals.at(block, rows)
        overall.include(design, rows, found)
        weights = ones[:, 0] if found.weights is None else np.ascontiguousarray(found.weights)
        values = reading.side_by_side([ones, rows.linear, found.values])
        for level in levels:
            design.basis.add_by_group(curved, rows.located, level, weights[:, None])
            loops.scatter(level, weights[:, None], values, others)
        waiting += [(weights, *pair) for pair in combinations(levels, 2)]
        if waiting and len(waiting) * len(block) > max(_WAITING, cells.nnz):
            cells, waiting = _with_cells(cells, waiting), []
    return _Sums(overall, curved, others, _with_cells(cells, waiting))


def _less(
    whole: CrossProducts, weights: Array, means: Array, between: Array, **more: Any
) -> CrossProducts:
    """`means` and `between` are those of [X, r]."""
    width = len(whole.gram)
    gram, cross, squares = between[:width, :width], between[:width, width:], more.pop("squares")
    levels = LevelMeans(weights, means[:, :width], means[:, width:], gram, cross, squares, **more)
    left = np.maximum(whole.squares - squares, 0.0)
    return replace(
        whole, gram=whole.gram - gram, cross=whole.cross - cross, squares=left, levels=levels
    )


def _one_factor(
    whole: CrossProducts, weights: Array, totals: Array, penalty: float | None
) -> CrossProducts:
    """The `totals` become the means."""
    width, root = len(whole.gram), np.sqrt(weights + (penalty or 0.0))[:, None]
    between, squares = np.zeros((width, totals.shape[1])), np.zeros(len(whole.squares))
    for start in range(0, len(totals), _LEVELS):
        run = totals[start : start + _LEVELS] / root[start : start + _LEVELS]
        of_design = compact(run[:, :width])
        between[:, :width] += of_design.T @ of_design
        between[:, width:] += of_design.T @ run[:, width:]
        squares += np.einsum("ij,ij->j", run[:, width:], run[:, width:])
    return _less(
        whole,
        weights,
        np.divide(totals, root**2, out=totals),
        between,
        squares=squares,
        penalty=penalty,
    )


def _random(
    whole: CrossProducts, weights: Array, totals: Array, effects: Array, penalty: float
) -> CrossProducts:
    """The penalty is a row in each level, of weight κ, whose residual is minus the effect."""
    totals[:, len(whole.gram) :] -= penalty * effects
    whole = replace(whole, squares=whole.squares + penalty * np.sum(effects**2, axis=0))
    return _one_factor(whole, weights, totals, penalty)


def with_penalty(sums: CrossProducts, effects: Array, penalty: float) -> CrossProducts:
    """The sums of random levels under another κ. The residuals were read less these `effects`."""
    levels = sums.levels
    assert levels is not None and levels.penalty is not None
    totals = (
        np.hstack([levels.design, levels.residuals]) * (levels.weights + levels.penalty)[:, None]
    )
    totals[:, len(sums.gram) :] += levels.penalty * effects
    squares = sums.squares + levels.squares - levels.penalty * np.sum(effects**2, axis=0)
    whole = replace(sums, gram=sums.whole_gram, cross=sums.cross + levels.cross, squares=squares)
    return _random(whole, levels.weights, totals, effects, penalty)


def _fixed(
    design: Design,
    whole: CrossProducts,
    weights: Array,
    totals: Array,
    cells: Any,
    live: Array,
    workers: Workers,
) -> CrossProducts:
    if design.linear.crossed:
        crossed = Crossed(design.linear.factors, weights, cells)
        means, between = crossed.solve(
            totals, np.append(whole.gram.diagonal(), whole.squares), workers
        )
        squares = between.diagonal()[design.width :]
        found = _less(
            whole, weights, means, between, squares=squares, redundant=crossed.redundant(live)
        )
    else:
        found = _one_factor(whole, weights, totals, None)
    # The levels hold the constant, of which nothing is left but rounding.
    found.gram[design.constant] = found.gram[:, design.constant] = found.cross[design.constant] = (
        0.0
    )
    return found


def within_levels(
    survey: Survey, residuals: ResidualReader, effects: Array, live: Array, penalty: float | None
) -> CrossProducts:
    """The residuals are less the levels' `effects`. A first penalty halves a typical level's."""
    design = residuals.design
    numbers = design.linear.factors.total * (design.width + residuals.count)
    numbers += survey.n * len(design.linear.crossed) * 2
    sums = survey.reduce(
        partial(_sums, residuals), design.step, "summarising", sum_bytes=8 * numbers
    )
    weights, whole = (
        np.maximum(sums.others[:, 0, 0], np.finfo(float).tiny ** 0.5),
        sums.overall.finish(design),
    )
    totals = np.hstack([design.basis.finish_groups(sums.curved)[:, 0], sums.others[:, 0]])
    if design.linear.random:
        return _random(whole, weights, totals, effects, penalty or float(weights.mean()))
    return _fixed(design, whole, weights, totals, sums.cells, live, survey.workers)
