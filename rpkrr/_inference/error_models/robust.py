"""errors="robust": independent rows of unequal variance. Each row is a group of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models import agreement
from rpkrr._inference.error_models.base import FitWithErrors
from rpkrr._inference.error_models.group_scores import GroupRows, GroupScores
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.sandwich import Sandwich
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point
from rpkrr._sweep.scores import SquaredScores
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want


@dataclass(frozen=True)
class Robust(Sandwich):
    name = "robust"
    automatic: bool = False

    def wants(self, survey: Survey, point: Point) -> list[Want[Array]]:
        """If the pilot has all the rows, the sample is itself the whole sum."""
        return [] if survey.in_pilot else [SquaredScores(point)]

    def group_scores(
        self, survey: Survey, sums: Sequence[Array], rows: SampleRows, functions: Array
    ) -> GroupScores:
        sample = rows.sample
        each, residuals = np.arange(len(rows.root)), rows.residuals[:, 0]
        groups = GroupRows(sample, rows.root[:, 0], each, len(each), 0.0 * each, rows.inflation)
        whole = (sums[0] / rows.unit**2, residuals) if sums else None
        return GroupScores(groups, residuals, sample.multiplicity, whole=whole)

    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        return Meat(dof=max(ridge.ridge.dof[ridge.response], 1.0))

    def keeps_family(self, response: TestedResponse) -> bool:
        return agreement.family_stands(response)

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        """A few grouped counts keep the family's variance, unless they are overdispersed."""
        rss, dof = fit.rss_and_dof
        if len(rss) > 1 or not agreement.are_few_plain_counts(fit.rest, rss[0], dof[0]):
            return await super().with_errors(fit, by_reml)
        working = fit.working
        stated = working.but(outcome=replace(working.outcome, noise_var=1.0))
        return await Independent().with_errors(replace(fit, working=stated), by_reml)
