"""The one loop that grows terms: fit them, look for what they miss, and fit finer ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rpkrr._fit import adequacy, estimation
from rpkrr._fit.adequacy import LackOfFit
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Fit, Regression, WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.asking import Work
from rpkrr._sweep.repeats import OfDistinctRows
from rpkrr._terms.base import Base
from rpkrr._terms.terms import Term

Fitted = TypeVar("Fitted", bound=Fit)
Value = TypeVar("Value")


class Adequate(NamedTuple, Generic[Fitted]):
    """A `fit` whose terms need not or cannot grow, and what it has still `missed`."""

    fit: Fitted
    missed: LackOfFit

    def select(self, which: Array) -> "Adequate[Fitted]":
        return Adequate(self.fit.select(which), self.missed.select(which))

    @property
    def coarse(self) -> list[Term]:
        """The terms that miss anything."""
        return self.missed.coarse_terms(np.arange(len(self.fit.responses)))


async def missed_by(fit: Fit, is_null: bool = False) -> LackOfFit:
    """What one term misses biases any other, so the pilot serves only a lone term's own fit.

    A common row bends a fit toward its noise, so the distinct rows' fit is the one that is judged.
    """
    everywhere, repeats = is_null or len(fit.terms) > 1, fit.working.outcome.repeats
    if repeats is not None and (distinct := fit.of_distinct_rows) is not None:
        at = OfDistinctRows(distinct.residuals, repeats)
        return await adequacy.lack_of_fit(fit.terms, distinct, at, distinct.rss, everywhere)
    at_pilot = None if everywhere else fit.at_pilot
    return await adequacy.lack_of_fit(fit.terms, fit, fit.residuals, fit.rss, everywhere, at_pilot)


@dataclass(frozen=True)
class Growth(Generic[Fitted]):
    """A model on a `base`, whose design also holds the terms `beside`; and how to `solve` it.

    Some terms were `tried` with more functions, and made no use of them.
    """

    base: Base
    beside: Sequence[Term]
    smoothing: Smoothing
    solve: Callable[[WorkingModel], Fitted]
    tried: tuple[Term, ...] = ()

    async def adequate(
        self,
        outcome: Outcome,
        terms: Sequence[Term],
        responses: Array,
        then: Callable[[Adequate[Fitted]], Work[Value]],
        neighbour: WorkingModel | None = None,
        coarser: Adequate[Fitted] | None = None,
    ) -> list[Value]:
        """What `then` makes of each fit of these terms, or of finer ones where they are needed.

        A `neighbour` may have the sums already, or be a start. A `coarser` fit of one response
        keeps each of its terms, unless the finer one follows what that missed.
        """

        async def grown(working: WorkingModel) -> list[Value]:
            fit = self.solve(working)
            if not terms:
                if not outcome.family.linear:
                    estimation.warn_if_unconverged(working)
                return [await then(Adequate(fit, LackOfFit({})))]
            kept = fit.terms if coarser is None else adequacy.followed(fit, coarser.fit)
            if coarser is not None and kept not in (fit.terms, coarser.fit.terms):
                again = replace(self, tried=(*self.tried, *set(kept) - set(fit.terms)))
                return await again.adequate(working.outcome, kept, working.responses, then, working)
            missed = worth = await missed_by(fit, self.smoothing.null)
            if not self.smoothing.null:
                each = dict(zip(fit.terms, fit.term_dfs, strict=True))
                worth = missed.without(self.tried).worth_fitting(each, working.distinct_rows)
            values, best = [], Adequate(fit, missed)
            if coarser is not None and kept == coarser.fit.terms:
                best = coarser
            for wanted, places in adequacy.regrouped(terms, worth, fit).items():
                if wanted == tuple(terms):
                    estimation.warn_if_unconverged(best.fit.working)
                    values.append(await then(best.select(places)))
                else:
                    start = working.select(places)
                    may_stand = len(places) == 1 and not self.smoothing.null
                    before = best.select(places) if may_stand else None
                    values += await self.adequate(
                        working.outcome, wanted, start.responses, then, start, before
                    )
            return values

        model = estimation.model_near(neighbour, self.base, terms, self.beside)
        return await estimation.with_working_models(
            outcome, model, responses, self.smoothing, neighbour, grown
        )


def of_null(base: Base, tested: Sequence[Term]) -> Growth[Regression]:
    """A test's null model is undersmoothed."""
    return Growth(base, tested, Smoothing(null=True), WorkingModel.fitted)


def _along_first(lam: float | str, working: WorkingModel) -> RidgeFit:
    """A family's weights are those of the λ at which it converged, so that one is kept."""
    chosen = [penalty / working.survey.n for penalty in working.penalties.values()]
    return RidgeFit.of(working, np.array(chosen[:1]) if chosen and isinstance(lam, str) else lam)


def of_fit(base: Base, beside: Sequence[Term], lam: float | str = "reml") -> Growth[RidgeFit]:
    """`lam` is the rule for the first penalised term."""
    return Growth(base, beside, Smoothing(lam), partial(_along_first, lam))


async def itself(value: Value) -> Value:
    """For `then`, if the fits are wanted as they are."""
    return value
