"""What the error models with an estimated covariance share.

The test is a score test: its covariance comes from the null model's residuals, which keeps its
size. Those residuals hold any signal too, so its evidence has a ceiling, and a Wald test carries on
from there. A fit's covariance comes from its own residuals. docs/derivations/sandwich.md has more.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rpkrr._fit import absorption
from rpkrr._fit.absorption import RestoredResiduals
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.spectrum import BIAS_SHARE
from rpkrr._fit.working_model import Regression
from rpkrr._inference import evidence, smoothing_bias
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.error_models.fit_covariance import FittedResponse, absorbed_noise, adjusts
from rpkrr._inference.error_models.group_scores import JACKKNIFE, GroupScores, residual_root
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.tested_response import ScoreTest, TestedResponse, asymmetry
from rpkrr._inference.error_models.wald import Wald
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.evidence import Evidence, LimitLaw
from rpkrr._inference.uncertainty import Uncertainty
from rpkrr._laws.candidates import Candidates
from rpkrr._laws.law import NullLaw
from rpkrr._laws.search import Search, gcv_selection
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import (
    all_sums,
    models_at_once,
    side_by_side,
)
from rpkrr._sweep.points import Point, Residuals
from rpkrr._sweep.sample import influential_rows, with_rows
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want

Value = TypeVar("Value")

#: The Wald test is heard only when some statistic is this many standard deviations above its mean.
#: One wild row can fool the first, but leaves the second at 0.
WALD_GATE = 0.7
#: The Wald test's weight. Under the null it seldom rejects unless the score test does, so this adds
#: under 0.002 to a size of 0.05. studies/dependence.py and studies/defaults.py check it.
WALD_WEIGHT = 0.25
#: A signal that explains this share fills the sandwich, whose p-values then rank no component.
_SWOLLEN = 0.25


@dataclass(frozen=True)
class Sandwich(ErrorModel):
    """A subclass says which sums of the scores it wants, and how they become a covariance."""

    @abstractmethod
    def wants(self, survey: Survey, point: Point) -> list[Want[Array]]:
        """For one response's residuals."""

    @abstractmethod
    def group_scores(
        self, survey: Survey, sums: Sequence[Array], rows: SampleRows, functions: Array
    ) -> GroupScores:
        """From one response's sums and its sampled rows. Leverage is on X @ `functions`."""

    @abstractmethod
    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        """For the response whose `ridge` fit leaves these scores."""

    async def _of_each_response(
        self,
        regression: Regression,
        residuals: Residuals,
        functions: Array,
        then: Callable[[int, GroupScores, SampleRows], Value],
    ) -> list[Value]:
        """What `then` makes of each response's place, its scores and its sampled rows."""
        survey, units = regression.survey, units_of(regression)
        restored = await absorption.restored(survey, residuals, regression.working.sums.levels)

        async def of_response(j: int) -> Value:
            own, unit = restored.select(np.array([j])), units[j]
            influential = influential_rows(survey, own, functions, regression.fit.gram, unit**2)
            blocks, *sums = await all_sums(survey, influential, *self.wants(survey, own))
            sample = with_rows(regression.pilot, influential, blocks)
            root, values = sample.read(own)
            inflation = np.ones(len(root))
            if isinstance(own, RestoredResiduals):
                inflation = own.inflation(sample.block, root[:, 0] ** 2)
            reader = own.residuals if isinstance(own, RestoredResiduals) else own
            rows = SampleRows(sample, reader, root, values / unit, inflation, unit)
            return then(j, self.group_scores(survey, sums, rows, functions), rows)

        at_once = models_at_once(regression.design, self.count_groups(survey))
        return await side_by_side(survey, of_response, range(len(units)), at_once)

    def keeps_family(self, response: TestedResponse) -> bool:
        """Whether it is better tested under the family's own variance."""
        return False

    def _evidence(
        self, response: TestedResponse, candidates: Candidates, limit_law: LimitLaw | None
    ) -> Evidence:
        alternative, ridge, tried = response.alternative, response.ridge, response.tried
        null = alternative.null
        places = np.array([ridge.response])
        smoothed, lam = response.smoothed, ridge.lam
        meat = self.meat(null.survey, smoothed, ridge)
        if meat.covariance is not None:  # A smooth that followed the noise would hide it.
            lam = meat.covariance.smoothing(free=True)[0]
            smoothed = response.groups.less(ridge.coef(lam))
        skew = asymmetry(smoothed)

        test = ScoreTest.of(response, meat, skew)
        law = test.law
        zscores = law.zscores(test.values[:, None])
        if limit_law is not None:
            found = evidence.asymptotic(alternative, places, tried, zscores, limit_law)
        else:
            joint = (
                law if candidates.chosen is None else NullLaw(candidates.searched, law.covariance)
            )
            selection = gcv_selection(candidates, null.fit.dof - np.sum(response.z**2))
            search = Search(joint, null.survey.workers, selection)
            found = evidence.searched(
                alternative, places, tried, test.log_pvalues(), zscores, search
            )
            if found.explained[0] > _SWOLLEN:
                found = evidence.credited(alternative, tried, found)

        is_strong = limit_law is None and zscores.max() > WALD_GATE
        is_strong = is_strong and found.log_pvalue[0] >= alternative.enough
        if not (is_strong or alternative.measured):
            return found
        jackknife = smoothed.corrected(ridge.ridge.hat_root(lam), JACKKNIFE)
        if is_strong:
            # The smooth was chosen by y from among all the ridges.
            weight = WALD_WEIGHT / len(alternative.ridges)
            wald = _wald(response, smoothed, jackknife, meat, skew) - math.log(weight)
            found = replace(found, log_pvalue=np.minimum(found.log_pvalue, wald))
        if alternative.measured:
            least = evidence.accounted(tried, (test.values - law.means)[:, None], found.best)
            found = replace(found, distance=_distance(response, jackknife, meat, least).table)
        return found

    async def test(
        self, alternative: Alternative, candidates: Candidates, limit_law: LimitLaw | None
    ) -> list[Evidence]:
        null = alternative.null
        units = units_of(null)
        functions = np.concatenate([null.fit.to_basis, alternative.scores.to_z], axis=1)
        root = residual_root(null.fit.to_basis, null.fit.gram)

        def tested(j: int, groups: GroupScores, rows: SampleRows) -> Evidence | None:
            ridge = RidgeOfResponse(alternative.ridges[alternative.likeliest[j]], j, units[j], root)
            tried = candidates.searched if candidates.chosen is None else [candidates.chosen[j]]
            response = TestedResponse(alternative, tried, groups, rows, ridge)
            if limit_law is None and self.keeps_family(response):
                return None
            return self._evidence(response, candidates, limit_law)

        each = await self._of_each_response(null, null.residuals, functions, tested)
        found = [evidence for evidence in each if evidence is not None]
        kept = np.flatnonzero([evidence is None for evidence in each])
        if len(kept):
            found += await Independent().test(
                alternative.select(kept), candidates.select(kept), None
            )
        return found

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        rest, units = fit.rest, units_of(fit.rest)
        functions = np.concatenate([rest.fit.to_basis, fit.ridge.to_curved], axis=1)
        root = residual_root(rest.fit.to_basis, rest.fit.gram)
        variances = fit.pearson / units**2
        # The penalties were chosen beside this variance, so it is the one in their priors.
        priors = variances if fit.working.variance is None else fit.working.variance / units**2
        estimated = by_reml and bool(fit.working.model.penalised)
        of_reml = smoothing_bias.plausible_lams(fit)

        def of_response(j: int, groups: GroupScores, rows: SampleRows) -> tuple[Any, ...]:
            ridge = RidgeOfResponse(fit.ridge, j, units[j], root)
            meat = self.meat(rest.survey, groups, ridge)
            dof = meat.dof_of(groups, ridge)
            lam, plausible, prior = ridge.lam, of_reml.of_response(j), priors[j]
            absorbed: Array | float = 0.0
            if meat.covariance is not None and len(ridge.nu):
                # The curve is smoothed for the noise that it would else follow, if it may be.
                smoother = meat.covariance.smoothing(by_reml)
                if adjusts(fit, ridge, smoother[0], meat.covariance.of_coordinates):
                    excess = np.maximum(meat.covariance.of_coordinates - prior, 0.0)
                    absorbed = absorbed_noise(fit, lam, excess)
                else:
                    lam, plausible, prior = smoother
                    groups = groups.less(ridge.coef(lam) - ridge.coef(ridge.lam))
            response = FittedResponse(fit, groups, rows, lam, variances[j])
            covariance, influence = response.covariance(meat, prior)
            covariance = (covariance + absorbed) * units[j] ** 2
            for_bands = None
            if estimated:
                noise = prior * units[j] ** 2
                more, of_bands = smoothing_bias.allowance(fit, j, lam, plausible, noise)
                for_bands = of_bands - more
                covariance += more if more.ndim == 2 else np.diag(more)
            return lam, covariance, dof, influence, meat.max_lag, for_bands

        found = await self._of_each_response(rest, fit.residuals, functions, of_response)
        lams, covariances, dofs, influences, lags, for_bands = zip(*found, strict=True)
        if not np.array_equal(lams, fit.ridge.lam):
            fit = fit.at(np.array(lams))
        uncertainty = Uncertainty(np.array(covariances), np.array(dofs), influences)
        if estimated:
            uncertainty = replace(uncertainty, for_bands=np.array(for_bands))
        max_lag = None if lags[0] is None else np.array(lags)
        return FitWithErrors(fit, uncertainty, await fit.dispersion(), max_lag)


def units_of(regression: Regression) -> Array:
    """Each response's residual standard deviation, in which its fourth powers cannot overflow."""
    fit = regression.fit
    return np.where(fit.rss > 0, np.sqrt(fit.rss / max(fit.dof, 1)), 1.0)


def _bias_of_the_null(response: TestedResponse) -> Array | float:
    """Its square along each of the smooth's coordinates, as `Scores.covariance` allows for it.

    A coordinate that the null's curves all but hold has little noise, and is mostly their bias.
    """
    null, own = response.alternative.null.fit, response.ridge
    if not null.is_penalised:
        return 0.0
    ridge, curved = own.ridge, own.ridge.to_curved
    noise = ridge.rss[own.response] / max(ridge.dof[own.response], 1.0) / own.unit**2
    lengths = np.sum(curved * (null.gram @ curved), axis=0)
    return np.asarray(BIAS_SHARE * noise * np.maximum(1 - lengths, 0.0))


def _wald(
    response: TestedResponse, smoothed: GroupScores, jackknife: GroupScores, meat: Meat, skew: float
) -> float:
    """From the scores of the null's residuals, and of what the ridge leaves of them."""
    null, ridge = response.groups, response.ridge
    curved = ridge.ridge.to_curved
    terms, counts = meat.terms(jackknife, curved)
    counts = np.maximum(counts, 0.0)  # Of two ways, V₁ + V₂ is never too small.
    # A wild row that the sample lacks stays in the variance.
    variances = counts @ terms**2 + np.maximum(null.remainder(curved), 0.0)
    variances += _bias_of_the_null(response)
    if response.events is not None:
        functions = response.rows.times(curved)
        variances += response.events.lacking(functions**2, functions @ ridge.coordinates[:, None])
    return Wald(
        coordinates=ridge.coordinates * math.sqrt(response.share_seen),
        variances=variances,
        squares=meat.terms(null, curved)[0] ** 2,
        multiplicity=counts,
        skew=skew,
        overlap=meat.overlap,
        working=meat.working(smoothed, curved),
    ).log_pvalue()


def _distance(response: TestedResponse, groups: GroupScores, meat: Meat, least: Array) -> Distance:
    """The `groups` are of the residuals that a smooth leaves, since a signal is no part of V."""
    alternative, ridge = response.alternative, response.ridge
    null, j = alternative.null, ridge.response
    functions, z = alternative.orthonormal
    z = z[:, [j]] / ridge.unit
    covariance = meat.of(groups, functions)
    unit = np.array([ridge.unit / math.sqrt(null.fit.weight * null.residuals.weight_factors[j])])
    doubt = 0.0
    if (working := meat.working(groups, functions)) is not None:
        doubt = working.posterior.inverse_dof(working.variances.sum(axis=1, keepdims=True)).item()
    dof = np.array([max(1 / (meat.overlap / meat.dof + doubt), 1.0)])
    found = Distance.of(z, covariance, alternative.graded, dof, unit, np.sqrt(least) * unit)
    found = replace(found, spread=found.spread + doubt * found.trace**2)
    if working is None:
        return found
    # What passes for slow noise may be a signal of the same spectrum, so the upper bound allows it.
    white = ridge.ridge.rss[j] / max(ridge.ridge.dof[j], 1.0) / ridge.unit**2
    as_signal = Distance.of(z, white * np.eye(len(z)), alternative.graded, dof, unit, 0 * unit)
    return replace(found, undecided=as_signal.estimate)
