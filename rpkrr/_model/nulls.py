"""A test's null model: undersmoothed, and grown until it is adequate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.linear import LinearTerms
from rpkrr._model import adequacy, estimation, irls, penalties
from rpkrr._model.least_squares import PenalisedFit, Penalties
from rpkrr._model.outcome import Outcome
from rpkrr._model.penalties import Smoothing
from rpkrr._model.terms import Term
from rpkrr._model.working_model import Regression, WorkingModel
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: Other terms determine x if they leave less than this share of its kernel's variance. That is a
#: correlation of 0.9995, beyond which no basis could tell an effect of x from one of theirs.
DETERMINED = 1e-3


def adequate_nulls(
    outcome: Outcome,
    linear: LinearTerms,
    terms: Sequence[Term],
    tested: Sequence[Term],
    responses: Array,
    neighbour: WorkingModel | None = None,
) -> Iterator[tuple[Regression, list[Term]]]:
    """The fits of these terms, or of finer ones, in a design that also holds the `tested` terms.

    Each comes with those of its terms that are still too coarse, and can grow no more.
    """
    model = estimation.model_near(neighbour, linear, terms, tested)
    smoothing = Smoothing(null=True)
    for working in estimation.working_models(outcome, model, responses, smoothing, neighbour):
        null = working.fitted()
        fit, none = null.fit, np.zeros_like(null.fit.coef)
        missed = adequacy.lack_of_fit(terms, null, none, fit.rss, everywhere=True)
        traces = np.sum(fit.to_basis * (fit.gram @ fit.to_basis), axis=1, keepdims=True)
        dfs = model.term_totals(traces).repeat(len(null.responses), axis=1)
        for wanted, places in adequacy.regrouped(terms, missed, dfs).items():
            if wanted == model.terms:
                estimation.warn_if_unconverged(working)
                yield null.select(places), missed.coarse_terms(places)
            else:
                own, which = working.outcome, null.responses[places]
                yield from adequate_nulls(
                    own, linear, wanted, tested, which, working.select(places)
                )


def refitted(
    working: WorkingModel, terms: Sequence[Term], tested: Sequence[Term], held: Penalties
) -> Iterator[Regression]:
    """Other nulls of a working model's responses, at penalties that are already undersmoothed."""
    model = estimation.model_near(working, working.model.design.linear, terms, tested)
    same = tuple(terms) == working.model.terms and held is working.penalties
    if model.design is not working.model.design and same and irls.was_iterated(working):
        yield irls.in_design_of(working, model).fitted()
        return
    outcome, smoothing = working.outcome, Smoothing(null=True, held=held)
    for one in estimation.working_models(outcome, model, working.responses, smoothing, working):
        yield one.fitted()


def undersmoothed(whole: WorkingModel) -> WorkingModel:
    """A fitted model at a null's penalties, from which the null of each of its terms is a step."""
    lighter = penalties.Undersmoothing.of(whole.problem).lighter(
        whole.penalties, rounded=whole.outcome.family.linear
    )
    # The nulls of a lone term have no penalties, and a random term's stays as it is.
    if len(whole.model.terms) == 1 or lighter == whole.penalties:
        return whole.with_penalties(lighter)
    (null,) = refitted(whole, whole.model.terms, (), lighter)
    return null.working


@dataclass(frozen=True)
class Determination:
    """Finds whether some of a working model's terms determine a column. Covariates do not count."""

    working: WorkingModel

    @cached_property
    def _unsmoothed(self) -> WorkingModel:
        working, design = self.working, self.working.model.design
        kept = np.arange(design.width) <= design.constant
        sums = replace(working.sums, gram=working.sums.gram * kept * kept[:, None])
        terms = [term for term in working.model.terms if not term.random]
        found = replace(working, sums=sums, model=working.model.with_terms(terms))
        return found.with_penalties(penalties.least_penalties(found.problem))

    @cached_property
    def _constant(self) -> PenalisedFit:
        return self._unsmoothed.with_terms(()).fit

    def holds(self, tested: Sequence[Term], by: Sequence[Term]) -> bool:
        """Whether every tested column is, all but exactly, a function that the terms `by` fit."""
        if not (by := [term for term in by if not term.random]):
            return False
        whole = self._unsmoothed
        gram, model = whole.sums.gram, whole.model
        fit, constant = whole.part(model.with_terms(by), whole.penalties).fit, self._constant
        for term in [one for one in tested if len(one.columns) == 1] or tested[:1]:
            for component in term.components:
                features, own = component.features, model.columns(term)
                products = gram[:, own] @ features
                total = np.sum(features * products[own])
                varying, left = (
                    total - np.sum(one.hat.coordinates(products) ** 2) for one in (constant, fit)
                )
                # As variances, since many functions fit much of anything on few rows.
                if fit.dof < 2 or left / fit.dof > DETERMINED * varying / constant.dof:
                    return False
        return True
