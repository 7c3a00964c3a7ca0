"""errors="iid": independent noise of one variance, under which each candidate's law is exact."""

import numpy as np

from rpkrr._inference import evidence, guard, smoothing_bias
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.candidates import Candidates
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.evidence import Evidence, LimitLaw
from rpkrr._inference.law import NullLaw
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import KNOWN, Uncertainty
from rpkrr._model import dispersion
from rpkrr._model.fits import Fit
from rpkrr._runtime.types import Array


def _printed_zscores(law: NullLaw, values: Array) -> Array:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    bounds = 2 * law.coefficients**2 @ law.covariance.diagonal()
    return (values - law.means[:, None]) / np.sqrt(bounds)[:, None]


class Independent(ErrorModel):
    name = "iid"
    assumes_iid = True

    def test(
        self, alternative: Alternative, candidates: Candidates, limit_law: LimitLaw | None
    ) -> list[Evidence]:
        null, scores, found = alternative.null, alternative.scores, []
        variances, dof = dispersion.of_scores(null, alternative.smooth.rss)
        shared = NullLaw(candidates.searched, scores.covariance, dof)
        search = Search(shared, null.survey.rows.workers, gcv_selection(candidates))
        for tried, places in candidates.by_response(len(variances)):
            null.survey.rows.workers.check()
            law = shared if tried is candidates.searched else NullLaw(tried, scores.covariance, dof)
            values = law.coefficients @ (scores.z[:, places] ** 2 / variances[places])
            if limit_law is not None:
                zscores = _printed_zscores(law, values)
                found.append(evidence.asymptotic(alternative, places, tried, zscores, limit_law))
                continue
            own, deviations = alternative.select(places), np.sqrt(variances[places])
            logs = guard.guarded(own, law, search, deviations, law.log_tails(values))
            found.append(
                evidence.searched(alternative, places, tried, logs, law.zscores(values), search)
            )
        return found

    def with_errors(self, fit: Fit, by_reml: bool) -> FitWithErrors:
        """Wahba's (1983) posterior covariance: σ² over the precision, which is diagonal here."""
        dof = np.maximum(fit.rss_and_dof[1], 1.0)
        dof = dof if fit.working.variance is None else np.full(len(dof), KNOWN)
        covariance = fit.dispersion[:, None] / fit.ridge.precision
        if by_reml and fit.working.model.penalised:
            each = zip(fit.ridge.lam, smoothing_bias.roughest_lam(fit), fit.dispersion, strict=True)
            more = np.array([smoothing_bias.allowance(fit, j, *one) for j, one in enumerate(each)])
            covariance = more + (covariance if more.ndim == 2 else np.diag(covariance[0]))
        return FitWithErrors(fit, Uncertainty(covariance, dof))
