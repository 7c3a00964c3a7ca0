"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

import math
from dataclasses import replace

import numpy as np

from rpkrr._ext.independent import PlainTest
from rpkrr._ext.search import Search
from rpkrr._fit import dispersion
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression
from rpkrr._inference import guard, smoothing_bias
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.evidence import Evidence, Judgement, LimitLaw, evidence_of
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._laws.candidates import Choice
from rpkrr._laws.law import NullLaw, SandwichLaw
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Term


def _variance_along(null: Regression, departure: Array, smooth: Array) -> Array:
    """That of the score of X @ `departure`, over its squared length, from the pilot's residuals."""
    root, residuals = null.pilot.read(null.residuals.less(smooth))
    squares = (root * null.pilot.times(departure)) ** 2
    return np.sum(squares * residuals**2, axis=0) / np.maximum(squares.sum(axis=0), 1e-300)


def _noise(alternative: Alternative, variances: Array) -> tuple[Array, Array]:
    """A distance's variance of the noise, which leaves out a signal, and its degrees of freedom.

    `variances` are the test's.
    """
    null, smooth, outcome = (
        alternative.null.fit,
        alternative.smooth,
        alternative.null.working.outcome,
    )
    if outcome.noise_var is not None or outcome.may_be_trials:
        return variances, np.full(len(variances), KNOWN)
    dof = np.maximum(smooth.dof, 1.0)
    left = smooth.rss / dof / (null.rss / null.dof)
    return variances * np.maximum(left, np.finfo(float).eps ** 2), dof


def _with_variance_along(
    found: Distance, alternative: Alternative, places: Array, z: Array, noise: Array
) -> None:
    """A family's variance moves with its mean, so under a signal it is not the null's."""
    null, plain = alternative.null, np.flatnonzero(found.squares > 2 * found.trace)
    for some in null.survey.batches(plain) if len(plain) else ():
        departure = alternative.orthonormal[0].of(alternative.scores.to_z) @ z[:, some]
        own = places[some]
        along = _variance_along(null.select(own), departure, alternative.smooth.coef[:, own])
        found.along[some] = np.maximum(along / noise[some], 1.0)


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
    most = np.maximum(levels - law.candidates.dfs, 1.0)
    inverse_dofs = np.clip(np.sum(relative**2, axis=0) / 2, 1 / most, 1.0)
    doubted = SandwichLaw(
        law.candidates, law.covariance, self_terms=0 * inverse_dofs, inverse_dofs=inverse_dofs
    )
    return doubted.log_tails(law.coefficients @ scores.z**2 / variance)


def variance_doubt(fit: RidgeFit, dispersion: float) -> Array | None:
    """`Uncertainty.doubt`. A contrast c is the function with the coordinates c / precision."""
    if fit.working.random is None:
        return None
    functions = fit.ridge.to_coordinates(on_data=True) / fit.precision[0]
    return dispersion * fit.working.random.doubt(functions, fit.working.sums.gram)


class Independent(ErrorModel):
    name = "iid"
    assumes_iid = True

    async def test(
        self, alternative: Alternative, candidates: Choice, limit_law: LimitLaw | None
    ) -> list[Evidence]:
        null, scores, found = alternative.null, alternative.scores, []
        variances, dof = await dispersion.of_scores(null, alternative.smooth.rss)
        search = None if limit_law else Search(candidates.searched, dof, candidates.selection)
        if search is not None and candidates.chosen is not None:
            search.under(scores.covariance)
        noise, noise_dof = _noise(alternative, variances)
        weights = null.fit.weight * null.residuals.weight_factors
        z, orthonormal, metric = scores.z / np.sqrt(variances), scores.z[:0], None
        if alternative.whitened is not None:
            functions, metric = alternative.orthonormal
            orthonormal = functions.of(scores.z.T).T / np.sqrt(noise)
        for places in candidates.sharing(len(variances)):
            null.survey.workers.check()
            tried, own = candidates.tried_by(places[0]), orthonormal[:, places]
            test = PlainTest(
                tried, search, z[:, places], scores.covariance, dof, own, metric, alternative.graded
            )
            figures = test.run(guard.GUARDED if null.working.random is None else math.inf)
            if figures is None:
                assert search is not None
                known, logs = test.doubts()
                law, some = (
                    NullLaw(tried, scores.covariance, dof, known),
                    alternative.select(places),
                )
                logs = await guard.guarded(some, law, search, np.sqrt(variances[places]), logs)
                if null.working.random is not None:
                    logs = np.maximum(logs, _with_doubt(some, law, float(variances[0])))
                figures = test.finish(logs)
            logs, zscores, verdict, moments = figures
            moments[2] += moments[1] ** 2 / noise_dof[places]  # The noise is itself estimated.
            least = np.sqrt(verdict[2] * variances[places] / weights[places])
            unit = np.sqrt(noise[places] / weights[places])
            distance = Distance.of_moments(moments, noise_dof[places], unit, least)
            if len(own) and not null.residuals.family.linear:
                _with_variance_along(distance, alternative, places, own, noise[places])
            judgement = Judgement(logs, zscores, verdict, distance if len(own) else None)
            one = evidence_of(alternative, places, tried, judgement, limit_law)
            found.append(replace(one, dispersion=variances[places]))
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
        doubt = variance_doubt(fit, variances[0])
        return FitWithErrors(
            fit, Uncertainty(covariance, dof, doubt=doubt, for_bands=for_bands), variances
        )
