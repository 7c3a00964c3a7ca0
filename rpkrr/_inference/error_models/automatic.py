"""errors="auto", and what the weights of 0/1 rows mean under each error model.

The default is "robust", unless the caller has stated the variance. A frequency table states it: a
0/1 row of a whole weight w is then w trials. Whole sampling weights look the same, but residuals
tell the two apart. Sum a = w (y − μ) over the rows that share all their columns. That sum has the
variance Σ w μ(1 − μ) for trials, and about Σ a² if each row is one unit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.special

from rpkrr._fit import copies, estimation
from rpkrr._fit.outcome import Outcome
from rpkrr._inference.error_models.base import ErrorModel
from rpkrr._inference.error_models.grouped import FEW_GROUPS
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.error_models.repeated import Repeated
from rpkrr._runtime.warnings import warn
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.equal_rows import ScoresByClass
from rpkrr._sweep.repeats import Repeats
from rpkrr._sweep.survey import Survey
from rpkrr._terms.base import Base
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

#: The rows are summed in this many classes, at random but with equal rows together.
_CLASSES = 4096
#: The chance that true trials are contradicted, if the model fits them.
_LEVEL = 1e-3
#: The classes' squares must also reach this share of the rows' own. In a frequency table the events
#: and the failures of a class cancel, however badly the model fits.
_UNCANCELLED = 0.5
#: Uneven copies are named once they double a standard error. A resample adds an eighth to it.
_UNEVEN = 4.0
#: Beside random effects they are named once they add half to the variance of a level's mean.
_MOSTLY = 1.5


async def _contradict_trials(outcome: Outcome, base: Base, terms: Sequence[Term]) -> bool:
    """By Pearson's test of the first response, in a fit that takes each row as one unit."""
    survey = outcome.survey
    model = Model.of(base, terms)
    trial = replace(outcome.with_rows_as_units(), refusals={})
    for working in await estimation.working_models(trial, model, survey.responses[:1], Smoothing()):
        fit = working.fitted()
        by_class = ScoresByClass(fit.residuals, _CLASSES)
        totals, variances, squares = await sums_of(fit.survey, by_class)
        held = variances > 0
        dof = held.sum() - (survey.n - fit.fit.dof)
        pearson = np.sum(totals[held] ** 2 / variances[held])
        of_rows = np.sum(squares[held] / variances[held]) * dof / held.sum()
        if dof > 0 and pearson > max(scipy.special.chdtri(dof, _LEVEL), _UNCANCELLED * of_rows):
            return True
    return False


async def _counting_copies(
    errors: ErrorModel, survey: Survey, repeats: Repeats, terms: Sequence[Term]
) -> ErrorModel:
    """The default errors, unless the rows are copies of enough distinct ones to be clusters."""
    distinct, in_all = round(np.sum(1 / repeats.in_pilot)), repeats.in_all
    if distinct < FEW_GROUPS:
        return errors
    if any(term.random for term in terms):
        if in_all.typical > _MOSTLY:
            warn(
                "many rows are copies of others, whose noise passes for their levels' random "
                "effects. If the copies are an accident, drop them"
            )
        return errors
    if in_all.typical > _UNEVEN * in_all.mean or len(survey.pilot) > copies.MANY_COPIES * distinct:
        warn(
            "some rows occur very often, as after a join. Their copies share their noise, so the "
            f"{survey.n:,} rows count as about {survey.n / in_all.typical:,.0f}. If the copies are "
            'an accident, drop them; if they are separate observations, pass errors="robust"'
        )
    return await Repeated.of(survey, repeats)


async def settled(
    errors: ErrorModel, outcome: Outcome, base: Base, terms: Sequence[Term]
) -> tuple[ErrorModel, Outcome]:
    """The error model for a model of these terms, and the outcome as that reads its weights."""
    errors.require_suitable(outcome.survey)
    if errors.automatic and outcome.may_be_trials:
        if not await _contradict_trials(outcome, base, terms):
            return Independent(), outcome
        warn(
            "weights are whole numbers, but the residuals vary too much for them to count trials, "
            'so they are taken as sampling weights. Say which they are: errors="robust" for '
            'sampling weights, or errors="iid" for trials'
        )
    elif outcome.survey.has_ties:
        # A caller who says that the rows are independent is believed, if they may be.
        may_be_many = errors.automatic or not errors.independent
        outcome = await copies.with_repeats(outcome, may_be_many, exactly=errors.automatic)
        if errors.automatic and outcome.repeats is not None:
            errors = await _counting_copies(errors, outcome.survey, outcome.repeats, terms)
    return errors, outcome if errors.assumes_iid else outcome.with_rows_as_units()
