"""A covariate of many levels, whose effects are swept out and get no columns of X.

`_passes/levels.py` forms the sums within levels, and `_bases/within.py` the rows X − M that later
passes see. Here are the effects themselves, and what a family and a sandwich need of them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._bases.linear import LinearTerms
from rpkrr._bases.within import level_of, within
from rpkrr._input.table import Block
from rpkrr._model.families import Family
from rpkrr._model.residuals import LevelEffects, Offset, Residuals
from rpkrr._passes.cross_products import LevelMeans, SparseResiduals, WeightedResiduals
from rpkrr._passes.survey import Survey
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array

#: An effect of this size stands for an infinite one: it leaves a row a weight of 1e-26.
_INFINITE = 60.0
#: A leverage within this of 1 is 1 but for rounding.
_ALONE = 1e-9


def starting_effects(
    survey: Survey,
    family: Family,
    offset: Offset,
    intercepts: Array,
    linear: LinearTerms,
    responses: Array,
) -> LevelEffects:
    """For one response of a family, effects that about fit each level's total."""
    column, intercept = linear.absorbed, intercepts[responses]
    assert column is not None
    job = partial(_totals, family, offset, intercept, column, linear.levels[column], responses)
    observed, expected, failures = survey.total(job)
    effects = family.shift(observed, expected, observed + failures)
    live = np.isfinite(effects)
    if not live.any():
        name = survey.rows.encodings["covariates"].where(column)
        where = survey.rows.encodings["y"].where(responses[0])
        raise DataValueError("y", f"separation: {name} predicts {where} perfectly in every row")
    effects = intercept + np.clip(effects, -_INFINITE, _INFINITE)
    return LevelEffects(column, responses, effects[:, None], live)


def _totals(
    family: Family,
    offset: Offset,
    intercept: Array,
    column: int,
    count: int,
    responses: Array,
    block: Block,
) -> Array:
    """For each level: Σwy, Σwμ at the intercept, and Σw(1 − y)."""
    level, y = level_of(block, column), block.responses(responses)[:, 0]
    w = np.ones(len(block)) if block.weights is None else block.weights
    mean = family.mean(offset.at(block, responses)[:, 0] + intercept)
    return np.array([np.bincount(level, w * one, count) for one in (y, mean, 1 - y)])


def degrees_of_freedom(residuals: Residuals, means: LevelMeans | None) -> int:
    """One for each level whose effect is finite."""
    if means is None:
        return 0
    levels = residuals.offset.levels
    return len(means.weights) if levels is None else int(levels.live.sum())


def swept(design: Design, means: LevelMeans | None) -> Design:
    """The design whose plain cross products are the sums within levels."""
    return design if means is None else within(design, means.design)


def swept_residuals(residuals: Residuals, design: Design, means: LevelMeans | None) -> Residuals:
    """The same residuals less their means within levels, in terms of the `swept` design."""
    if means is None:
        return residuals
    # The swept design keeps its column of ones, so that column's mean is not taken out.
    in_means = means.design @ residuals.coef - residuals.coef[design.constant]
    return replace(residuals.with_levels(in_means + means.residuals), design=design)


@dataclass(frozen=True)
class RestoredResiduals:
    """Residuals over √(1 − w/D), for each row's share w/D of its level's weight, as in HC2.

    That gives back to a sandwich the variance that the level's mean took.
    """

    residuals: Residuals
    column: int
    inverse_weights: Array
    plain = scales_y = False

    @property
    def design(self) -> Design:
        return self.residuals.design

    @property
    def coef(self) -> Array:
        return self.residuals.coef

    @property
    def count(self) -> int:
        return self.residuals.count

    def select(self, which: Array) -> "RestoredResiduals":
        return replace(self, residuals=self.residuals.select(which))

    def inflation(self, block: Block, weights: Array | None) -> Array:
        w = 1.0 if weights is None else weights
        unfitted = 1 - w * self.inverse_weights[level_of(block, self.column)]
        # A row that is alone in its level has no residual, whatever its weight.
        return np.where(unfitted > _ALONE, unfitted, 1.0) ** -0.5

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        found = self.residuals.at(block, rows)
        return replace(found, values=found.values * self.inflation(block, found.weights)[:, None])

    def sparse_at(self, block: Block) -> SparseResiduals:
        raise NotImplementedError("levels make the residuals dense")


def _cluster_moments(column: int, count: int, block: Block) -> Array:
    level, cluster = level_of(block, column), block.values["groups"][:, 0]
    return np.array([np.bincount(level, cluster**power, count) for power in (0, 1, 2)])


def restored(
    survey: Survey, residuals: Residuals, means: LevelMeans | None
) -> Residuals | RestoredResiduals:
    """A level that lies wholly within one cluster takes nothing from that cluster's score."""
    levels = residuals.offset.levels
    if means is None or levels is None:
        return residuals
    inverse = levels.live / np.maximum(means.weights, np.finfo(float).tiny)
    if survey.clusters:
        rows, first, second = survey.total(partial(_cluster_moments, levels.column, len(inverse)))
        inverse *= second - first**2 / rows > 0.25  # Two clusters' indices give at least 1/2.
    return RestoredResiduals(residuals, levels.column, inverse)
