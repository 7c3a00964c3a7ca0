"""The null models of a fit's terms, and whether the other terms determine one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._fit import contested, estimation, irls
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._runtime.caching import cached_property
from rpkrr._solve import penalties
from rpkrr._solve.least_squares import PenalisedFit, Penalties
from rpkrr._solve.penalties import Smoothing
from rpkrr._terms.base import Base
from rpkrr._terms.interactions import Surface
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Component, Term

#: Other terms determine x if they leave less than this share of its kernel's variance. That is a
#: correlation of 0.9995, beyond which no basis could tell an effect of x from one of theirs.
DETERMINED = 1e-3
#: A term competes with others for the same broad shapes if they leave less than this share of it
#: even when they are stiff. A stiff trend leaves 0.28 of 1.5 cycles, and 0.5 of two.
_COMPETING = 1 / 3


async def _at_penalties(
    working: WorkingModel, terms: Sequence[Term], tested: Sequence[Term], held: Penalties
) -> list[WorkingModel]:
    model = estimation.model_near(working, working.model.base, terms, tested)
    same = tuple(terms) == working.model.terms and held is working.penalties
    if model.design is not working.model.design and same and irls.was_iterated(working):
        return [await irls.in_design_of(working, model)]
    smoothing = Smoothing(null=True, held=held)
    return await estimation.working_models(
        working.outcome, model, working.responses, smoothing, working
    )


async def _null_of(
    whole: WorkingModel, others: Sequence[Term], term: Term, held: Penalties, discount: bool
) -> Regression:
    """The null of one of a model's terms, for its one response."""
    terms = term.null_terms(others)
    tested = [term, *(component.term for component in term.components)]
    if terms is others and not term.eliminated:
        (null,) = await _at_penalties(whole, terms, tested, held)
    else:  # The whole model has other functions, so its fit is no start.
        model = Model.of(whole.model.base, terms, tested)
        smoothing = Smoothing(null=True, held=held)
        (null,) = await estimation.working_models(whole.outcome, model, whole.responses, smoothing)
    if term.eliminated:
        return null.fitted()
    if not term.functions.penalised.size:
        return contested.discounted(null.fitted(), term) if discount else null.fitted()
    if (portion := contested.conceded(null.fitted(), term)) is not None:
        (null,) = await _at_penalties(null, [*terms, portion], tested, held)
    return null.fitted()


async def refitted(
    working: WorkingModel,
    terms: Sequence[Term],
    tested: Sequence[Term],
    held: Penalties,
    discount: bool = True,
) -> list[Regression]:
    """Other nulls of a working model's responses, at penalties that are already undersmoothed.

    If the `terms` are not the working model's own, they are what one tested term leaves of those.
    A test that itself allows for the bias of the null's curves needs no `discount` for it.
    """
    if tuple(terms) != working.model.terms:
        (term,) = tested
        return [await _null_of(working, terms, term, held, discount)]
    return [one.fitted() for one in await _at_penalties(working, terms, tested, held)]


async def undersmoothed(whole: WorkingModel) -> WorkingModel:
    """A fitted model at a null's penalties, from which the null of each of its terms is a step."""
    lighter = penalties.Undersmoothing.of(whole.problem).lighter(
        whole.penalties, rounded=whole.outcome.family.linear
    )
    # The nulls of a lone term have no penalties, and a random term's stays as it is.
    if len(whole.model.terms) == 1 or lighter == whole.penalties:
        return whole.with_penalties(lighter)
    (null,) = await refitted(whole, whole.model.terms, (), lighter)
    return null.working


def _interacts(term: Term, curve: Term) -> bool:
    """Whether it is the curve's interaction. Unpenalised, that could fit the curve wherever their
    columns are correlated, but it stands only for what the curve leaves."""
    is_interaction = isinstance(term, Surface) and len(curve.columns) == 1
    return is_interaction and curve.name in [column.name for column in term.columns]


@dataclass(frozen=True)
class Determination:
    """Finds whether some of a working model's terms determine a column. Covariates do not count."""

    working: WorkingModel

    @cached_property
    def _unsmoothed(self) -> WorkingModel:
        model = self.working.model
        terms = tuple(term for term in model.terms if not term.random)
        model = replace(model, base=Base(model.base.intercept), terms=terms)
        found = replace(self.working, model=model)
        return found.with_penalties(penalties.least_penalties(found.problem))

    @cached_property
    def _constant(self) -> PenalisedFit:
        return self._unsmoothed.with_terms(()).fit

    @cached_property
    def _stiff(self) -> WorkingModel:
        """With `LEAST_DF` degrees of freedom for each curve, as on many rows."""
        problem = self._unsmoothed.problem
        rows = math.ceil(penalties.LEAST_DF * penalties.ROWS_PER_DF * len(problem.blocks))
        stiffest = penalties.Undersmoothing.of(replace(problem, n=rows)).most
        return self._unsmoothed.with_penalties(stiffest)

    def _shares_left(
        self, whole: WorkingModel, by: Sequence[Term], components: Sequence[Component]
    ) -> Iterator[float]:
        """Of each kernel's variance, by some terms at the whole model's penalties."""
        fit = whole.part(whole.model.with_terms(by), whole.penalties).fit
        constant = self._constant
        for component in components:
            own = whole.model.columns(component.term)
            features = component.features
            total = np.sum(features * (whole.sums.gram[own, own] @ features))
            varying = total - np.sum((constant.hat.solved(own).coordinates @ features) ** 2)
            left = total - np.sum((fit.hat.solved(own).coordinates @ features) ** 2)
            if fit.dof < 2:
                yield 1.0
            else:  # As variances, since many functions fit much of anything on few rows.
                yield left / fit.dof / (varying / constant.dof) if varying > 0 else 0.0

    def holds(self, tested: Sequence[Term], by: Sequence[Term]) -> bool:
        """Whether the terms `by` leave no test of the tested columns that could be trusted.

        The terms of `given` stand for any function of their columns, so it is enough that they can
        fit x. A model's own terms stand for smooth ones. Beside those, a term without a penalty is
        lost only if it is collinear, which its test finds; and a smooth one only if it also
        competes with them, for then REML could have given their signal to either.
        """
        by = [term for term in by if not (term.random or _interacts(term, tested[0]))]
        if tested[0].eliminated or not by:
            return False
        are_given = by[0].columns[0].argument == "given"
        if not (are_given or tested[0].functions.penalised.size):
            return False
        alone = [term for term in tested if len(term.columns) == 1] or tested[:1]
        components = [component for term in alone for component in term.components]
        if any(left > DETERMINED for left in self._shares_left(self._unsmoothed, by, components)):
            return False
        return are_given or min(self._shares_left(self._stiff, by, components)) < _COMPETING
