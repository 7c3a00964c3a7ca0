"""How much the noise varies: a family's dispersion φ."""

from typing import NamedTuple

import numpy as np

from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.pearson import PearsonSquares
from rpkrr._sweep.points import Residuals, WorkingResiduals
from rpkrr._sweep.wants import Reading, Total

#: In a test's dispersion, weights count only up to this quantile, so that it never rests on a few
#: heavy rows.
_CAP_QUANTILE = 0.9
#: On fewer degrees of freedom, a signal in counts cannot be told from overdispersion.
_FEW_DOF = 10
#: Fixed effects that take a share s of the rows make a logit's scores vary 1 / (1 − s) times as
#: much as the likelihood says. Below this share that is left alone, as in the textbook's test.
_SLIGHT_SHARE = 0.05


def _skew_sum(reading: Reading) -> Array:
    at, block, found = reading.point, reading.block, reading.residuals
    slopes = at.family.variance_slope(at.predictor(block, reading.rows))
    assert found.weights is not None
    return np.einsum("i,ij,ij->j", ~at.are_certain(block, found.weights), slopes, found.values)


async def fletcher(regression: Regression, residuals: Residuals, pearson: Array) -> Array:
    """Pearson's estimate over 1 + the mean of V′(μ)(y − μ)/V(μ), after Fletcher (2012).

    An event where the mean is tiny would rule Pearson's estimate, and swells the divisor alike.
    `residuals` are the fit's. Families that are not of counts keep Pearson's.
    """
    if not (isinstance(residuals, WorkingResiduals) and residuals.family.distribution.counts):
        return pearson
    survey, certain = regression.survey, regression.working.sums.certain
    # A row whose y is certain is in neither the sum nor the count.
    total = await sums_of(survey, Total(residuals, _skew_sum))
    return pearson / np.maximum(1 + total / max(survey.n - certain, 1), 0.1)


class Dispersion(NamedTuple):
    """That by which a test judges each response's scores, on `dof` degrees of freedom or known.

    It is `of_null`, plus `of_noise` times the part of the null's squares that a smooth leaves.
    """

    of_null: Array
    of_noise: Array
    dof: int


async def of_scores(null: Regression) -> Dispersion:
    working, fit, ones = null.working, null.fit, np.ones(len(null.responses))
    outcome, problem = working.outcome, working.problem
    # A conditional likelihood has that in its weights already.
    is_plain = outcome.family.bounded and not getattr(working.residuals, "posterior", None)
    if outcome.noise_var is None and working.variance is not None and is_plain:
        rows = fit.n - working.sums.certain
        more_trials = rows * (outcome.mean_weight - 1) * outcome.may_be_trials
        free = fit.n + more_trials - problem.spent - problem.to_fixed.shape[1]
        inflation = max((1 - _SLIGHT_SHARE) * (rows + more_trials) / free, 1.0)
        return Dispersion(ones * working.variance * inflation, 0 * ones, 0)
    if working.variance is not None:
        return Dispersion(ones * working.variance, 0 * ones, 0)
    if taken_as_one(working, fit.dof):
        warn(
            f"the null model leaves {fit.dof} degrees of freedom, too few to estimate the "
            "dispersion, so the test takes it as 1; give noise_var if it is greater"
        )
        return Dispersion(ones, 0 * ones, 0)
    ratio = ones if outcome.family.linear else await _weighted_over_plain(null)
    return Dispersion(fit.rss / fit.dof, (ratio - 1) / fit.dof, fit.dof)


def are_whole(working: WorkingModel) -> bool:
    """Whether y times its weight is a count in every pilot row."""
    pilot = working.survey.pilot
    counts = pilot.responses(working.responses) * pilot.values.get("weights", 1.0)
    return np.allclose(counts, counts.round(), rtol=0, atol=1e-6)


def taken_as_one(working: WorkingModel, dof: float) -> bool:
    """Whether a test has counts on too few degrees of freedom to estimate their dispersion."""
    return working.outcome.family.distribution.counts and dof < _FEW_DOF and are_whole(working)


async def _weighted_over_plain(null: Regression) -> Array:
    """A score weighs each row by its working weight. So does this estimate, over Pearson's own.

    For Poisson counts it is Σ (y − μ)² / Σ μ. Only the unexplained squares are weighed anew, since
    the test's law needs the signal's squares in the total.
    """
    fit, residuals, survey = null.fit, null.residuals, null.survey
    weights = null.pilot.read(residuals.select(np.arange(1)))[0] ** 2
    if weights.min() == weights.max():
        return np.ones(residuals.count)
    live = 1 - null.working.sums.certain / fit.n
    cap = float(np.quantile(weights, 1 - live * (1 - _CAP_QUANTILE)))
    is_sparse = survey.has_sparse_y and residuals.scales_y
    squares, weight = await sums_of(survey, PearsonSquares(residuals, cap, is_sparse))
    return np.asarray((squares / weight) / (fit.rss / (live * fit.n)))
