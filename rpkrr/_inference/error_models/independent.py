"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

import numpy as np

from rpkrr._inference import evidence, guard
from rpkrr._inference.candidates import Candidates
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Evidence, Question
from rpkrr._inference.guard import Case, Misfit
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._model.dispersion import score_dispersion
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge
from rpkrr._runtime.types import Array


def _printed_zscores(law: JointLaw, values: Array) -> Array:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    bounds = 2 * law.coefficients**2 @ law.covariance.diagonal()
    return (values - law.means[:, None]) / np.sqrt(bounds)[:, None]


def _cases(candidates: Candidates, shared: JointLaw, count: int) -> list[Case]:
    """One law for all the responses, or under GCV one for each."""
    if candidates.gcv is None:
        return [Case(shared, np.arange(count))]
    laws = [JointLaw([one], shared.covariance, shared.dof) for one in candidates.gcv.chosen]
    return [Case(law, np.array([i])) for i, law in enumerate(laws)]


def _evidence(
    regression: Regression, noise: Noise, question: Question, misfit: Misfit
) -> list[Evidence]:
    candidates, scores, null = question.candidates, regression.scores, regression.null
    dof = 0 if noise.variance else null.dof
    if noise.variance:
        variances = np.full(len(null.rss), noise.variance)
    else:
        variances = score_dispersion(regression, misfit.mean_square * null.n)
    squares = scores.z**2 / variances
    shared = JointLaw(candidates.searched, scores.covariance, dof)
    cases = _cases(candidates, shared, len(variances))

    logs, zscores = [], []
    for case in cases:
        regression.workers.check()
        values = case.law.coefficients @ squares[:, case.responses]
        if question.limit_law is None:
            logs += list(case.law.log_tails(values).T)
        standardise = JointLaw.zscores if question.limit_law is None else _printed_zscores
        zscores += list(standardise(case.law, values).T)
    if question.limit_law is not None:
        limit_law = question.limit_law
        return [evidence.asymptotic(candidates.of(i), t, limit_law) for i, t in enumerate(zscores)]

    search = Search(shared, regression.workers, gcv_selection(candidates))
    raised = guard.guarded(regression, search, cases, np.sqrt(variances), np.array(logs), misfit)
    return evidence.all_searched(candidates, raised, np.array(zscores), search)


def _uncertainty(ridge: Ridge, known_variance: float | None) -> Uncertainty:
    """Wahba's (1983) posterior covariance, σ² over the precision, which is diagonal here."""
    if known_variance is not None:
        return Uncertainty(known_variance / ridge.precision, np.full(len(ridge.dof), KNOWN))
    return Uncertainty(ridge.noise_variance[:, None] / ridge.precision, np.maximum(ridge.dof, 1.0))


def analyse(
    regression: Regression, noise: Noise, question: Question | None, fit: FitRequest
) -> Analysis:
    ridge = fit.ridge(regression, noise.variance)
    found = []
    if question is not None:
        misfit = Misfit(ridge.on_data, ridge.rss / regression.null.n)
        found = _evidence(regression, noise, question, misfit)
    return Analysis(found, ridge, _uncertainty(ridge, noise.variance))
