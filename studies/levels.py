"""The test of a factor that is eliminated: its size, and its power beside the factor's columns."""

import numpy as np
import pandas as pd

import rpkrr
from rpkrr._terms import elimination

from .common import batches, generator, shares_below

LEVELS, ROWS, BATCH = elimination.FEWEST_LEVELS, 2000, 100


def _levels(rng):
    """From one row to about 150."""
    return np.append(np.arange(LEVELS), (LEVELS * rng.random(ROWS - LEVELS) ** 2).astype(int))


def normal(rng, level, effects):
    return effects + rng.normal(size=effects.shape), {}


def skewed_and_unequal(rng, level, effects):
    deviations = np.exp(0.7 * rng.normal(size=LEVELS))[level, None]
    return 2 * effects + deviations * (rng.lognormal(size=effects.shape) - np.exp(0.5)) / 2, {}


def rare_events(rng, level, effects):
    return 1.0 * (rng.random(effects.shape) < 0.02 * np.exp(4 * effects)), {"family": "binomial"}


def overdispersed(rng, level, effects):
    offset = rng.normal(size=ROWS)
    means = np.exp(offset[:, None] + 1.5 * effects) * rng.gamma(2, 0.5, effects.shape)
    return rng.poisson(means), {"family": "poisson", "offset": offset}


def beside_covariates(rng, level, effects):
    """They are nearly constant in each level, and the noise is largest where they are not."""
    within = rng.normal(size=(ROWS, 10))
    covariates = rng.normal(size=(LEVELS, 10))[level] + 0.2 * within
    deviations = np.abs(within[:, :3]).mean(axis=1, keepdims=True) ** 2
    return effects + deviations * rng.normal(size=effects.shape), {"covariates": covariates}


DESIGNS = {
    "Normal noise": normal,
    "Lognormal noise, whose variance differs by level": skewed_and_unequal,
    "0/1, 2% events": rare_events,
    "Overdispersed counts with exposures": overdispersed,
    "Ten covariates that the levels nearly determine; unequal variance": beside_covariates,
}


def _pvalues(task):
    name, batch, count, signal, eliminated = task
    rng = generator("levels", name, batch, signal)
    level = _levels(rng)
    y, options = DESIGNS[name](rng, level, signal * rng.normal(size=(LEVELS, count))[level])
    elimination.FEWEST_LEVELS = LEVELS if eliminated else ROWS
    return rpkrr.distance_test(pd.Categorical(level), y, **options).pvalue


def run(settings):
    def pvalues(name, replications, *setting):
        each = enumerate(batches(settings.replications(replications), BATCH))
        return np.concatenate(
            list(settings.map(_pvalues, [(name, *one, *setting) for one in each]))
        )

    rows = (
        [
            name,
            *shares_below(pvalues(name, 10_000, 0.0, True), 0.05, 0.001),
            *(shares_below(pvalues(name, 400, 0.16, way), 0.05)[0] for way in (True, False)),
        ]
        for name in DESIGNS
    )
    settings.report("levels", ["Noise", "At 0.05", "At 0.001", "Power", "With columns"], rows)
