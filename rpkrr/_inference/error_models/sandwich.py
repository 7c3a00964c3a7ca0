"""What the error models with an estimated covariance share.

The test is a score test: its covariance comes from the null model's residuals, which keeps its
size. Those residuals hold any signal too, so its evidence has a ceiling, and a Wald test carries on
from there. A fit's covariance comes from its own residuals. docs/derivations/sandwich.md has more.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rpkrr._ext.independent import PlainTest
from rpkrr._fit import absorption
from rpkrr._fit.absorption import RestoredResiduals
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._inference import smoothing_bias
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors, ScoreNoise
from rpkrr._inference.error_models.fit_covariance import FittedResponse, absorbed_noise, adjusts
from rpkrr._inference.error_models.group_scores import GroupScores
from rpkrr._inference.error_models.independent import plain_evidence, plain_tests
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.shared_sample import SharedSample
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.evidence import Evidence, Judgement, Trial, evidence_of
from rpkrr._inference.uncertainty import Uncertainty
from rpkrr._runtime.types import Array
from rpkrr._solve.penalties import least_penalties
from rpkrr._sweep.asking import (
    all_sums,
    models_at_once,
    side_by_side,
)
from rpkrr._sweep.points import Point, Residuals
from rpkrr._sweep.sample import Sample, influential_rows, random_directions, with_rows
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want

Value = TypeVar("Value")


@dataclass(frozen=True)
class Sandwich(ErrorModel):
    """A subclass says which sums of the scores it wants, and how they become a covariance."""

    @abstractmethod
    def wants(self, survey: Survey, point: Point) -> list[Want[Array]]:
        """For one response's residuals."""

    def test_wants(self, to_z: Array | None, survey: Survey, point: Point) -> list[Want[Array]]:
        """The same, if those are a null's, and only the scores of X @ `to_z` are needed.

        That is None if the pilot has all the rows.
        """
        return self.wants(survey, point)

    @abstractmethod
    def group_scores(
        self, survey: Survey, sums: Sequence[Array], rows: SampleRows, functions: Array
    ) -> GroupScores:
        """From one response's sums and its sampled rows. Leverage is on X @ `functions`."""

    @abstractmethod
    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        """For the response whose `ridge` fit leaves these scores."""

    @abstractmethod
    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        """None, if it may be and is better tested under the family's own variance."""

    async def restored(
        self, regression: Regression, residuals: Residuals
    ) -> Residuals | RestoredResiduals:
        """The residuals, with the variance that absorbed levels took from them."""
        means = regression.working.sums.levels
        return await absorption.restored(regression.survey, residuals, means)

    async def _of_each_response(
        self,
        regression: Regression,
        residuals: Residuals,
        more: Array | None,
        wants: Callable[[Survey, Point], list[Want[Array]]],
        then: Callable[[int, Sequence[Array], SampleRows], Value],
        known: Sample | None = None,
    ) -> list[Value]:
        """What `then` makes of each response's place, its sums and its sampled rows.

        Those hold the rows that have influence on the regression, or on X @ `more`; unless their
        sample is `known`.
        """
        survey, units = regression.survey, units_of(regression)
        probes = None if survey.in_pilot or known or more is None else _probes(regression, more)
        has_levels = regression.working.sums.levels is not None
        restored = await self.restored(regression, residuals) if has_levels else residuals

        async def of_response(j: int) -> Value:
            own = restored.select(np.array([j])) if len(units) > 1 else restored
            sample, unit, asked = known or regression.pilot, units[j], wants(survey, own)
            if probes is None:
                sums = await all_sums(survey, *asked) if asked else []
            else:
                influential = influential_rows(survey, own, probes, regression.fit.gram, unit**2)
                blocks, *sums = await all_sums(survey, influential, *asked)
                sample = with_rows(sample, influential, blocks)
            root, values = sample.read(own)
            inflation = np.ones(len(root))
            if isinstance(own, RestoredResiduals):
                inflation = own.inflation(sample.block, root[:, 0] ** 2)
            reader = own.residuals if isinstance(own, RestoredResiduals) else own
            rows = SampleRows(sample, reader, root, values / unit, inflation, unit)
            return then(j, sums, rows)

        if len(units) == 1:
            return [await of_response(0)]
        at_once = models_at_once(regression.design, self.count_groups(survey))
        return await side_by_side(survey, of_response, range(len(units)), at_once)

    async def shared_sample(self, whole: WorkingModel) -> SharedSample | None:
        """Beside absorbed levels, each of a family's nulls has a design of its own."""
        survey, has_levels = whole.survey, whole.sums.levels is not None
        if survey.in_pilot or len(whole.model.terms) < 2:
            return None
        if has_levels and not whole.outcome.family.linear:
            return None
        fitted = whole.fitted()
        unsmoothed = whole.with_penalties(least_penalties(whole.problem)).fitted()
        probes = _probes(unsmoothed, np.empty((fitted.design.width, 0)))
        residuals = (
            await self.restored(fitted, fitted.residuals) if has_levels else fitted.residuals
        )
        variance = units_of(fitted)[0] ** 2
        influential = influential_rows(survey, residuals, probes, fitted.fit.gram, variance)
        (blocks,) = await all_sums(survey, influential)
        return SharedSample(fitted, with_rows(fitted.pilot, influential, blocks))

    async def plain_test(self, trial: Trial) -> PlainTest | None:
        """That which is to follow in the same call, should the family's variance stand."""
        return None

    async def test(self, trial: Trial) -> list[Evidence]:
        alternative, null = trial.alternative, trial.alternative.null
        plain = await self.plain_test(trial)
        if len(null.responses) > 1:  # Their threads share it.
            alternative.tested.prepare()

        def tested(j: int, sums: Sequence[Array], rows: SampleRows) -> Evidence | None:
            response = TestedResponse(trial, j, sums, rows, plain)
            judgement = self.judged(response, may_keep_family=trial.limit_law is None)
            return judgement and evidence_of(trial, np.array([j]), judgement)

        # Only a sweep must know the scores' functions before the test.
        to_z = None if null.survey.in_pilot else alternative.scores.to_z
        each = await self._of_each_response(
            null, null.residuals, to_z, partial(self.test_wants, to_z), tested, trial.sample
        )
        found = list(filter(None, each))
        if len(found) < len(each):
            kept = np.flatnonzero([evidence is None for evidence in each])
            for places, test in [(kept, plain)] if plain else await plain_tests(trial, kept):
                found.append(await plain_evidence(trial, places, test))
        return found

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        rest, units = fit.rest, units_of(fit.rest)
        functions = functions_of(rest, fit.ridge.to_curved)
        variances = fit.pearson / units**2
        # The penalties were chosen beside this variance, so it is the one in their priors.
        priors = variances if fit.working.variance is None else fit.working.variance / units**2
        estimated = by_reml and bool(fit.working.model.penalised)
        of_reml = smoothing_bias.plausible_lams(fit)

        def of_response(j: int, sums: Sequence[Array], rows: SampleRows) -> tuple[Any, ...]:
            groups = self.group_scores(rest.survey, sums, rows, functions)
            ridge = RidgeOfResponse(fit.ridge, j, units[j])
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
            scores = response.of_scores(meat) if fit.working.outcome.keeps_sums else None
            return lam, covariance, dof, influence, meat.max_lag, for_bands, scores

        found = await self._of_each_response(
            rest, fit.residuals, fit.ridge.to_curved, self.wants, of_response
        )
        lams, covariances, dofs, influences, lags, for_bands, of_each = zip(*found, strict=True)
        if not np.array_equal(lams, fit.ridge.lam):
            fit = fit.at(np.array(lams))
        uncertainty = Uncertainty(np.array(covariances), np.array(dofs), influences)
        if estimated:
            uncertainty = replace(uncertainty, for_bands=np.array(for_bands))
        max_lag = None if lags[0] is None else np.array(lags)
        scores = None
        if fit.working.outcome.keeps_sums:
            matrices, their_dofs = map(np.array, zip(*of_each, strict=True))
            scores = ScoreNoise(matrices * units[:, None, None] ** 2, their_dofs)
        return FitWithErrors(fit, uncertainty, await fit.dispersion(), max_lag, scores=scores)


def units_of(regression: Regression) -> Array:
    """Each response's residual standard deviation, in which its fourth powers cannot overflow."""
    fit = regression.fit
    return np.where(fit.rss > 0, np.sqrt(fit.rss / max(fit.dof, 1)), 1.0)


def _probes(regression: Regression, more: Array) -> Array:
    """`functions_of` along random directions. A null that is part of a model has no basis yet."""
    hat = regression.fit.hat
    size = len(hat.solved(None).coordinates)
    directions = random_directions(size + more.shape[1])
    return np.asarray(hat.coef(directions[:size]) + more @ directions[size:])


def functions_of(regression: Regression, more: Array) -> Array:
    """Those whose leverage decides which rows a sample must hold; or none, if it holds them all."""
    if regression.survey.in_pilot:
        return more[:, :0]
    return np.concatenate([regression.fit.to_basis, more], axis=1)
