"""errors="cluster": any dependence within groups, and none between them.

With two columns of groups, rows may be dependent if they share either. The covariance is then
V₁ + V₂ − V₁₂, the last being that of their cells (Cameron, Gelbach and Miller, 2011).
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models.base import FitWithErrors
from rpkrr._inference.error_models.group_scores import GroupScores
from rpkrr._inference.error_models.grouped import FEW_GROUPS, Grouped
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.working_covariance import (
    NoiseProfiles,
    RidgeOfResponse,
    WorkingCovariance,
)
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn
from rpkrr._sweep.scores import Grouping, Labelled
from rpkrr._sweep.survey import Survey

#: A cluster that carries this share of a variance leaves it about 2 degrees of freedom at most.
_LONE_SHARE = 0.5
#: A stretch of the curve is this share of the rows; the few most extreme rows always stand alone.
_STRETCH = 0.01
#: The intercept's possible shares in the variance of the mean of a cluster of average size.
_INTERCEPT_SHARES = np.array([[0.0], [0.1], [0.3], [0.5], [0.7], [0.9], [0.99]])


def random_intercepts(weights: Array) -> NoiseProfiles:
    """A cluster's mean residual, times the root of its weight W, has the variance σ² + τ²W."""
    profiles = 1 - _INTERCEPT_SHARES + _INTERCEPT_SHARES * weights / weights.mean()
    return NoiseProfiles(profiles, np.zeros(len(profiles)), np.square, np.ones(len(weights)))


def _on_lone_clusters(found: FitWithErrors) -> list[str]:
    """Name the coefficients, and count the rows of the curve, that rest on one cluster."""
    uncertainty, rest = found.uncertainty, found.fit.rest
    if not any(uncertainty.influence):
        return []
    to_coordinates = found.fit.ridge.to_coordinates(on_data=True)
    names, slopes = rest.design.slopes(rest.survey.encodings.get("covariates"))
    lone = uncertainty.one_group_exceeds(slopes @ to_coordinates, _LONE_SHARE)
    subjects = [f"the coefficient of {listed(list(compress(names, lone)))}"] if lone.any() else []

    # The curve is judged at the covariates' means.
    of_curve, gram, one = to_coordinates.copy(), rest.fit.gram, rest.design.constant
    for own in map(rest.model.columns, rest.model.base.with_columns):
        of_curve[one] += gram[one, own] @ of_curve[own] / rest.fit.weight
        of_curve[own] = 0.0
    contrasts = rest.pilot.times(of_curve)
    if (rows := np.mean(uncertainty.one_group_exceeds(contrasts, _LONE_SHARE))) >= _STRETCH:
        subjects.append(f"the curve at {rows:.0%} of the rows")
    return subjects


@dataclass(frozen=True)
class Clustered(Grouped):
    name = "cluster"

    def groupings(self, survey: Survey) -> list[Grouping]:
        """Of two ways the one with fewer clusters is first, and sets the degrees of freedom."""
        if min(survey.clusters) < 2:
            raise DataValueError("groups", "groups has one distinct value; clustering needs many")
        found = list[Grouping](map(Labelled, survey.clusters, range(3)))
        return sorted(found[:2], key=lambda one: one.count) + found[2:]

    def _doubt(self, message: str) -> None:
        warn(message)

    def neighbours(self, survey: Survey) -> tuple[Array, Array]:
        cluster = self.groupings(survey)[0].at(survey.pilot)
        order = np.argsort(cluster, kind="stable")
        together = np.diff(cluster[order]) == 0
        return order[:-1][together], order[1:][together]

    def profiles(self, weights: Array) -> NoiseProfiles:
        """Those of the working covariance, for groups of these total weights."""
        return random_intercepts(weights)

    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        weights = groups.rows.scale[: groups.rows.count] ** 2
        effective = 1 / np.sum((weights / weights.sum()) ** 2)
        if len(weights) < FEW_GROUPS or effective < FEW_GROUPS / 3:
            self._doubt(
                f"groups has too few clusters ({len(weights)}, worth {effective:.0f} of equal "
                f"size) for reliable p-values and intervals; about {FEW_GROUPS} are needed"
            )
        covariance = WorkingCovariance(self.profiles(weights), groups, ridge, survey.n)
        return Meat(max(effective - 1, 1.0), covariance)

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        found = await super().with_errors(fit, by_reml)
        if subjects := _on_lone_clusters(found):
            self._doubt(
                f"one cluster in groups carries most of {' and of '.join(subjects)}; too few "
                "clusters inform the standard errors there, so do not rely on them"
            )
        return found
