"""What the error models with an estimated covariance share.

Tests use the null model's residuals, as score tests do, which keeps their size. Intervals use the
fit's. One pass serves both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rpkrr._inference import evidence
from rpkrr._inference.candidates import Candidate
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Evidence, Question
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.law import Law
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import Uncertainty, posterior_covariance
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import Residuals
from rpkrr._model.ridge import Ridge
from rpkrr._passes.scores import response_batches
from rpkrr._runtime.types import Array

#: With fewer independent groups a sandwich is unreliable (Cameron and Miller, 2015).
FEW_CLUSTERS = 30
#: 1 − leverage is kept above this, where a row or a cluster is fitted exactly.
LEAST_UNFITTED = 1e-3


@dataclass(frozen=True)
class ScoreCovariance:
    """The estimated covariance of z.

    `squares` holds the squares of the terms that it was summed from, a row each, if they are few
    enough to matter.
    """

    matrix: Array
    squares: Array | None

    def self_terms(self, candidate: Candidate, variance: float) -> float:
        """See `Law`, for z in units of this noise variance."""
        if self.squares is None:
            return 0.0
        return float(np.sum((self.squares[:, candidate.block] @ (candidate.d**2 / variance)) ** 2))


@dataclass(frozen=True)
class Estimate:
    """One response's covariances: of z if it is tested, and the `meat` of the fit's XᵀWr.

    `dof` is that of the intervals' t law.
    """

    scores: ScoreCovariance | None
    meat: Array
    dof: float
    max_lag: int | None = None


@dataclass(frozen=True)
class Batch:
    """Some of the responses. `residuals` has the "fit"'s, and the "null"'s if there is a test."""

    regression: Regression
    noise: Noise
    ridge: Ridge
    responses: Array
    residuals: dict[str, Residuals]

    @property
    def tested(self) -> bool:
        return "null" in self.residuals

    def inflation(self, j: int) -> float:
        """n / (n − df) for the batch's j-th response, as in HC1."""
        return self.regression.null.n / max(self.ridge.dof[self.responses[j]], 1.0)


Estimator: TypeAlias = Callable[[Batch], list[Estimate]]


def _evidence(
    regression: Regression, question: Question, response: int, estimate: ScoreCovariance
) -> Evidence:
    null, candidates = regression.null, question.candidates
    variance = null.rss[response] / null.dof
    z = regression.scores.z[:, response] / math.sqrt(variance)
    covariance = estimate.matrix / variance

    tried = candidates.of(response)
    laws = [Law(one, covariance, 0, estimate.self_terms(one, variance)) for one in tried]
    values = [float(one.value(z)) for one in tried]
    zscores = np.array(list(map(Law.zscore, laws, values)))
    if question.limit_law is not None:
        return evidence.asymptotic(tried, zscores, question.limit_law)

    logs = np.array(list(map(Law.log_tail, laws, values)))
    selection = gcv_selection(candidates, null.dof - float(z @ z))
    search = Search(JointLaw(candidates.searched, covariance), regression.workers, selection)
    return evidence.searched(tried, logs, zscores, search)


def analyse(
    estimator: Estimator,
    regression: Regression,
    noise: Noise,
    question: Question | None,
    fit: FitRequest,
) -> Analysis:
    ridge = fit.ridge(regression)
    residuals = {"fit": regression.residuals.less(ridge.on_data)}
    if question is not None:
        residuals["null"] = regression.residuals
    to_coordinates, precision = ridge.to_coordinates(on_data=True), ridge.precision
    bias = ridge.noise_variance[:, None] * ridge.penalty

    found, covariances, dofs, lags = [], [], [], []
    groups = 4096 if noise.errors == "hac" else regression.survey.clusters
    for responses in response_batches(np.arange(len(ridge.lam)), regression.design.width, groups):
        selected = {name: one.select(responses) for name, one in residuals.items()}
        estimates = estimator(Batch(regression, noise, ridge, responses, selected))
        for i, estimate in zip(responses, estimates, strict=True):
            regression.workers.check()
            if question is not None and estimate.scores is not None:
                found.append(_evidence(regression, question, i, estimate.scores))
            meat = to_coordinates.T @ estimate.meat @ to_coordinates
            covariances.append(posterior_covariance(meat, precision[i], bias[i]))
            dofs.append(estimate.dof)
            lags.append(estimate.max_lag)
    uncertainty = Uncertainty(np.array(covariances), np.array(dofs))
    return Analysis(found, ridge, uncertainty, None if lags[0] is None else np.array(lags))
