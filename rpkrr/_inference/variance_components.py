"""The random terms' covariances as the caller knows them, and the test that a variance is zero.

That is a score test at its null: the model without the term, with its other variances fitted anew.
Its rows are made independent, so the term's levels are tested as `many_levels.py` tests a factor's.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from rpkrr._fit import estimation, sensitivity
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.variances import Parameters
from rpkrr._fit.working_model import WorkingModel
from rpkrr._inference.error_models import FitWithErrors
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.score_test import TestOptions, score_test
from rpkrr._runtime.types import Array
from rpkrr._solve.penalties import Smoothing
from rpkrr._terms.base import of_formula
from rpkrr._terms.model import Model
from rpkrr._terms.random_effects import RandomEffects

#: An effect is determined if the unpenalised terms leave less than this share of its weight.
_DETERMINED = 1e-9


def why_not_estimable(working: WorkingModel, term: RandomEffects) -> str | None:
    levels, problem = working.random, working.problem
    assert levels is not None
    f, own = working.model.place_of(term)
    count = term.columns[0].levels
    if working.variance is None and term.sketch_size >= working.survey.n:
        return "its levels leave no noise"
    if Parameters(levels).are_beyond_reach:
        return "a level's own noise is next to nothing beside it; absorb the factor after a bar"
    if working.outcome.binary.all() and count == working.survey.n:
        return "each of its levels has one row of 0 or 1"
    gram = levels.sums.gram
    holders = problem.to_fixed.shape[1] + sum(gram.factors.counts[j] for j in gram.factors.fixed)
    if holders < np.count_nonzero(np.einsum("lii->li", gram.blocks[f])[:, own], axis=0).min():
        return None  # The other terms are too few to hold its levels.
    # A large variance hides its own levels, so they are judged under a typical one.
    typical = levels.sums.at(levels.sums.first_guess(math.inf))
    moderate = replace(working, sums=typical)
    problem, levels = moderate.problem, moderate.random
    assert levels is not None
    left = levels.information(problem.to_columns(problem.to_fixed))[f].diagonal()[own]
    if (left < _DETERMINED * count * levels.sums.gram.typical[f][own]).any():
        return "the other terms hold its levels"
    return None


async def variance_test(whole: WorkingModel, term: RandomEffects, options: TestOptions) -> Evidence:
    """A term with slopes is tested for those, beside any intercept, by Bonferroni's inequality."""
    terms = [one for one in whole.model.terms if one is not term]
    if term.slopes and term.intercept:
        terms.append(replace(term, slopes=()))
    fixed = [one.columns[0] for one in whole.model.base.eliminated]
    base = of_formula(fixed, whole.survey, any(one.random for one in terms))
    outcome = replace(whole.outcome, covariances=None)
    smoothing = Smoothing(null=True, held=whole.penalties)
    (null,) = await estimation.working_models(
        outcome, Model.of(base, terms), whole.responses, smoothing
    )
    found = []
    for tested in [replace(term, slopes=(one,)) for one in term.slopes] or [term]:
        found += (await score_test(null.fitted(), [tested], options)).evidence
    return min(found, key=lambda one: one.log_pvalue[0]).paid(1 / len(found))


async def with_their_doubt(found: FitWithErrors) -> FitWithErrors:
    """Under a family, add what the errors of the covariances give to those of the coefficients."""
    fit, uncertainty = found.fit, found.uncertainty
    changes = await sensitivity.coefficient_changes(fit.working)
    if not changes.size:
        return found
    functions = fit.ridge.to_coordinates(on_data=True)
    products = functions.T @ fit.working.sums.gram
    loadings = np.linalg.lstsq(products @ functions, products @ changes)[0]
    (own,) = uncertainty.covariance
    covariance = (own if own.ndim == 2 else np.diag(own)) + loadings @ loadings.T
    return replace(found, uncertainty=replace(uncertainty, covariance=covariance[None]))


def covariances(fit: RidgeFit, dispersion: float) -> dict[str, tuple[list[str], Array]]:
    """For each random factor, its effects' names and their covariance, in the formula's order."""
    levels, model = fit.working.random, fit.model
    by_factor: dict[str, list[RandomEffects]] = {}
    for term in model.random:
        by_factor.setdefault(term.name, []).append(term)
    found = {}
    for name, terms in by_factor.items():
        assert levels is not None
        own = levels.covariances.reported[model.place_of(terms[0])[0]]
        to_callers = scipy.linalg.block_diag(*(term.to_callers for term in terms))
        names = [effect for term in terms for effect in term.effect_names]
        found[name] = names, dispersion * to_callers @ own @ to_callers.T
    return found
