"""What a fit's covariance must add because its penalties are estimates.

Wahba's (1983) covariance σ²A⁻¹, for A = XᵀWX + S, is the posterior's if the truth is as smooth as
the penalty S says. But REML takes a weak curve for a line, and the bias then seems to be zero. So
the error is taken under the least penalties S₀ that the restricted likelihood finds plausible.
There the posterior mean lies δ = A₀⁻¹ (S − S₀) β from the fit β, whose mean squared error is

    σ²A₀⁻¹ + δδᵀ.
"""

import numpy as np

from rpkrr._ext import linalg
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._runtime.matrices import COLLINEAR
from rpkrr._runtime.types import Array
from rpkrr._solve import penalties


def roughest_lam(fit: RidgeFit) -> Array:
    """The lowest plausible λ of the term that is apart, for each response."""
    if fit.apart.random:
        return fit.ridge.lam.copy()
    return fit.ridge.path.roughest(fit.working.variance, fit.copies)


def _relief_of_others(fit: RidgeFit) -> tuple[Array, Array]:
    """S − S₀ for the other terms, and the fit's coordinates along Q."""
    working, ridge, rest = fit.working, fit.ridge, fit.rest
    least = penalties.roughest(working.problem, working.penalties, working.variance, fit.copies[0])
    shares = {term: max(1 - least[term] / working.penalties[term], 0.0) for term in least}
    # The fit's functions are Q, and h = U − Q QᵀWU. So this is the root of their penalty.
    in_others = ridge.to_basis.T @ (rest.fit.gram @ ridge.spectrum.to_u @ ridge.rotation)
    root = np.hstack([rest.fit.penalty_root, -rest.fit.penalty_root @ in_others])
    root *= np.sqrt(rest.working.problem.diagonal(shares))[:, None]
    return root.T @ root, ridge.to_basis.T @ working.sums.cross[:, 0]


def _inverse(matrix: Array) -> Array:
    """Of a Gram matrix whose diagonal is about 1. Functions that are collinear are left out."""
    lower, order = linalg.pivoted_cholesky(matrix, COLLINEAR)
    root = np.zeros((lower.shape[1], len(matrix)))
    root[:, order[: len(root)]] = linalg.invert_lower(lower[: len(root)])
    return root.T @ root


def allowance(fit: RidgeFit, j: int, lam: float, roughest: float, variance: float) -> Array:
    """σ²(A₀⁻¹ − A⁻¹) + δδᵀ for the j-th response, when the term apart has this λ.

    If no other curve is penalised, A and A₀ are diagonal, and only the diagonal is returned.
    """
    ridge = fit.ridge
    before = (ridge.to_basis.shape[1], 0)
    precision = np.pad(ridge.nu + lam, before, constant_values=1.0)
    coef = np.pad(ridge.coef[:, j] * (ridge.nu + ridge.lam[j]), before) / precision
    relief = np.pad(np.full(len(ridge.nu), max(lam - roughest, 0.0)), before)
    lighter = np.pad(ridge.nu + min(lam, roughest), before, constant_values=1.0)
    if not fit.rest.fit.smooth.any():
        return variance * (1 / lighter - 1 / precision) + (relief * coef / lighter) ** 2
    of_others, coef[: before[0]] = _relief_of_others(fit)
    scale = np.outer(lighter**-0.5, lighter**-0.5)
    inverse = scale * _inverse((np.diag(lighter) - of_others) * scale)
    shift = inverse @ (relief * coef + of_others @ coef)
    return np.asarray(variance * (inverse - np.diag(1 / precision)) + np.outer(shift, shift))
