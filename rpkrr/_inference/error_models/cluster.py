"""errors="cluster": any dependence within groups, and none between them.

The working model gives each cluster a random intercept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from rpkrr._inference.error_models import grouped
from rpkrr._inference.error_models.grouped import Dependence, GroupScores, Sandwich
from rpkrr._inference.error_models.interface import Analysis
from rpkrr._inference.error_models.robust import WALD_WEIGHT
from rpkrr._inference.error_models.sandwich import FEW_CLUSTERS, Estimate, Setting
from rpkrr._inference.error_models.terms import ScoreCovariance, concentration
from rpkrr._inference.error_models.working import Family, Posterior
from rpkrr._model.regression import Regression
from rpkrr._passes.group_sums import Labelled
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn

#: Clusters of unequal size are too few if they are worth fewer than this many of equal size.
_FEW_EFFECTIVE = FEW_CLUSTERS / 3
#: Up to this many clusters, a candidate's law takes the product of every pair. It costs their cube,
#: and with more it gains little.
_PAIRED = 128
#: A cluster that carries this share of a variance leaves it about 2 degrees of freedom at most.
_LONE_SHARE = 0.5
#: A stretch of the curve is this share of the rows; the few most extreme rows always stand alone.
_STRETCH = 0.01
#: The intercept's possible shares in the variance of the mean of a cluster of average size.
_INTERCEPT_SHARES = np.array([0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


def random_intercepts(weights: Array) -> Family:
    """A cluster's mean residual, times the root of its weight W, has the variance σ² + τ²W."""
    shares = _INTERCEPT_SHARES[:, None]
    return Family(1 - shares + shares * weights / weights.mean(), np.zeros(len(shares)))


@dataclass(frozen=True)
class ClusterSandwich(Sandwich):
    """Liang and Zeger's (1986) estimate."""

    variances: Array

    def terms(self, fit: GroupScores) -> Array:
        return fit.scores

    def score_covariance(self, null: GroupScores) -> ScoreCovariance:
        scores = null.scores
        terms = scores if len(scores) <= _PAIRED else None
        return ScoreCovariance(scores.T @ scores, scores**2, terms=terms)

    def working(self, scores: GroupScores) -> None:
        return None

    def group_variances(self) -> Array:
        return self.variances


class Clusters(Dependence):
    wald_weight = WALD_WEIGHT
    independent = True

    def __init__(self, setting: Setting, weights: Array) -> None:
        super().__init__(setting, weights)
        self._effective = 1 / float(concentration(weights))
        if len(weights) < FEW_CLUSTERS or self._effective < _FEW_EFFECTIVE:
            warn(
                f"groups has too few clusters ({len(weights)}, worth {self._effective:.0f} of "
                f"equal size) for reliable p-values and intervals; about {FEW_CLUSTERS} are needed"
            )

    @cached_property
    def family(self) -> Family:
        return random_intercepts(self.weights)

    def power(self, means: Array) -> Array:
        return means**2

    @property
    def band_sizes(self) -> Array:
        return np.ones(len(self.weights))

    def sandwich(self, posterior: Posterior, fit: GroupScores) -> Sandwich:
        return ClusterSandwich(posterior.typical)

    def dof(self, sandwich: Sandwich, fit: GroupScores, shrinkage: Array) -> float:
        return max(self._effective - 1, 1.0)


def warn_of_lone_clusters(regression: Regression, analysis: Analysis) -> None:
    """Name the coefficients, and count the rows of the curve, that rest on one cluster."""
    uncertainty, ridge, design = analysis.uncertainty, analysis.ridge, regression.design
    if not any(uncertainty.influence):
        return
    to_coordinates = ridge.to_coordinates(on_data=True)
    names, slopes = design.linear.slopes(regression.rows.encodings.get("covariates"))
    lone = uncertainty.largest_shares(slopes @ to_coordinates[design.constant + 1 :]) > _LONE_SHARE
    subjects = [f"the coefficient of {listed(list(compress(names, lone)))}"] if lone.any() else []

    # The curve is judged at the covariates' means: the null model's first function is constant.
    to_shape = to_coordinates.copy()
    to_shape[:, 1 : ridge.to_null.shape[1]] = 0.0
    rows = np.mean(uncertainty.largest_shares(regression.pilot.design @ to_shape) > _LONE_SHARE)
    if rows >= _STRETCH:
        subjects.append(f"the curve at {rows:.0%} of the rows")
    if subjects:
        warn(
            f"one cluster in groups carries most of {' and of '.join(subjects)}; too few "
            "clusters inform the standard errors there, so do not rely on them"
        )


def estimates(setting: Setting) -> Iterator[Estimate]:
    count = setting.regression.survey.clusters
    if count < 2:
        raise DataValueError("groups", "groups has one distinct value; clustering needs many")
    return grouped.estimates(setting, Labelled(count), Clusters)
