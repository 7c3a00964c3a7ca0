"""The cross products when factors are absorbed: sums by level take the place of their dummies Z.

By the theorem of Frisch, Waugh and Lovell, a regression on Z and X is that of r on X once both have
lost their fits on Z. With the totals B = ZᵀWX, that fit is Z M for M = (ZᵀWZ)⁻¹B, which for one
factor holds the levels' means. The cross products are then XᵀWX − BᵀM, and likewise for r.
`mixed.py` does the same beside random effects.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers
from rpkrr._solve.crossed import Crossed
from rpkrr._sweep.levels import LevelTotals
from rpkrr._sweep.sums import CrossProducts, LevelMeans

#: Levels whose products are formed at once, so that they stay in the cache.
_LEVELS = 1024


def _less(
    whole: CrossProducts, weights: Array, means: Array, between: Array, **more: Any
) -> CrossProducts:
    """`means` and `between` are those of [X, r]."""
    width = len(whole.gram)
    gram, cross, squares = between[:width, :width], between[:width, width:], more.pop("squares")
    of_design, of_residuals = means[:, :width], means[:, width:]
    levels = LevelMeans(weights, lambda: of_design, of_residuals, gram, cross, squares, **more)
    left = np.maximum(whole.squares - squares, 0.0)
    return replace(
        whole, gram=whole.gram - gram, cross=whole.cross - cross, squares=left, levels=levels
    )


def _one_factor(whole: CrossProducts, weights: Array, totals: Array) -> CrossProducts:
    """The `totals` become the means."""
    width, root = len(whole.gram), np.sqrt(weights)[:, None]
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
    )


def within_levels(design: Design, sums: LevelTotals, workers: Workers) -> CrossProducts:
    whole, weights, totals, cells, _ = sums
    if design.factors.are_crossed:
        own_squares = np.append(whole.gram.diagonal(), whole.squares)
        means, between = Crossed(design.factors, weights, cells).solve(totals, own_squares, workers)
        squares = between.diagonal()[design.width :]
        found = _less(whole, weights, means, between, squares=squares, cells=cells)
    else:
        found = _one_factor(whole, weights, totals)
    # The levels hold the constant, of which nothing is left but rounding.
    found.gram[design.constant] = found.gram[:, design.constant] = found.cross[design.constant] = (
        0.0
    )
    return found


def without_levels(sums: CrossProducts, effects: Array) -> CrossProducts:
    """The plain cross products, from those within one fixed factor and less its `effects`."""
    levels = sums.levels
    assert levels is not None
    means = levels.residuals + effects
    totals = levels.weights[:, None] * means
    return replace(
        sums,
        gram=sums.whole_gram,
        cross=sums.cross + levels.design.T @ totals,
        squares=sums.squares + np.sum(means * totals, axis=0),
        levels=None,
    )
