"""errors="cluster": any dependence within groups, and none between them."""

import numpy as np

from rpkrr._inference.error_models.sandwich import (
    FEW_CLUSTERS,
    LEAST_UNFITTED,
    Batch,
    Estimate,
    ScoreCovariance,
)
from rpkrr._input.table import Block
from rpkrr._passes.scores import group_sums
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn


def _cluster_of(block: Block) -> Array:
    return block.values["groups"][:, 0].astype(np.int64)


def _score_covariance(sums: Array, shares: Array) -> ScoreCovariance:
    """From each cluster's share in z. The mean's fit took about `shares` of each one's variance."""
    terms = sums / np.sqrt(np.maximum(1 - shares, LEAST_UNFITTED))[:, None]
    return ScoreCovariance(terms.T @ terms, terms**2)


def estimates(batch: Batch) -> list[Estimate]:
    regression, count = batch.regression, batch.regression.survey.clusters
    if count < 2:
        raise DataValueError("groups", "groups has one distinct value; clustering needs many")
    sums = group_sums(regression.rows, regression.design, batch.residuals, count, _cluster_of)
    shares = sums.weights / sums.weights.sum()
    effective = 1 / np.sum(shares**2)
    if count < FEW_CLUSTERS or effective < FEW_CLUSTERS / 3:
        warn(
            f"groups has too few clusters ({count}, worth {effective:.0f} of equal size) for "
            f"reliable p-values and intervals; about {FEW_CLUSTERS} are needed"
        )
    found = []
    for j in range(len(batch.responses)):
        fit, scores = sums.scores["fit"][:, j], None
        if batch.tested:
            scores = _score_covariance(sums.scores["null"][:, j] @ regression.scores.to_z, shares)
        meat = fit.T @ fit * (batch.inflation(j) * count / (count - 1))
        found.append(Estimate(scores, meat, max(effective - 1, 1.0)))
    return found
