"""What "cluster" and "hac" share: both see the rows through their sums by group."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models.group_scores import SLIGHT, GroupRows, GroupScores
from rpkrr._inference.error_models.group_test import GroupTest
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.sandwich import Sandwich, functions_of
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.evidence import Judgement
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point
from rpkrr._sweep.scores import Grouping, GroupTotals
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want
from rpkrr._terms.terms import Term

#: With fewer independent groups a sandwich is unreliable (Cameron and Miller, 2015).
FEW_GROUPS = 30


@dataclass(frozen=True)
class Grouped(Sandwich):
    independent = False

    @abstractmethod
    def groupings(self, survey: Survey) -> Sequence[Grouping]:
        """One; or several ways of clustering, and then their cells."""

    @abstractmethod
    def neighbours(self, survey: Survey) -> tuple[Array, Array]:
        """The places of pairs of pilot rows whose noise may be alike."""

    def most_exposed(self, fit: RidgeFit) -> RidgeFit:
        """It is the one whose columns change least between neighbours, by von Neumann's ratio."""
        curves = fit.working.model.penalised
        if len(curves) < 2:
            return fit
        first, second = self.neighbours(fit.working.survey)

        def change(term: Term) -> float:
            samples = (column.sample for column in term.columns)
            return sum(np.sum((x[first] - x[second]) ** 2) / (x.var() or 1.0) for x in samples)

        slowest = min(curves, key=change)
        return fit if slowest is fit.apart else RidgeFit.of(fit.working, "reml", slowest)

    def count_groups(self, survey: Survey) -> int:
        return sum(one.count for one in self.groupings(survey))

    def wants(self, survey: Survey, point: Point) -> list[Want[Array]]:
        return [GroupTotals(point, grouping) for grouping in self.groupings(survey)]

    def group_scores(
        self, survey: Survey, sums: Sequence[Array], rows: SampleRows, functions: Array
    ) -> GroupScores:
        groupings = self.groupings(survey)
        first, *others = (
            self._of(one, own, rows, functions) for one, own in zip(groupings, sums, strict=True)
        )
        return replace(first, crossed=tuple(others))

    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        ridge, survey = response.ridge, response.alternative.null.survey
        functions = functions_of(response.alternative.null, response.alternative.scores.to_z)
        groups = self.group_scores(survey, response.sums, response.rows, functions)
        meat = self.meat(survey, groups.less(ridge.coef(ridge.lam)), ridge)
        # A smooth that followed the noise would hide it.
        lam = ridge.lam if meat.covariance is None else meat.covariance.smoothing(free=True)[0]
        return GroupTest(response, groups, meat, lam).judgement()

    @staticmethod
    def _of(grouping: Grouping, sums: Array, rows: SampleRows, functions: Array) -> GroupScores:
        """X_gᵀWX_g is the square of the group's mean, plus those of its rows' deviations."""
        sample = rows.sample
        (totals, scores), constant, tiny = sums, sample.design.constant, np.finfo(float).tiny
        weights, group = (
            np.maximum(totals[:, constant], tiny),
            grouping.at(sample.block),
        )
        count, w, centres = len(weights), rows.root[:, 0] ** 2, totals / weights[:, None]
        light, squares = sample.multiplicity > 1, np.ones(len(w))
        if light.any():
            # The rows that stand for others make up their group's weight. But one sampled row is
            # no evidence of a high leverage.
            lacking, held = (
                weights - np.bincount(group, w, count),
                np.bincount(group, w * light, count),
            )
            needed = 1 + np.divide(lacking, held, out=np.zeros(count), where=held > 0)[group]
            each = sample.deviations(functions, centres @ functions, group)
            norms = np.concatenate([np.einsum("ij,ij->i", one, one) for _, one in each])
            leverage = np.maximum(w * norms, tiny**0.5)
            squares[light] = np.maximum(np.minimum(needed, SLIGHT / leverage), 1.0)[light]
        seen = np.bincount(group, minlength=count)
        found = GroupRows(
            sample,
            scale=np.sqrt(np.append(weights, w * squares)),
            group=np.append(np.arange(count), group),
            count=count,
            sampled=np.append(np.zeros(count), light),
            inflation=1 + np.bincount(group, rows.inflation - 1, count) / np.maximum(seen, 1),
            centres=centres,
        )
        scores = scores / rows.unit
        factors = np.append(scores[:, constant] / np.sqrt(weights), np.zeros(len(w)))
        within = scores - centres * scores[:, constant, None]
        return GroupScores(found, factors, np.ones(count), within)
