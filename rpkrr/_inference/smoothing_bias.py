"""What a fit's covariance must add because its penalties are estimates.

Wahba's (1983) covariance σ²A⁻¹, for A = XᵀWX + S, is the posterior's if the truth is as smooth as
the penalty S says. But REML takes a weak curve for a line, and the bias then seems to be zero. So
the posterior is averaged over each λ in turn (Kass and Steffey, 1989). At another λ its mean lies
δ from the fit, whose mean squared error is then

    E[σ²A(λ)⁻¹ + δδᵀ].

No direction's variance is let fall below that at the fit's own λ, so that the terms' shares add.

A simultaneous band fails only where the curve is rougher than it seems, and the posterior of its
largest error has a long tail there. So a band takes the same mean over the least λ alone.
"""

import numpy as np

from rpkrr._ext import linalg
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._runtime.types import Array
from rpkrr._solve.smoothing import Plausible, RidgePath

#: A direction with less information than this share of its penalty has only its prior.
_UNSEEN = 1e-9
#: The shares of the posterior, from the least λ on, for an interval and for a band. With all of it,
#: bands would cover weak curves only three times in four (studies/mixed.py).
_SHARES = np.array([1.0, 0.3])


def plausible_lams(fit: RidgeFit) -> Plausible:
    """Those of the term that is apart."""
    return fit.ridge.path.beyond(fit.apart.trends).posterior(fit.working.variance, fit.copies)


def _averaged(nu: Array, coef: Array, lam: float, plausible: Plausible) -> tuple[Array, Array]:
    """For coefficients of the precision ν + λ: E[1/(ν + λ′)] − 1/(ν + λ), and a root of E[δδᵀ].

    Each has a first axis over the `_SHARES`.
    """
    from_the_least = np.cumsum(plausible.probabilities[0, ::-1])
    reached = np.minimum(from_the_least / _SHARES[:, None], 1.0)
    probabilities = np.diff(reached, prepend=0.0)[:, ::-1]
    changes = 1 / (nu + plausible.lams[:, None]) - 1 / (nu + lam)
    shifts = np.sqrt(probabilities)[:, :, None] * changes * (nu + lam) * coef
    return np.maximum(probabilities @ changes, 0.0), shifts


def _of_others(fit: RidgeFit, precision: Array, coef: Array, variance: float) -> Array:
    """The shares of the terms that are not apart. `coef` are the fit's coordinates.

    A term's coefficients R c have the covariance σ² V diag(1/(ν + κ)) Vᵀ. Another κ moves the rest
    of the fit only by its regression on them.
    """
    working, ridge, rest = fit.working, fit.ridge, fit.rest
    # The fit's functions are Q, and h = U − Q QᵀWU. So this is the root of their penalty.
    in_others = ridge.to_basis.T @ (rest.fit.gram @ ridge.spectrum.to_u @ ridge.rotation)
    roots = np.hstack([rest.fit.penalty_root, -rest.fit.penalty_root @ in_others])
    noise = working.variance or max(float(fit.pearson[0]), np.finfo(float).tiny)
    loadings = []
    for term, block in rest.working.problem.blocks.items():
        penalty = working.penalties[term]
        # These are κ/(ν + κ), for the directions of V.
        unfitted, axes = linalg.eigh((roots[block] / precision) @ roots[block].T)
        seen = (unfitted > _UNSEEN**2) & (unfitted < 1 - _UNSEEN)
        if not seen.any():
            continue
        along = axes[:, seen].T @ roots[block] / np.sqrt(penalty)
        nu, own = penalty * (1 / unfitted[seen] - 1), along @ coef
        coordinates = own * (nu + penalty) / np.sqrt(nu)
        path = RidgePath(nu, np.ones(len(nu)), coordinates[None], np.zeros(1), len(nu), np.inf)
        gains, shifts = _averaged(nu, own, penalty, path.beyond(term.trends).posterior(noise))
        regression = along / precision * (nu + penalty)[:, None]
        loadings += [np.sqrt(variance * gains)[:, :, None] * regression, shifts @ regression]
    stacked = np.hstack([np.empty((len(_SHARES), 0, len(coef))), *loadings])
    return np.array([one.T @ one for one in stacked])


def allowance(fit: RidgeFit, j: int, lam: float, plausible: Plausible, variance: float) -> Array:
    """What the j-th response's intervals add, and its bands, if the term apart has this λ.

    If no other curve is penalised, A is diagonal at every λ, and only the diagonal is returned.
    """
    ridge = fit.ridge
    count = ridge.to_basis.shape[1]
    coef = ridge.coef[:, j] * (ridge.nu + ridge.lam[j]) / (ridge.nu + lam)
    gains, shifts = _averaged(ridge.nu, coef, lam, plausible)
    if not fit.rest.model.penalised:
        return np.pad(variance * gains + np.sum(shifts**2, axis=1), ((0, 0), (count, 0)))
    precision = np.append(np.ones(count), ridge.nu + lam)
    coef = np.append(ridge.to_basis.T @ fit.working.sums.cross[:, 0], coef)
    found = _of_others(fit, precision, coef, variance)
    for matrix, gain, shift in zip(found, gains, shifts, strict=True):
        matrix[count:, count:] += np.diag(variance * gain) + shift.T @ shift
    return found
