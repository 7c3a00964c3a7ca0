"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

from collections.abc import Iterable

import numpy as np

from rpkrr._inference import diagnostics, evidence, guard
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Evidence, Question
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge
from rpkrr._runtime.types import Array


def _printed_zscores(law: JointLaw, values: Array) -> Array:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    bounds = 2 * law.coefficients**2 @ law.covariance.diagonal()
    return (values - law.means[:, None]) / np.sqrt(bounds)[:, None]


def _evidence(
    regression: Regression, noise: Noise, question: Question, fit_residuals: Array
) -> list[Evidence]:
    candidates, scores, null = question.candidates, regression.scores, regression.null
    dof = 0 if noise.variance else null.dof
    squares = scores.z**2 / (noise.variance or null.rss / dof)
    shared = JointLaw(candidates.searched, scores.covariance, dof)

    # Each law comes with the squared scores that it judges. Under GCV a response has its own.
    cases: Iterable[tuple[JointLaw, Array]] = [(shared, squares)]
    if candidates.gcv is not None:
        laws = (JointLaw([one], scores.covariance, dof) for one in candidates.gcv.chosen)
        cases = zip(laws, squares.T[:, :, None], strict=True)
    values, logs, zscores = [], [], []
    for law, judged in cases:
        regression.workers.check()
        found = law.coefficients @ judged
        values += found.T.tolist()
        if question.limit_law is None:
            logs += list(law.log_tails(found).T)
        standardise = JointLaw.zscores if question.limit_law is None else _printed_zscores
        zscores += list(standardise(law, found).T)
    if question.limit_law is not None:
        limit_law = question.limit_law
        return [evidence.asymptotic(candidates.of(i), t, limit_law) for i, t in enumerate(zscores)]

    logs = guard.guarded(regression, candidates, values, logs, fit_residuals)
    search = Search(shared, regression.workers, gcv_selection(candidates))
    return evidence.all_searched(candidates, np.array(logs), np.array(zscores), search)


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
