"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

import math
from dataclasses import replace

import numpy as np

from rpkrr._ext.independent import PlainTest
from rpkrr._fit import dispersion
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression
from rpkrr._inference import guard, smoothing_bias
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.evidence import Evidence, Judgement, Trial, evidence_of
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._laws.candidates import Candidates
from rpkrr._laws.law import NullLaw, SandwichLaw
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Term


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


def _with_doubt(alternative: Alternative, tried: Candidates, variance: float) -> Array:
    """Beside random effects, each candidate's log p-value on Satterthwaite's (1946) dof.

    A value's mean is in doubt with the covariances, which its own scores did not inform.
    """
    null, scores, smooth = alternative.null, alternative.scores, alternative.smooth
    law = NullLaw(tried, scores.covariance)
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


async def plain_tests(trial: Trial, places: Array) -> list[tuple[Array, PlainTest]]:
    """For the responses at these places: each set that tries the same candidates, and its test."""
    alternative, choice, null = trial.alternative, trial.choice, trial.alternative.null
    noise, outcome, found = await dispersion.of_scores(null), null.working.outcome, []
    is_stated = outcome.noise_var is not None or outcome.may_be_trials
    search, are_apart = trial.search(noise.dof), choice is not None and choice.chosen is not None
    if search is not None and are_apart:
        search.under(alternative.scores.covariance)
    for own in places[:, None] if are_apart else [places]:
        test = PlainTest(
            alternative.tested,
            own,
            choice and choice.tried_by(own[0]),
            search,
            noise,
            KNOWN if is_stated else 0.0,
            None if outcome.family.linear else null.residuals.weight_factors[own],
            outcome.binary[null.responses[own]],
            guard.GUARDED,
        )
        found.append((own, test))
    return found


async def plain_evidence(trial: Trial, places: Array, test: PlainTest) -> Evidence:
    """Run a test, or as much of it as is left."""
    alternative, null = trial.alternative, trial.alternative.null.select(places)
    null.survey.workers.check()
    if not test.is_done:
        is_one, are_all = len(places) == 1, null.survey.in_pilot
        if not test.run(guard.pilot_rows(null, np.arange(1), are_all) if is_one else None):
            await guard.supply(test.guard, alternative, null)
            test.run(None)
    for batch in guard.batches(test.plain_signals(), null.pilot) if len(places) > 1 else ():
        test.find_along(guard.pilot_rows(null, batch))
    if null.working.random is not None and trial.limit_law is None:
        *_, (variances, _, _) = test.figures()
        test.doubt(_with_doubt(alternative, trial.tried_by(places[0]), variances[0]))
    log_pvalues, zscores, verdict, moments, (variances, noise, dof) = test.figures()
    distance, weights = None, null.fit.weight * null.residuals.weight_factors
    if moments is not None:
        least = np.sqrt(verdict[2] * variances / weights)
        distance = Distance.of_moments(moments, dof, np.sqrt(noise / weights), least)
    evidence = evidence_of(trial, places, Judgement(log_pvalues, zscores, verdict, distance))
    return replace(evidence, dispersion=variances)


class Independent(ErrorModel):
    name = "iid"
    assumes_iid = True

    async def test(self, trial: Trial) -> list[Evidence]:
        tests = await plain_tests(trial, np.arange(len(trial.alternative.null.responses)))
        return [await plain_evidence(trial, *one) for one in tests]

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
