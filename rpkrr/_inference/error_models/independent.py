"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

import math
from dataclasses import replace

import numpy as np

from rpkrr._fit import dispersion
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression
from rpkrr._inference import evidence, guard, smoothing_bias
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.evidence import Evidence, LimitLaw
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._laws.candidates import Candidates
from rpkrr._laws.law import NullLaw, SandwichLaw
from rpkrr._laws.search import Search, gcv_selection
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Term


def _printed_zscores(law: NullLaw, values: Array) -> Array:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    bounds = 2 * law.coefficients**2 @ law.covariance.diagonal()
    return (values - law.means[:, None]) / np.sqrt(bounds)[:, None]


def _variance_along(null: Regression, departure: Array, smooth: Array) -> Array:
    """That of the score of X @ `departure`, over its squared length, from the pilot's residuals."""
    root, residuals = null.pilot.read(null.residuals.less(smooth))
    squares = (root * null.pilot.times(departure)) ** 2
    return np.sum(squares * residuals**2, axis=0) / np.maximum(squares.sum(axis=0), 1e-300)


def _distance(alternative: Alternative, places: Array, variances: Array, least: Array) -> Distance:
    """`variances` are the test's, and `least` is in those units. The noise leaves out a signal."""
    null, smooth = alternative.null, alternative.smooth.select(places)
    fit, (functions, z) = null.fit, alternative.orthonormal
    weights, dof = fit.weight * null.residuals.weight_factors[places], np.maximum(smooth.dof, 1.0)
    least = np.sqrt(least * variances / weights)
    if null.working.outcome.noise_var is None and not null.working.outcome.may_be_trials:
        left = smooth.rss / dof / (fit.rss[places] / fit.dof)
        variances = variances * np.maximum(left, np.finfo(float).eps ** 2)
    else:
        dof = np.full(len(dof), KNOWN)
    z, unit = z[:, places] / np.sqrt(variances), np.sqrt(variances / weights)
    found = Distance.of(z, alternative.plain_metric, alternative.graded, dof, unit, least)

    # A family's variance moves with its mean, so under a signal it is not the null's.
    plain = np.flatnonzero((found.squares > 2 * found.trace) & (not null.residuals.family.linear))
    for some in null.survey.batches(plain) if len(plain) else ():
        along = _variance_along(
            null.select(places[some]), functions @ z[:, some], smooth.coef[:, some]
        )
        found.along[some] = np.maximum(along / variances[some], 1.0)
    return replace(found, spread=found.spread + found.trace**2 / dof)


def _levels_left(null: Regression, tested: Term) -> float:
    """Of a random factor in whose levels the term is constant, those that the null does not fit.

    They bound its degrees of freedom (Pinheiro and Bates, 2000, 2.4.2). Satterthwaite's exceed them
    when a variance is estimated near 0, as that of a few levels often is by chance.
    """
    least = math.inf
    for factor in null.model.random:
        if factor.intercept and factor.is_constant(tested):
            each = zip(null.terms, null.term_dfs[:, 0].tolist(), strict=True)
            spent = sum(df for term, df in each if not term.random and factor.is_constant(term))
            least = min(least, factor.columns[0].levels - 1 - spent)
    return least


def _with_doubt(alternative: Alternative, law: NullLaw, variance: float) -> Array:
    """Beside random effects, each candidate's log p-value on Satterthwaite's (1946) dof.

    A value's mean is in doubt with the covariances, which its own scores did not inform.
    """
    null, scores, smooth = alternative.null, alternative.scores, alternative.smooth
    assert null.working.random is not None
    if null.working.variance is None:
        rss, dof = smooth.rss[0], smooth.dof[0]
        if alternative.components[0].classical:
            rss, dof = null.fit.rss[0] - np.sum(scores.z**2), null.fit.dof - len(scores.z)
        variance = max(rss / max(dof, 1.0), np.finfo(float).eps * variance)
    changes = np.einsum("jii->ji", null.working.random.doubt(scores.to_z, null.fit.gram))
    relative = changes @ law.coefficients.T / np.maximum(law.means, np.finfo(float).tiny)
    levels = _levels_left(null, alternative.components[0].term)
    most = np.maximum(levels - np.array([one.df for one in law.candidates]), 1.0)
    inverse_dofs = np.clip(np.sum(relative**2, axis=0) / 2, 1 / most, 1.0)
    doubted = SandwichLaw(
        law.candidates, law.covariance, self_terms=0 * inverse_dofs, inverse_dofs=inverse_dofs
    )
    return doubted.log_tails(law.coefficients @ scores.z**2 / variance)


def _variance_doubt(fit: RidgeFit) -> Array | None:
    """`Uncertainty.doubt`. A contrast c is the function with the coordinates c / precision."""
    if fit.working.random is None:
        return None
    functions = fit.ridge.to_coordinates(on_data=True) / fit.precision[0]
    return fit.working.random.doubt(functions, fit.working.sums.gram)


class Independent(ErrorModel):
    name = "iid"
    assumes_iid = True

    async def test(
        self, alternative: Alternative, candidates: Candidates, limit_law: LimitLaw | None
    ) -> list[Evidence]:
        null, scores, found = alternative.null, alternative.scores, []
        variances, dof = await dispersion.of_scores(null, alternative.smooth.rss)
        shared = NullLaw(candidates.searched, scores.covariance, dof)
        search = Search(shared, null.survey.workers, gcv_selection(candidates))
        for tried, places in candidates.by_response(len(variances)):
            null.survey.workers.check()
            law = shared if tried is candidates.searched else NullLaw(tried, scores.covariance, dof)
            values = law.coefficients @ (scores.z[:, places] ** 2 / variances[places])
            if limit_law is not None:
                zscores = _printed_zscores(law, values)
                one = evidence.asymptotic(alternative, places, tried, zscores, limit_law)
            else:
                own, deviations = alternative.select(places), np.sqrt(variances[places])
                logs = await guard.guarded(own, law, search, deviations, law.log_tails(values))
                if null.working.random is not None:
                    logs = np.maximum(logs, _with_doubt(own, law, float(variances[0])))
                one = evidence.searched(
                    alternative, places, tried, logs, law.zscores(values), search
                )
            least = evidence.accounted(tried, values - law.means[:, None], one.best)
            distance = _distance(alternative, places, variances[places], least)
            found.append(replace(one, distance=distance.table, dispersion=variances[places]))
        return found

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        """Wahba's (1983) posterior covariance: σ² over the precision, which is diagonal here."""
        dof = np.maximum(fit.rss_and_dof[1], 1.0)
        dof = dof if fit.working.variance is None else np.full(len(dof), KNOWN)
        variances = await fit.dispersion()
        covariance = variances[:, None] / fit.ridge.precision
        for_bands = None
        if by_reml and fit.working.model.penalised:
            plausible = smoothing_bias.plausible_lams(fit)
            more = np.array(
                [
                    smoothing_bias.allowance(fit, j, lam, plausible.of_response(j), variances[j])
                    for j, lam in enumerate(fit.ridge.lam)
                ]
            )
            more, for_bands = more[:, 0], more[:, 1] - more[:, 0]
            covariance = more + (covariance if more.ndim == 2 else np.diag(covariance[0]))
        doubt = _variance_doubt(fit)
        doubt = None if doubt is None else doubt * variances[0]
        return FitWithErrors(
            fit, Uncertainty(covariance, dof, doubt=doubt, for_bands=for_bands), variances
        )
