"""The functions of a tested term that a null's curves could also be.

A trend can follow a season, at the price of its penalty. The score of such a function is then
mostly what that penalty shrank from the trend, and no lighter penalty helps, since the score's
noise shrinks alike. So a smooth term concedes those functions to its null, unless the restricted
likelihood shows that they are its own. A linear term may have no others, so it has their scores
discounted. See docs/derivations/models.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext import linalg
from rpkrr._ext.alternative import BIAS_SHARE
from rpkrr._ext.spectra import ABSORBED
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve import penalties
from rpkrr._solve.least_squares import Penalties
from rpkrr._terms.terms import Component, Functions, Term

#: A function is contested if the null's prior gives its score more bias than noise. The null is
#: undersmoothed at least 16-fold, so the others' squared bias is under a sixteenth of their noise.
_CONTESTED = 0.5
#: Twice the log of the restricted likelihood ratio that awards them to the tested term. If the
#: curves follow their prior, chance reaches it once in 19,000 (Self and Liang, 1987).
_DECISIVE = 15.0


@dataclass(frozen=True, eq=False)
class Portion(Term):
    """Some functions in another term's basis."""

    chosen: Functions

    def build(self) -> Functions:
        return self.chosen


def _contested(regression: Regression, component: Component) -> tuple[Array, Array]:
    """Those among a component's functions U, with Uᵀ(I − H)U = I; and each one's share of bias.

    The scores have the variance Uᵀ(I − H)U under the null's prior, of which UᵀH(I − H)U is bias.
    The functions are the generalised eigenvectors of that pair.
    """
    null = regression.fit
    none = component.features[:, :0], np.empty(0)
    if not (null.is_penalised and component.features.size):
        return none
    features, own = component.span, regression.model.columns(component.term)
    gram = features.T @ null.gram[own, own] @ features
    lengths = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    regressed = null.hat.regressed(own)
    in_null = regressed.in_null @ features / lengths
    variance = gram / lengths / lengths[:, None] - in_null.T @ in_null
    if variance.diagonal().max() <= ABSORBED:
        return none
    lower, order = linalg.pivoted_cholesky(variance, ABSORBED)
    kept = order[: lower.shape[1]]
    whitener = linalg.invert_lower(lower[: len(kept)]).T
    functions = features[:, kept] / lengths[kept] @ whitener
    bias = regressed.rough @ functions
    if np.sum(bias**2) <= _CONTESTED:  # The trace bounds every eigenvalue.
        return none
    shares, vectors = linalg.eigh(bias.T @ bias)
    chosen = shares > _CONTESTED
    return functions @ vectors[:, chosen], np.minimum(shares[chosen], 1.0)


def _restricted_deviance(working: WorkingModel, best: Penalties) -> float:
    """−2 log of the restricted likelihood, less what the fixed functions alone decide.

    That is log |I + K⁻¹G| + ν log(rss), for the penalties K, the penalised functions' Gram matrix G
    and the penalised rss on ν degrees of freedom (Wood, 2011); or + rss/σ² if σ² is known.
    """
    problem = working.problem
    roots = problem.diagonal(best) ** -0.5
    matrix = np.eye(len(roots)) + problem.penalised_gram * np.outer(roots, roots)
    log_determinant = np.linalg.slogdet(matrix)[1]
    rss = max(problem.fit(best).rss[0], np.finfo(float).tiny)
    if working.variance is not None:
        return float(log_determinant + rss / working.variance)
    dof = problem.n - problem.spent - problem.to_fixed.shape[1]
    return float(log_determinant + dof * np.log(rss))


def conceded(null: Regression, term: Term) -> Term | None:
    """The functions of a smooth term that the null of one response must hold without a penalty."""
    component = term.components[0]
    functions, _ = _contested(null, component)
    if not functions.size:
        return None
    none = functions[:, :0]
    rival = Portion(term.columns, term.functions.others(none, component.features))
    best, deviances = null.working.penalties, []
    distinct = null.working.distinct
    for working in distinct, distinct.with_terms([*null.model.terms, rival]):
        best = penalties.reml(working.problem, 0, working.variance, start=best)
        deviances.append(_restricted_deviance(working, best))
    without, beside = deviances
    if without - beside > _DECISIVE:
        return None
    own = null.model.columns(term)
    squares = np.sum(functions * (null.fit.gram[own, own] @ functions), axis=0)
    of_order_one = functions * np.sqrt(null.fit.weight / squares)
    return Portion(term.columns, term.functions.others(of_order_one, none))


def discounted(null: Regression, term: Term) -> Regression:
    """The null's fit, moved so that a linear term's contested scores z become a z.

    With the share b of bias, z has the variance 1 − b from noise and `BIAS_SHARE` b from the
    curves. So a² = (1 − b) / (1 − b + `BIAS_SHARE` b) leaves it what the noise alone would give.
    """
    component = term.components[0]
    functions, shares = _contested(null, component)
    if not functions.size:
        return null
    fit = null.fit
    to_u = np.zeros((len(fit.gram), len(shares)))
    to_u[null.model.columns(component.term)] = functions
    to_scores = to_u - fit.hat.coef(fit.hat.coordinates(fit.gram @ to_u))
    a = np.sqrt((1 - shares) / (1 - shares + BIAS_SHARE * shares))[:, None]
    z = to_u.T @ fit.cross
    step = to_scores @ ((1 - a) * z)
    rss = np.maximum(fit.rss - np.sum((1 - a**2) * z**2, axis=0), 0.0)
    moved = replace(fit, coef=fit.coef + step, cross=fit.cross - fit.gram @ step, rss=rss)
    return Regression(null.working, moved)
