"""Absorbed levels: the start of a family, and the scores of a sandwich. See `_passes/levels.py`."""

from dataclasses import replace
from functools import partial

import numpy as np

from rpkrr._bases.within import level_of
from rpkrr._input.table import Block
from rpkrr._model.families import Family
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import LevelEffects, Offset
from rpkrr._passes.survey import Survey
from rpkrr._passes.totals import total
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: An effect of this size stands for an infinite one: it leaves a row a weight of 1e-26.
_CERTAIN = 60.0
#: With T trials to a level, a logit's slopes are too large by about 1 / (T − 1) (Greene, 2004).
FEW_TRIALS = 10


def starting_effects(
    survey: Survey, family: Family, offset: Offset, intercept: Array, column: int, responses: Array
) -> LevelEffects:
    """For one response of a family, effects that about fit each absorbed level's total."""
    count = len(survey.level_counts["covariates"][column])
    name, binomial = survey.rows.encodings["covariates"].where(column), family.name == "binomial"
    job = partial(_level_totals, family, offset, intercept, column, count, responses)
    events, expected, failures = total(survey, job)
    with np.errstate(divide="ignore"):
        effects = np.log(events / expected)
        if binomial:
            expected_failures = np.maximum(events + failures - expected, np.finfo(float).tiny)
            effects -= np.log(failures / expected_failures)
    live = np.isfinite(effects)
    if not live.any():
        where = survey.rows.encodings["y"].where(responses[0])
        raise DataValueError("y", f"separation: {name} predicts {where} perfectly in every row")
    if binomial and np.median((events + failures)[live]) < FEW_TRIALS:
        warn(
            f"most levels of {name} have under {FEW_TRIALS} trials, which biases a logistic "
            "model's other coefficients away from zero, and its tests with them"
        )
    return LevelEffects(column, responses, np.clip(effects, -_CERTAIN, _CERTAIN)[:, None], live)


def _level_totals(
    family: Family,
    offset: Offset,
    intercept: Array,
    column: int,
    count: int,
    responses: Array,
    block: Block,
) -> Array:
    """For each level: Σwy, Σwμ at the start, and Σw(1 − y)."""
    level, y = level_of(block, column), block.responses(responses)[:, 0]
    w = np.ones(len(block)) if block.weights is None else block.weights
    mean = family.link.mean(offset.at(block, responses)[:, 0] + intercept)
    return np.array([np.bincount(level, w * one, count) for one in (y, mean, 1 - y)])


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
