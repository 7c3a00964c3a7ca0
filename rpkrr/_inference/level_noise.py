"""The noise in each absorbed level under a sandwich, which the error of a prediction needs.

A level's own estimate is that of the variance of its total score, over its weight. With few rows
or clusters that is poor, so it is shrunk toward the mean of all the levels by its credibility
(Bühlmann, 1967): wholly, if they differ no more than chance would make them.
"""

from dataclasses import replace

import numpy as np

from rpkrr._inference.error_models import ErrorModel, FitWithErrors
from rpkrr._inference.error_models.sandwich import units_of
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import all_sums
from rpkrr._sweep.levels import LevelBatches, LevelSquares
from rpkrr._sweep.scores import Grouping, Labelled, Runs

#: Clusters, or runs in time, are dealt into this many batches, whose sums give a level's variance
#: to a quarter. They are fewer if levels and batches would make more cells than the second figure.
_BATCHES, _MOST_CELLS = 32, 2**20
#: A run in time is this many times the last lag, so that neighbouring runs are nearly independent.
_LAGS = 4
#: An estimate on fewer degrees of freedom is none.
_LEAST_DOF = 0.5
_TINY = np.finfo(float).tiny ** 0.25


def _of_squares(squares: Array, weights: Array) -> tuple[Array, Array]:
    """Each level's estimate and its dof, from the sums of its parts' squared weights and scores.

    The level's own mean has taken the share Σ w² / (Σ w)² of the variance.
    """
    taken = np.clip(squares[:, :1] / weights**2, _TINY, 1.0)
    dof = 1 / taken - 1
    estimates = squares[:, 1:] / weights / np.maximum(1 - taken, _TINY)
    return np.where(dof >= _LEAST_DOF, estimates, 0.0), np.where(dof >= _LEAST_DOF, dof, 0.0)


def _credible(estimates: Array, dof: Array) -> Array:
    """For one factor. If the levels' variances have the relative variance τ², an estimate on ν dof
    has that of τ² + 2(1 + τ²)/ν, and the first part's share is its weight."""
    if not dof.any():
        return np.ones_like(estimates)
    shares = dof / dof.sum()
    mean = np.maximum(np.sum(shares * estimates, axis=0), _TINY)
    by_chance = 2 * np.count_nonzero(dof) / dof.sum()
    spread = np.sum(shares * (estimates / mean - 1) ** 2, axis=0)
    between = np.maximum(spread - by_chance, 0.0) / (1 + by_chance)
    credibility = dof * between / (dof * between + 2 * (1 + between))
    return np.asarray(mean + credibility * (estimates - mean))


def _groupings(found: FitWithErrors) -> list[Grouping]:
    survey = found.fit.survey
    if found.max_lag is not None:
        length = _LAGS * (int(found.max_lag.max()) + 1)
        return [Runs(-(-survey.n // length), length)]
    return [Labelled(count, way) for way, count in enumerate(survey.clusters[:2])]


async def with_absorbed_noise(found: FitWithErrors, errors: ErrorModel) -> FitWithErrors:
    """A level that lies within one cluster holds that cluster's effect, so its rows stand alone."""
    fit, means = found.fit, found.fit.working.sums.levels
    if errors.assumes_iid or means is None or fit.working.random or fit.model.eliminated:
        return found
    units, weights = units_of(fit.rest), np.maximum(means.weights, _TINY)[:, None]
    batches = min(_BATCHES, _MOST_CELLS // len(weights) // len(units))
    wants = [LevelBatches(fit.residuals, units, one, batches) for one in _groupings(found)]
    repeats = None if errors.independent else fit.working.outcome.repeats
    of_rows, *of_groups = await all_sums(
        fit.survey, LevelSquares(fit.residuals, units, repeats), *(wants if batches > 1 else [])
    )
    each = [_of_squares(of_rows, weights)]
    for sums in of_groups:
        estimates, dof = _of_squares(np.sum(sums**2, axis=1), weights)
        each.append((np.where(dof > 0, estimates, each[0][0]), np.where(dof > 0, dof, each[0][1])))
    slices = fit.working.model.design.factors.slices
    noise = [
        np.vstack([_credible(estimates[own], dof[own]) for own in slices])
        for estimates, dof in each[1:] or each
    ]
    return replace(found, level_noise=np.max(noise, axis=0) * units**2)
