"""The default errors for a table whose rows are repeated, as a join or a resample leaves them.

Copies of a row share its noise, so they are one unit: a cluster.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._inference.error_models import row_test
from rpkrr._inference.error_models.cluster import Clustered
from rpkrr._inference.error_models.robust import Robust
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.working_covariance import NoiseProfiles
from rpkrr._inference.evidence import Judgement
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.equal_rows import DistinctRows, EqualRows, keys_of_rows
from rpkrr._sweep.points import Point
from rpkrr._sweep.repeats import Copies, OfAllCopies, Repeats
from rpkrr._sweep.scores import Grouping
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want


@dataclass(frozen=True)
class Repeated(Clustered):
    """The sets of equal `rows` are independent, and of any variance.

    They are counted, unless they are too many. In a test one row then stands for its `copies`,
    unless weights tell those apart.
    """

    name = "robust"
    rows: Copies | EqualRows
    copies: Copies | None

    @classmethod
    async def of(cls, survey: Survey, repeats: Repeats) -> "Repeated":
        copies = repeats.in_all
        if not isinstance(copies, Copies):
            return cls(await sums_of(survey, DistinctRows()), None)
        return cls(copies, copies if survey.pilot.weights is None else None)

    def profiles(self, weights: Array) -> NoiseProfiles:
        """A group's mean residual, times the root of its weight, has the variance σ² Σ m² / Σ m."""
        if self.copies is None:
            return super().profiles(weights)
        groups, counts = self.copies.groups, self.copies.counts
        profile = np.bincount(groups, counts**2) / np.bincount(groups, counts)
        return NoiseProfiles(profile[None], np.zeros(1), np.square, np.ones(len(profile)))

    def groupings(self, survey: Survey) -> list[Grouping]:
        return [self.rows]

    def _doubt(self, message: str) -> None:
        """The caller gave no groups, and has the few degrees of freedom without a word of them."""

    def test_wants(self, to_z: Array | None, survey: Survey, point: Point) -> list[Want[Array]]:
        if self.copies is None:
            return self.wants(survey, point)
        return Robust().test_wants(to_z, survey, OfAllCopies(point, self.copies))

    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        if self.copies is None:
            return super().judged(response, may_keep_family)
        sets, counts = keys_of_rows(response.rows.sample.block), response.rows.counts
        # The first sampled row of a set stands for as many sets as all its sampled rows do.
        _, firsts, places = np.unique(sets, return_index=True, return_inverse=True)
        copies = self.copies.of(sets)
        counts = np.bincount(firsts[places], counts, len(sets)) / copies
        return row_test.judged(response, row_test.Rows.of(response).merged(copies, counts), False)
