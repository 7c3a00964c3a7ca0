"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

import math

import numpy as np

from rpkrr._inference import diagnostics, evidence, guard
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Evidence, Question
from rpkrr._inference.law import Law
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge
from rpkrr._runtime.types import Array


def _printed_zscore(law: Law, value: float) -> float:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    return (value - law.mean) / math.sqrt(2 * law.candidate.d**2 @ law.matrix.diagonal())


def _evidence(
    regression: Regression, noise: Noise, question: Question, fit_residuals: Array
) -> list[Evidence]:
    candidates, scores, null = question.candidates, regression.scores, regression.null
    dof = 0 if noise.variance else null.dof
    z = scores.z / np.sqrt(noise.variance or null.rss / dof)
    shared = [Law(one, scores.covariance, dof) for one in candidates.searched]

    values, logs, zscores = [], [], []
    for i in range(z.shape[1]):
        regression.workers.check()
        laws = shared
        if candidates.gcv is not None:
            laws = [Law(candidates.gcv.chosen[i], scores.covariance, dof)]
        values.append([float(law.candidate.value(z[:, i])) for law in laws])
        if question.limit_law is None:
            logs.append(np.array(list(map(Law.log_tail, laws, values[i]))))
        standardise = Law.zscore if question.limit_law is None else _printed_zscore
        zscores.append(np.array(list(map(standardise, laws, values[i]))))
    if question.limit_law is not None:
        limit_law = question.limit_law
        return [evidence.asymptotic(candidates.of(i), t, limit_law) for i, t in enumerate(zscores)]

    logs = guard.guarded(regression, candidates, values, logs, fit_residuals)
    search = Search(
        candidates.searched, scores.covariance, dof, regression.workers, gcv_selection(candidates)
    )
    return [
        evidence.searched(candidates.of(i), logs[i], zscores[i], search) for i in range(len(logs))
    ]


def _uncertainty(ridge: Ridge, known_variance: float | None) -> Uncertainty:
    """Wahba's (1983) posterior covariance, σ² over the precision, which is diagonal here."""
    if known_variance is not None:
        return Uncertainty(known_variance / ridge.precision, np.full(len(ridge.dof), KNOWN))
    return Uncertainty(ridge.noise_variance[:, None] / ridge.precision, np.maximum(ridge.dof, 1.0))


def analyse(
    regression: Regression, noise: Noise, question: Question | None, fit: FitRequest
) -> Analysis:
    ridge = fit.ridge(regression, noise.variance)

    # A given λ may leave signal in the residuals, which would pass for a fault of the noise.
    best = ridge if isinstance(fit.lam, str) else FitRequest(fit.term).ridge(regression)
    residuals = regression.pilot.less(best.on_data)
    diagnostics.check_independent(regression, best, residuals)

    found = [] if question is None else _evidence(regression, noise, question, residuals)
    return Analysis(found, ridge, _uncertainty(ridge, noise.variance))
