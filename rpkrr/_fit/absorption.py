"""Factors that are eliminated: their effects are swept out, and get no columns of X.

`_solve/elimination.py` forms the sums within levels, and `_bases/within.py` the rows X − ZM that
later sweeps see. Here are the effects themselves, and what a family and a sandwich need of them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._bases.factors import Factors
from rpkrr._bases.within import within
from rpkrr._families.families import Family
from rpkrr._input.table import Block
from rpkrr._runtime import limits
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._solve.crossed import Crossed
from rpkrr._solve.elimination import within_levels
from rpkrr._solve.level_gram import LevelGram
from rpkrr._solve.mixed import MixedSums, RandomLevels
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.information import information
from rpkrr._sweep.levels import ByLevel
from rpkrr._sweep.points import (
    LevelEffects,
    Offset,
    Point,
    Residuals,
    SparseResiduals,
    WeightedResiduals,
)
from rpkrr._sweep.posterior import Covariances
from rpkrr._sweep.repeats import OfDistinctRows, Repeats
from rpkrr._sweep.sample import Sample
from rpkrr._sweep.sums import CrossProducts, LevelMeans
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Total

#: An effect of this size stands for an infinite one: it leaves a row a weight of 1e-26.
_INFINITE = 60.0
#: A leverage within this of 1 is 1 but for rounding.
_ALONE = 1e-9
#: On a link's scale, a random effect's variance starts no higher than this.
_FIRST_VARIANCE = 1.0
#: Several factors' totals are fitted in turn, this many times, to start from.
_SWEEPS = 3


def effects_of(residuals: Residuals) -> LevelEffects:
    """Those that the residuals are less, with a column for each of their responses."""
    factors, levels, responses = (
        residuals.design.factors,
        residuals.offset.levels,
        residuals.responses,
    )
    if levels is None:
        return LevelEffects(
            factors,
            responses,
            np.zeros((factors.total, len(responses))),
            np.ones(factors.total, bool),
        )
    own = levels.effects[:, np.searchsorted(levels.responses, responses)]
    return replace(levels, responses=responses, effects=own)


def _with_rank(survey: Survey, sums: CrossProducts, levels: LevelEffects) -> CrossProducts:
    means, known = sums.levels, survey.redundant_levels
    if means is None or means.cells is None:
        return sums
    key = levels.factors.columns, levels.live.tobytes()
    if key not in known:
        known[key] = Crossed(levels.factors, means.weights, means.cells).redundant(levels.live)
    return replace(sums, levels=replace(means, redundant=known[key]))


def _require_room(survey: Survey, gram: LevelGram) -> None:
    """Beside random effects, crossed factors but the largest make dense matrices."""
    factors, elimination = gram.factors, gram.elimination
    others = factors.total - factors.slices[0].stop
    if elimination is not None:
        own, whole = elimination.shapes.T
        others = max(whole.max(), math.isqrt(own @ whole // 2))
    if others > limits.MODEL_TERMS and gram.small_sets is None:
        largest = survey.encodings[factors.argument].labels[factors.columns[0]]
        subject = f"beside random effects, the crossed factors other than {largest}"
        way_out = "merge rare levels, or cluster by a factor instead"
        limits.require_within(others, limits.MODEL_TERMS, subject, "effects at once", way_out)


async def main_pass(
    survey: Survey,
    residuals: Residuals,
    held: Covariances | None = None,
    repeats: Repeats | None = None,
) -> CrossProducts:
    """The cross products of any design, within the levels if it eliminates any.

    Random effects have the covariances that are `held`, or else those of the residuals' effects.
    With `repeats`, the sums are those of the distinct rows.
    """
    design = residuals.design
    point: Point = residuals if repeats is None else OfDistinctRows(residuals, repeats)
    if not design.factors.columns:
        if survey.in_pilot and not survey.has_sparse_y:
            survey.workers.check()
            return Sample.pilot(survey, design).cross_products(point)
        return await sums_of(survey, information(survey, point))
    levels = effects_of(residuals)
    totals = await sums_of(survey, ByLevel(point, survey.n))
    if not design.factors.random:
        return _with_rank(survey, within_levels(design, totals, survey.workers), levels)
    sums = MixedSums.of(design, totals, levels.effects)
    _require_room(survey, sums.gram)
    most = math.inf if residuals.family.linear else _FIRST_VARIANCE
    return sums.at(held or levels.covariances or sums.first_guess(most))


def fitted_effects(residuals: Residuals, means: LevelMeans, coef: Array) -> Array:
    """The levels' effects beside X @ `coef`, from the `means` of these residuals."""
    levels = effects_of(residuals)
    return (
        levels.effects
        + (means.residuals - means.design @ (coef - residuals.coef)) * levels.live[:, None]
    )


def _totals(family: Family, offset: Offset, intercept: Array, reading: Reading) -> Array:
    """For each level: Σwy, Σwμ and Σw(1 − y), over the rows that no level has made certain."""
    block, levels = reading.block, offset.levels
    assert levels is not None
    y = block.responses(levels.responses)[:, 0]
    w = (levels.factors.summed(~levels.live * 1, block) == 0) * (
        1.0 if block.weights is None else block.weights
    )
    mean = family.mean(offset.at(block, levels.responses)[:, 0] + intercept)
    return np.array([levels.factors.totals(block, w * one) for one in (y, mean, 1 - y)])


async def starting_effects(
    survey: Survey,
    family: Family,
    offset: Offset,
    intercepts: Array,
    factors: Factors,
    responses: Array,
) -> LevelEffects:
    """For one response of a family, effects that about fit each level's total.

    A level without events has an infinite one. Once its rows are gone, another factor's level may
    be left with nothing else, and so on.
    """
    intercept, steps = intercepts[responses], 0
    effects, infinite = np.zeros(factors.total), np.zeros(factors.total)
    levels = LevelEffects(factors, responses, effects[:, None], infinite == 0)
    while True:
        observed, expected, failures = await sums_of(
            survey, Total(None, partial(_totals, family, replace(offset, levels=levels), intercept))
        )
        with np.errstate(invalid="ignore"):
            shifts = np.nan_to_num(
                family.shift(observed, expected, observed + failures),
                nan=-np.inf,
                posinf=np.inf,
                neginf=-np.inf,
            )
        dying, own = np.isinf(shifts) & levels.live, factors.slices[steps % len(factors.slices)]
        if dying.any():  # Those that were infinite before must outweigh these.
            infinite = np.where(dying, np.sign(shifts), infinite * (len(factors.slices) + 1))
        effects, steps = effects.copy(), steps + 1
        effects[own] += np.where(infinite[own] == 0, shifts[own], 0.0)
        levels = replace(levels, effects=effects[:, None], live=infinite == 0)
        if not factors.are_crossed or (steps >= _SWEEPS * len(factors.slices) and not dying.any()):
            break
    if not levels.live.any():
        name = survey.encodings[factors.argument].where(factors.columns[0])
        where = survey.encodings["y"].where(responses[0])
        raise DataValueError("y", f"separation: {name} predicts {where} perfectly in every row")
    effects = effects + _INFINITE * infinite
    effects[factors.slices[0]] += intercept
    return replace(levels, effects=effects[:, None])


def degrees_of_freedom(residuals: Residuals, means: LevelMeans) -> int:
    """One for each fixed level whose effect is finite, unless it is redundant."""
    if isinstance(means, RandomLevels):
        return means.fixed_rank
    levels = residuals.offset.levels
    return (len(means.weights) if levels is None else int(levels.live.sum())) - means.redundant


def _taken_from_design(means: LevelMeans) -> Array:
    """Random levels lose only enough for their rows to be independent."""
    return means.whitening if isinstance(means, RandomLevels) else means.design


def swept(design: Design, means: LevelMeans | None) -> Design:
    """The design whose plain cross products are the sums within levels."""
    return design if means is None else within(design, _taken_from_design(means))


def swept_residuals(residuals: Residuals, design: Design, means: LevelMeans | None) -> Residuals:
    """The same residuals less their fit on the levels, in terms of the `swept` design."""
    if means is None:
        return residuals
    change = means.residuals
    if isinstance(means, RandomLevels):
        change = means.whitening_of_response - effects_of(residuals).effects

    def in_means(coef: Array) -> Array:
        # The swept design keeps its column of ones, so that column's mean is not taken out.
        others = coef * (np.arange(len(coef)) != design.constant)[:, None]
        return _taken_from_design(means) @ others

    return residuals.swept(design, in_means, change)


@dataclass(frozen=True)
class RestoredResiduals:
    """Residuals over √(1 − w/D), for each row's share w/D of each of its levels' weight, as in HC2.

    That gives back to a sandwich the variance that the levels' means took. Among several factors
    those shares are not the leverages, so each row has its levels' average share, as in HC1.
    """

    residuals: Residuals
    factors: Factors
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
        w = 1.0 if weights is None or len(self.factors.columns) > 1 else weights
        unfitted = 1 - w * np.array(
            [self.inverse_weights[one] for one in self.factors.levels(block)]
        )
        # A row that is alone in its level has no residual, whatever its weight.
        odds = 1 / np.where(unfitted > _ALONE, unfitted, 1.0) - 1
        # Several levels' estimates of a row add their variances, and so their odds.
        return np.asarray(np.sqrt(1 + odds.sum(axis=0)))

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        found = self.residuals.at(block, rows)
        return replace(found, values=found.values * self.inflation(block, found.weights)[:, None])

    def sparse_at(self, block: Block) -> SparseResiduals:
        raise NotImplementedError("levels make the residuals dense")


def _cluster_moments(factors: Factors, reading: Reading) -> Array:
    block = reading.block
    ways = block.values["groups"].T[:2]
    return np.array([[factors.totals(block, way**power) for way in ways] for power in (0, 1, 2)])


async def restored(
    survey: Survey, residuals: Residuals, means: LevelMeans | None
) -> Residuals | RestoredResiduals:
    """A level that lies wholly within one cluster takes nothing from that cluster's score."""
    levels = residuals.offset.levels
    if means is None or levels is None or isinstance(means, RandomLevels):
        return residuals
    counts = [survey.level_counts[levels.factors.argument][j] for j in levels.factors.columns]
    inverse = levels.live / (np.concatenate(counts) if counts[1:] else means.weights)
    if survey.clusters:
        moments = Total(None, partial(_cluster_moments, levels.factors))
        rows, first, second = await sums_of(survey, moments)
        # Two clusters' indices give at least 1/2.
        inverse *= (second - first**2 / rows > 0.25).all(axis=0)
    return RestoredResiduals(residuals, levels.factors, inverse)
