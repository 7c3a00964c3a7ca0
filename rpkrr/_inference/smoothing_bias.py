"""What a fit's covariance must add because its penalties are estimates.

Wahba's (1983) covariance is a sampling part plus a part for the bias, σ² A⁻¹ S A⁻¹, where S is the
penalty and A = XᵀWX + S. The second assumes that the truth is as smooth as S says. But REML takes a
weak curve for a line, and the bias then seems to be zero. So each term's bias is taken under the
least penalty that the restricted likelihood finds plausible, which multiplies it by the ratio of
the two penalties.
"""

import numpy as np

from rpkrr._model import penalties
from rpkrr._model.copies import copies_in
from rpkrr._model.fits import Fit
from rpkrr._runtime.types import Array


def roughest_lam(fit: Fit) -> Array:
    """The first penalised term's lowest plausible λ, for each response."""
    working = fit.working
    return fit.ridge.path.roughest(working.variance, copies_in(working.survey, working.responses))


def of_first_term(fit: Fit, lam: Array, roughest: Array) -> Array:
    """The diagonal to add under unit noise, in a row for each of these λ."""
    lam, excess = lam[:, None], np.maximum(lam / roughest - 1, 0.0)[:, None]
    of_curve = excess * lam / (fit.ridge.nu + lam) ** 2
    return np.pad(of_curve, ((0, 0), (fit.ridge.to_basis.shape[1], 0)))


def of_other_terms(fit: Fit) -> Array | None:
    """The matrix to add under unit noise, if other terms are penalised."""
    working, ridge, rest = fit.working, fit.ridge, fit.rest
    if not len(rest.fit.penalty_root):
        return None
    copies = copies_in(working.survey, working.responses)[0]
    least = penalties.roughest(working.problem, working.penalties, working.variance, copies)
    excess = {term: max(working.penalties[term] / least[term] - 1, 0.0) for term in least}
    # The fit's functions are Q, and h = U − Q QᵀWU. So this is the root of their penalty.
    in_others = ridge.to_basis.T @ rest.fit.gram @ ridge.spectrum.to_u @ ridge.rotation
    root = np.hstack([rest.fit.penalty_root, -rest.fit.penalty_root @ in_others])
    root *= np.sqrt(rest.working.problem.diagonal(excess))[:, None] / ridge.precision[0]
    return np.asarray(root.T @ root)
