"""Whether the family's own variance should stand in for a sandwich of independent rows.

A sandwich of few rows, or of a few events among many, is so noisy that it hides plain signals. The
family's variance is then kept, unless the residuals speak against it. The bar for that is low,
since a p-value must hold before it has power. See "The family's variance" in
docs/derivations/sandwich.md.
"""

import numpy as np
import scipy.special

from rpkrr._fit import dispersion
from rpkrr._fit.working_model import Regression
from rpkrr._inference.error_models.events import plain_sizes
from rpkrr._inference.error_models.group_scores import CR2, residual_root
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._runtime.types import Array

#: Counts are a few grouped rows if they have fewer degrees of freedom than this, or if their
#: working weights are worth fewer equal rows.
_FEW = 30
#: Scores of this squared skewness cost a sandwich about 0.02 of its power.
_SKEWED = 0.004
#: The squares speak against the family if they rise with the leverage by the first number of
#: standard errors, or if their bulk follows a smooth function by the second. Where it is right,
#: they do so about one time in seven. studies/defaults.py checks the sizes.
_RISING, _VARYING = 2.0, 2.5
#: The bulk lies within these quantiles, and is set against this many of the tested functions.
_BULK, _SMOOTHEST = (0.1, 0.9), 2
#: A variance that is wrong by this share moves a size of 0.05 to at most 0.055.
_SLIGHT = 0.04
#: The chance that a dispersion of 1 is found too small.
_LEVEL = 0.05
_TINY = np.finfo(float).tiny


def are_few_plain_counts(regression: Regression, pearson: float, dof: float) -> bool:
    """Whether one response is a few grouped counts, whose fit shows no dispersion above 1.

    Whole y with weights are no such groups: each is one unit, whatever its weight.
    """
    working, pilot = regression.working, regression.survey.pilot
    if not working.outcome.family.distribution.counts or not regression.survey.in_pilot:
        return False
    if dof >= 1 and pearson > scipy.special.chdtri(dof, _LEVEL):
        return False
    if working.stated_variance is not None or not dispersion.are_whole(working):
        return False
    if pilot.weights is not None and not (pilot.responses(working.responses) % 1).any():
        return False
    weights = regression.pilot.read(regression.residuals)[0] ** 2
    return bool(min(dof, weights.sum() ** 2 / np.sum(weights**2)) < _FEW)


def _are_skewed(response: TestedResponse) -> bool:
    """Whether any candidate's scores are: by Σ b²h² / (Σ h)², for its rows' leverages h."""
    if response.events is None:
        return False
    counts = response.rows.counts
    shares = response.leverages / np.maximum(counts @ response.leverages, _TINY)
    return bool(((counts * response.events.sizes**2) @ shares**2).max() > _SKEWED)


def _slopes(patterns: Array, squares: Array, counts: Array) -> tuple[Array, Array]:
    """Σ (a − ā)(s − s̄) for each pattern a, and its standard error if the rows are exchangeable.

    A row that stands for others adds the error of that sample.
    """
    patterns = patterns - counts @ patterns / counts.sum()
    squares = squares - counts @ squares / counts.sum()
    variance = counts @ squares**2 / counts.sum()
    errors = (counts * (variance + (counts - 1) * squares**2)) @ patterns**2
    return (counts * squares) @ patterns, np.sqrt(errors)


def _bulk(squares: Array) -> Array:
    """A long tail would hide a plain trend in the other rows."""
    return np.clip(squares, *np.quantile(squares, _BULK))


def _vary(response: TestedResponse, squares: Array, bulk: Array) -> bool:
    """By Breusch and Pagan's (1979) test, as Koenker (1981) studentised it.

    The `squares` are set against the leverages, and the `bulk` against smooth functions.
    """
    counts, leverages = response.rows.counts, response.leverages
    slight = _SLIGHT * (counts @ squares) / counts.sum()
    slopes, errors = _slopes(leverages, squares, counts)
    if (slopes > np.maximum(_RISING * errors, slight * (counts @ leverages))).any():
        return True
    patterns = np.column_stack([response.functions[:, :_SMOOTHEST], leverages.sum(axis=1) ** 0.5])
    slopes, errors = _slopes(patterns, bulk, counts)
    least = np.maximum(_VARYING * errors, slight * (counts @ np.abs(patterns)))
    return bool((np.abs(slopes) > least).any())


def _belie_known(response: TestedResponse) -> bool:
    """Whether 0/1 data lack their known variance: by a wrong mean, or by unequal weights."""
    known, rows = response.alternative.null.working.stated_variance, response.rows
    if known is None:
        return False
    return max(rows.calibration - 1, abs(rows.event_weight / known - 1)) > 2 * _SLIGHT


def _left_by_a_line(response: TestedResponse) -> tuple[float, float]:
    """Pearson's statistic and its dof for the smoothest tested function, on the link's scale.

    A smooth is linear about the null, so in a few rows it leaves the bend of a strong signal.
    """
    rows, null = response.rows, response.alternative.null
    at, block = rows.reader, rows.sample.block
    w = np.ones(len(block)) if block.weights is None else block.weights
    eta = at.family.link.predictor((w * rows.y + 0.5) / (w + at.family.bounded))
    root = np.sqrt(at.family.working_by_numpy(eta, rows.y, w).weight)
    values = root * (eta - at.offset.at(block, at.responses)[:, 0])
    functions = np.hstack([null.fit.to_basis, response.ridge.ridge.to_curved[:, :1]])
    design = root[:, None] * rows.sample.times(functions)
    left = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return float(left @ left), null.fit.dof - 1


def family_stands(response: TestedResponse) -> bool:
    """A signal must not pass for unequal variance, so each case has its own squares.

    The null's residuals e keep a wild row that a smooth would absorb. If the size b of an event is
    plain, e² − b e is free of the signal too.
    """
    rows, ridge, j = response.rows, response.ridge.ridge, response.ridge.response
    null = response.alternative.null
    if are_few_plain_counts(null.select(np.array([j])), ridge.rss[j], ridge.dof[j]):
        root = residual_root(ridge.hat_root(response.ridge.lam), null.fit.gram)
        squares = response.smoothed.corrected(root, CR2).factors ** 2
        return not _vary(response, squares, _bulk(squares))
    if dispersion.taken_as_one(null.working, null.fit.dof):
        # If they are overdispersed, the family's test would not allow for that.
        own = null.select(np.array([j]))
        return null.fit.dof > 1 and are_few_plain_counts(own, *_left_by_a_line(response))
    if not _are_skewed(response) or _belie_known(response):
        return False
    residuals = rows.residuals[:, 0]
    if (sizes := plain_sizes(rows)) is None:
        return not _vary(response, residuals**2, _bulk(response.smoothed.factors**2))
    squares = residuals * (residuals - sizes)
    return not _vary(response, squares, squares)
