"""errors="robust": independent rows of unequal variance. Each row is a group of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext.independent import PlainTest
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models import agreement, row_test
from rpkrr._inference.error_models.base import FitWithErrors
from rpkrr._inference.error_models.group_scores import GroupScores, single_rows
from rpkrr._inference.error_models.independent import Independent, plain_tests
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.sandwich import Sandwich
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.evidence import Judgement, Trial
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point
from rpkrr._sweep.scores import SquaredFunctions, SquaredScores, are_fewer_products
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want


@dataclass(frozen=True)
class Robust(Sandwich):
    name = "robust"
    automatic: bool = False

    def wants(self, survey: Survey, point: Point) -> list[Want[Array]]:
        """If the pilot has all the rows, the sample is itself the whole sum."""
        return [] if survey.in_pilot else [SquaredScores(point)]

    def test_wants(self, to_z: Array | None, survey: Survey, point: Point) -> list[Want[Array]]:
        if to_z is None:
            return []
        if not are_fewer_products(point.design, to_z.shape[1]):
            return [SquaredScores(point)]
        return [SquaredFunctions(point, point.design.prepare(to_z))]

    def group_scores(
        self, survey: Survey, sums: Sequence[Array], rows: SampleRows, functions: Array
    ) -> GroupScores:
        return single_rows(rows, *sums)

    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        return Meat(dof=max(ridge.ridge.dof[ridge.response], 1.0))

    async def plain_test(self, trial: Trial) -> PlainTest | None:
        """Many responses share one law, and beyond the pilot its dispersion costs a sweep."""
        null = trial.alternative.null
        if trial.limit_law or len(null.responses) > 1 or not null.survey.in_pilot:
            return None
        if agreement.may_be_few_counts(trial.alternative):
            return None
        return (await plain_tests(trial, np.arange(1)))[0][1]

    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        if may_keep_family and response.rows.reader.family.distribution.counts:
            stands = None if response.plain else agreement.stands_for_few_counts(response)
            if stands is not None:
                return None if stands else self.judged(response, may_keep_family=False)
            may_keep_family = not agreement.belie_known(response)
        return row_test.judged(response, row_test.Rows.of(response), may_keep_family)

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        """A few grouped counts keep the family's variance, unless they are overdispersed."""
        rss, dof = fit.rss_and_dof
        if len(rss) > 1 or not agreement.are_few_plain_counts(fit.rest, rss[0], dof[0]):
            return await super().with_errors(fit, by_reml)
        working = fit.working
        stated = working.but(outcome=replace(working.outcome, noise_var=1.0))
        return await Independent().with_errors(replace(fit, working=stated), by_reml)
