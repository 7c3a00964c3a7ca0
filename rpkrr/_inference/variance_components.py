"""The test that a random intercept's variance is zero, and that variance itself.

It is Wald's F test (Seely and El-Bassiouni, 1983): of the levels taken as fixed effects, with the
model's other variances and penalties held. For one factor and normal noise it is exact.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._fit import random_levels
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import WorkingModel
from rpkrr._inference.distance import Distance
from rpkrr._inference.evidence import explained_share
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import PenalisedFit
from rpkrr._terms.terms import Term


@dataclass(frozen=True)
class VarianceTest:
    """These are as in `Evidence`."""

    log_pvalue: Array
    explained: Array
    distance: Array


def _without_and_fixed(whole: WorkingModel, term: Term) -> tuple[PenalisedFit, PenalisedFit, float]:
    """The two fits, and the degrees of freedom that absorbed levels add to the second."""
    if term.eliminated:
        assert whole.sums.levels is not None
        typical = float(whole.sums.levels.weights.mean())
        without, fixed = (
            random_levels.at_penalty(whole, typical * random_levels.RANGE**sign) for sign in (1, -1)
        )
        fit = fixed.fitted().fit
        return without.fitted().fit, fit, random_levels.degrees_of_freedom(fixed, fit.to_basis)
    least = whole.problem.weight / term.sketch_size / random_levels.RANGE
    without = whole.with_terms([one for one in whole.model.terms if one is not term])
    return without.fitted().fit, whole.problem.fit({**whole.penalties, term: least}), 0.0


def variance_test(whole: WorkingModel, term: Term, tolerance: float) -> VarianceTest:
    without, fixed, absorbed = _without_and_fixed(whole, term)
    dof = fixed.dof - round(absorbed)
    if (count := without.dof - dof) < 1 or dof < 2:
        raise DataValueError(
            "x", "the other terms hold its levels" if count < 1 else "its levels leave no noise"
        )
    gain, variance = (
        np.maximum(without.rss - fixed.rss, 0.0),
        np.maximum(fixed.rss, 1e-30 * without.rss) / dof,
    )
    # A finer random factor may be what these levels are judged against.
    sizes = [one.sketch_size for one in (*whole.model.base.terms, *whole.model.terms) if one.random]
    judged = min([dof, *(max(size - count - 1, 1) for size in sizes if size > term.sketch_size)])
    squares, ones = gain / variance, np.ones(1)
    tail = scipy.special.fdtrc(count, judged, squares / count)
    # Where that underflows, Chernoff's bound for a beta variable serves.
    share, expected = (
        np.clip(judged / (judged + squares), 1e-300, 1 - 1e-16),
        judged / (judged + count),
    )
    far = judged / 2 * np.log(share / expected) + count / 2 * np.log((1 - share) / (1 - expected))
    log_pvalue = np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), far)
    spread, unit = (count + count**2 / judged) * ones, np.sqrt(variance / without.weight)
    distance = Distance(
        squares + 1e-100, count * ones, spread, ones, judged * ones, unit, *np.zeros((3, 1))
    )
    if tolerance:
        log_pvalue = np.maximum(log_pvalue, distance.log_pvalue(tolerance))
    return VarianceTest(
        log_pvalue, explained_share(without.rss / without.dof, variance), distance.table
    )


def standard_deviations(fit: RidgeFit, dispersion: float) -> tuple[tuple[str, float], ...]:
    """Each random factor's name and its τ = √(φ/κ), in the order of the covariates."""
    working, levels = fit.working, fit.working.sums.levels
    penalties = {
        term.columns[0].index: working.penalties[term] for term in fit.terms if term.random
    }
    if levels is not None and levels.penalty is not None:
        penalties[working.model.design.factors.columns[0]] = levels.penalty
    names = working.survey.encodings["covariates"].labels if penalties else ()
    return tuple((names[j], math.sqrt(dispersion / penalties[j])) for j in sorted(penalties))
