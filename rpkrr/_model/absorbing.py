"""What the later steps need when a covariate's levels are absorbed. See `_passes/levels.py`."""

from dataclasses import replace
from functools import partial

import numpy as np

from rpkrr._bases.within import level_of
from rpkrr._input.table import Block
from rpkrr._model.regression import Regression
from rpkrr._passes.totals import total
from rpkrr._runtime.types import Array


def _cluster_moments(column: int, count: int, block: Block) -> Array:
    level, cluster = level_of(block, column), block.values["groups"][:, 0]
    return np.array([np.bincount(level, cluster**power, count) for power in (0, 1, 2)])


def _runs(column: int, count: int, block: Block) -> Array:
    """Each level's rows, and its runs of neighbouring rows."""
    level = level_of(block, column)
    starts = level[np.diff(level, prepend=-1) != 0]
    return np.array([np.bincount(level, minlength=count), np.bincount(starts, minlength=count)])


def for_sandwich(regression: Regression, lags: float) -> Regression:
    """Give back to each row's score the share of its variance that its level's mean took (HC2).

    That share is the row's weight over its level's. Nothing is lost from a cluster's score by a
    level that lies wholly within that cluster, nor from a sum over so many `lags` by a level whose
    rows come in runs that are no longer.
    """
    means, residuals = regression.problem.levels, regression.residuals
    if means is None or residuals.offset.levels is None:
        return regression
    levels = residuals.offset.levels
    inverse = levels.live / np.maximum(means.weights, np.finfo(float).tiny)
    if regression.survey.clusters:
        moments = partial(_cluster_moments, levels.column, len(inverse))
        rows, first, second = total(regression.survey, moments)
        inverse *= second - first**2 / rows > 0.25  # Two clusters' indices give at least 1/2.
    if lags:
        rows, runs = total(regression.survey, partial(_runs, levels.column, len(inverse)))
        inverse *= (2 * runs > rows) | (rows > lags * runs)
    offset = replace(residuals.offset, levels=replace(levels, inverse_weights=inverse))
    return replace(regression, residuals=replace(residuals, offset=offset))
