"""Fit each strong effect that a test finds under a family, to measure it on the link's scale."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rpkrr._fit import growth
from rpkrr._fit.working_model import Regression
from rpkrr._inference import link_distance
from rpkrr._inference.error_models import ErrorModel
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.link_distance import FittedTerms, Metric
from rpkrr._inference.score_test import TestOptions, TestResults
from rpkrr._sweep.asking import models_at_once, quietly, side_by_side
from rpkrr._terms.terms import Term


async def _fitted(null: Regression, terms: list[Term], errors: ErrorModel) -> FittedTerms | None:
    """These terms, beside those of a null of one response."""
    growing = growth.of_fit(null.model.base, ())
    outcome = replace(null.working.outcome, refusals={})
    fits = await growing.adequate(outcome, [*terms, *null.terms], null.responses, growth.itself)
    if not fits:
        return None
    found = await errors.with_errors(fits[0].fit, by_reml=True)
    return FittedTerms.of(found, found.fit.terms[: len(terms)])


async def measure_strong(
    null: Regression,
    tested: Sequence[Term],
    options: TestOptions,
    results: TestResults,
    known: Mapping[int, FittedTerms | None],
) -> None:
    """Add their evidence anew to the `results`. A fit of the first term may be `known` already.

    A kernel of over two columns shrinks even a plain sum of them, so each also has its own curve.
    """
    last = {j: one for one in results.evidence for j in one.responses.tolist()}
    strong = [
        one.select(np.array([k]))
        for one in results.evidence
        for k in np.flatnonzero(link_distance.is_strong(null, one))
        if last[one.responses[k]] is one
    ]
    terms = [tested[0]]
    if len(tested[0].columns) > 2:
        terms += [term for term in tested[1:] if len(term.columns) == 1]

    async def measured(evidence: Evidence) -> Evidence:
        own = null.select(null.responses.searchsorted(evidence.responses))
        response = int(evidence.responses[0])
        if response in known and len(terms) == 1:
            fitted = known[response]
        else:
            fitted = (await quietly(partial(_fitted, own, terms, options.errors)))[0]
        if fitted is None:
            return evidence
        metric = await Metric.of(own, fitted.terms)
        return link_distance.measured(evidence, metric, fitted, options.tolerance)

    if strong and not any(term.eliminated for term in terms):
        at_once = models_at_once(null.design)
        results.evidence.extend(await side_by_side(null.survey, measured, strong, at_once))
