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

from typing import NamedTuple

import numpy as np

from rpkrr._ext import linalg
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._runtime.types import Array
from rpkrr._solve.smoothing import Plausible, RidgePath
from rpkrr._terms.terms import Term

#: A direction with less information than this share of its penalty has only its prior.
_UNSEEN = 1e-9
#: The shares of the posterior, from the least λ on, for an interval and for a band. With all of it,
#: bands would cover weak curves only three times in four (studies/mixed.py).
_SHARES = np.array([1.0, 0.3])


def plausible_lams(fit: RidgeFit) -> Plausible:
    """Those of the term that is apart."""
    fit = fit.of_distinct_rows or fit
    return fit.ridge.path.beyond(fit.apart.trends).posterior(fit.working.variance)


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


class _Curve(NamedTuple):
    """A term's eigenvalues `nu` and its `coef` along their axes, the `regression` of the fit's
    coordinates on those, and its `plausible` penalties."""

    nu: Array
    coef: Array
    regression: Array
    plausible: Plausible


def _others(fit: RidgeFit, lam: float) -> dict[Term, _Curve]:
    """The terms that are not apart, if the one that is has this λ.

    A term's coefficients R c have the covariance σ² V diag(1/(ν + κ)) Vᵀ. Another κ moves the rest
    of the fit only by its regression on them.
    """
    working, ridge, rest = fit.working, fit.ridge, fit.rest
    precision = np.append(np.ones(ridge.to_basis.shape[1]), ridge.nu + lam)
    of_apart = ridge.coef[:, 0] * (ridge.nu + ridge.lam[0]) / (ridge.nu + lam)
    coef = np.append(ridge.to_basis.T @ working.sums.cross[:, 0], of_apart)
    # The fit's functions are Q, and h = U − Q QᵀWU. So this is the root of their penalty.
    in_others = ridge.to_basis.T @ (rest.fit.gram @ ridge.spectrum.to_u @ ridge.rotation)
    roots = np.hstack([rest.fit.penalty_root, -rest.fit.penalty_root @ in_others])
    noise = working.variance or max(float(fit.pearson[0]), np.finfo(float).tiny)
    found = {}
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
        regression = along / precision * (nu + penalty)[:, None]
        found[term] = _Curve(nu, own, regression, path.beyond(term.trends).posterior(noise))
    return found


def _of_others(fit: RidgeFit, lam: float, variance: float) -> Array:
    """The shares of the terms that are not apart."""
    distinct = _others(fit.of_distinct_rows, lam) if fit.of_distinct_rows else {}
    loadings = [np.empty((len(_SHARES), 0, fit.precision.shape[1]))]
    for term, curve in _others(fit, lam).items():
        plausible = distinct.get(term, curve).plausible
        gains, shifts = _averaged(curve.nu, curve.coef, fit.working.penalties[term], plausible)
        loadings += [
            np.sqrt(variance * gains)[:, :, None] * curve.regression,
            shifts @ curve.regression,
        ]
    return np.array([one.T @ one for one in np.hstack(loadings)])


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
    found = _of_others(fit, lam, variance)
    for matrix, gain, shift in zip(found, gains, shifts, strict=True):
        matrix[count:, count:] += np.diag(variance * gain) + shift.T @ shift
    return found
