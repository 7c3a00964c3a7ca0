"""The distance of a strong effect under a family, from a fit that holds it.

A null's scores measure (μ − μ₀)/(dμ₀/dη), which is η − η₀ only while that is small. So a strong
effect is measured by its fitted coefficients c: as cᵀMc, where M is the Gram matrix of what the
null leaves of the term's functions, under the null's own weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from rpkrr._ext import linalg
from rpkrr._fit import irls
from rpkrr._fit.working_model import Regression
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models import FitWithErrors
from rpkrr._inference.evidence import Evidence
from rpkrr._runtime.types import Array
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

#: At a distance d the two measures differ by about d²/4, if the departure is a little skewed. That
#: matters once it is this share of the standard error, and the test's p-value is below the second
#: figure.
_SLIGHT, _LOG_LEVEL = 0.5, np.log(1e-3)
#: The test has shown some departure, so the interval's lower end takes this share of the fit for
#: proved.
_SHOWN = 0.25
#: A direction in which the null leaves less than this share of the largest is none.
_ROUNDING = 1e-10
#: A direction that diverges is a term's own if this share of its largest coefficient is.
_INVOLVED = 1e-3


def _columns(model: Model, terms: Sequence[Term]) -> Array:
    return np.r_[tuple(map(model.columns, terms))]


@dataclass(frozen=True)
class FittedTerms:
    """One response's `coef` of some `terms`' bases, with their `covariance` on some `dof`."""

    terms: tuple[Term, ...]
    coef: Array
    covariance: Array
    dof: Array

    @classmethod
    def of(cls, found: FitWithErrors, terms: tuple[Term, ...]) -> "FittedTerms | None":
        """From a fit of one response, unless any of these terms is infinite."""
        fit = found.fit
        if len(fit.responses) > 1 or any(term.eliminated for term in terms):
            return None
        own, diverged = _columns(fit.model, terms), fit.working.diverged
        if diverged.size:
            spreads = np.ptp(diverged[own], axis=0)
            if (spreads > _INVOLVED * np.abs(diverged).max(axis=0)).any():
                return None
        coef = fit.whole_coef[own, 0]
        functions, (covariance,) = fit.functions[own], found.uncertainty.covariance
        half = functions @ covariance if covariance.ndim == 2 else functions * covariance
        return cls(terms, coef, half @ functions.T, found.uncertainty.dof)


def is_strong(null: Regression, evidence: Evidence) -> Array:
    """For each response, whether its scores are too far out to give its distance."""
    if null.residuals.family.linear or not evidence.distance.size:
        return np.zeros(len(evidence.responses), bool)
    distance = Distance(*evidence.distance)
    # Under a very wrong null a few residuals can swamp the first figure for the standard error.
    error = np.minimum(
        distance.unit * np.sqrt(distance.along), distance.estimate / np.maximum(distance.zscore, 1)
    )
    differs = distance.estimate**2 / 4 > _SLIGHT * error
    return np.asarray(differs & (scipy.special.log_ndtr(-distance.zscore) < _LOG_LEVEL))


@dataclass(frozen=True)
class Metric:
    """M over the sum of the weights, for some `terms`."""

    terms: tuple[Term, ...]
    matrix: Array

    @classmethod
    async def of(cls, null: Regression, terms: tuple[Term, ...]) -> "Metric":
        """For a null of one response. It costs a sweep if the null's design lacks a term."""
        working = null.working
        if not working.model.holds(terms):
            model = Model.of(working.model.base, working.model.terms, terms)
            null = (await irls.in_design_of(working, model)).fitted()
        own, gram = _columns(null.model, terms), null.fit.gram
        if null.working.random is not None and not null.design.factors.fixed:
            gram = null.working.sums.whole_gram
            functions, penalty = null.fit.to_basis, null.fit.penalty_root
            lower = np.linalg.cholesky(functions.T @ gram @ functions + penalty.T @ penalty)
            in_null = np.linalg.solve(lower, functions.T @ gram[:, own])
        else:
            in_null = null.fit.hat.coordinates(gram[:, own])
        return cls(terms, (gram[np.ix_(own, own)] - in_null.T @ in_null) / null.fit.weight)


def measured(evidence: Evidence, metric: Metric, fitted: FittedTerms, tolerance: float) -> Evidence:
    """One response's evidence, with the distance of its fitted term."""
    values, axes = linalg.eigh(metric.matrix.copy())
    kept = values > _ROUNDING * values[-1]
    root = axes[:, kept].T * np.sqrt(values[kept])[:, None]
    covariance = root @ fitted.covariance @ root.T
    unit = np.sqrt([max(covariance.diagonal().max(initial=0.0), np.finfo(float).tiny)])
    z, before = (root @ fitted.coef)[:, None] / unit, Distance(*evidence.distance)
    found = Distance.of(z, covariance / unit**2, False, fitted.dof, unit, 0 * unit)
    # A penalty has already taken out the noise.
    if any(term.functions.penalised.size for term in fitted.terms):
        found = replace(found, squares=found.squares + found.trace)
    least = np.sqrt(found.squares) * unit * _SHOWN
    found = replace(found, least=least, zscore=before.zscore)
    log_pvalue = evidence.log_pvalue
    if tolerance:
        log_pvalue = np.maximum(scipy.special.log_ndtr(-before.zscore), found.log_pvalue(tolerance))
    return replace(evidence, distance=found.table, log_pvalue=log_pvalue)
