"""An additive model's call, once its arguments are terms: the fit, its table and its check."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rpkrr._api import calls, engine
from rpkrr._api.table_tests import TableTests, pair_rows
from rpkrr._families.families import Family
from rpkrr._fit import constraints, estimation, growth, nulls, variances
from rpkrr._fit.growth import Adequate, itself
from rpkrr._fit.outcome import outcome
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference import many_levels
from rpkrr._inference.error_models import FitWithErrors, checked_errors, checked_noise_var, settled
from rpkrr._inference.error_models.random_factor import beside_random_effects
from rpkrr._inference.score_test import TestOptions
from rpkrr._inference.variance_components import why_not_estimable
from rpkrr._input.recipes import Recipe
from rpkrr._results import multiplicity, tables
from rpkrr._results.additive import AdditiveFit, TableSource
from rpkrr._results.assembly import FitOfSome, additive_fit, fit_of_some
from rpkrr._runtime import checks, limits
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Data, Progress, Seed
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.asking import Work
from rpkrr._sweep.survey import Survey
from rpkrr._terms import specifications
from rpkrr._terms.model import require_room
from rpkrr._terms.random_effects import RandomEffects
from rpkrr._terms.specifications import Specification
from rpkrr._terms.terms import Term

Value = TypeVar("Value")


def _in_order(made: Sequence[Term | None]) -> list[Term]:
    """Random terms come last, since none of them can be solved apart."""
    return sorted(filter(None, made), key=lambda term: term.random)


@dataclass(frozen=True)
class AdditiveCall:
    """All of a call but its data. A fit keeps it, to be checked on the caller's table."""

    specified: tuple[Specification, ...]
    family: Family
    adjust: str
    tolerance: float
    size: int | None
    noise_var: float | None
    errors: str
    max_lag: int | None
    nan_policy: str
    rng: Seed
    recipes: tuple[tuple[str, Recipe], ...] = ()

    def _options(self, groups: Data) -> TestOptions:
        multiplicity.check_adjustment(self.adjust)
        errors = checked_errors(self.errors, groups, self.max_lag, self.noise_var is not None)
        checked_noise_var(self.noise_var, errors)
        return TestOptions(
            errors,
            projected=True,
            tolerance=checks.not_negative("tolerance", self.tolerance),
            diagnosed=False,
        )

    def _run(
        self,
        arguments: dict[str, Data],
        n_threads: int | None,
        progress: Progress,
        work: Callable[[Survey], Work[Value]],
    ) -> Value:
        aliases = {"x": "data", "y": "response"}
        with start_workers(n_threads, progress) as workers:
            return calls.run(
                calls.read(
                    workers,
                    self.nan_policy,
                    True,
                    arguments,
                    aliases,
                    self.family,
                    recipes=dict(self.recipes),
                ),
                work,
            )

    async def _fitted(
        self, survey: Survey, asked: TestOptions
    ) -> tuple[list[Term | None], Adequate[RidgeFit], TestOptions]:
        """A term for each specification, their fit, and the options with their errors settled."""
        base = specifications.base_of_model(survey, self.specified)
        made = specifications.additive_terms(survey, base, self.specified, self.size, self.rng)
        terms, y = _in_order(made), await outcome(survey, self.family, noise_var=self.noise_var)
        if not terms:
            raise DataValueError("x", "every term has a constant column, so nothing can be fitted")
        errors, y = await settled(asked.errors, y, base, terms)
        chosen = many_levels.eliminated_among(terms, base, errors, y)
        made = [term and chosen.get(term, term) for term in made]
        terms = _in_order(made)
        require_room(base, terms)
        # The design holds what the rows of the table need, so that they can share its sums.
        beside = [*terms, *(term.line for term in terms if term.line)]
        bases = {term.functions.basis for term in beside}
        width = sum(basis.width for basis in bases)
        way_out = "fit fewer terms, or test the columns one at a time with `screen`"
        # Penalties let a small model have more functions than rows. A large one would take hours.
        if width > max(survey.n, limits.NULL_TERMS):
            raise ValueError(f"the model has {width:,} functions for {survey.n:,} rows; {way_out}")
        growing = growth.of_fit(base, beside)
        (adequate,) = await growing.adequate(y, terms, survey.responses, itself)
        fit = adequate.fit
        if not np.ptp(survey.ranges["y"]):
            raise DataValueError("y", "response is constant, so nothing can explain it")
        estimation.require_unseparated(fit.working)
        fit.working.with_terms([term.fixed_part for term in fit.terms]).fitted().require_dof()
        for one, term in zip(self.specified, made, strict=True):
            if isinstance(term, RandomEffects) and (why := why_not_estimable(fit.working, term)):
                raise ValueError(
                    f"formula: the variance of {one.name} cannot be estimated, as {why}"
                )
        if fit.working.random is not None:
            fit = RidgeFit.of(variances.held(fit.working), fit.ridge.lam)
        errors = beside_random_effects(errors, fit.working)
        return made, Adequate(fit, adequate.missed), replace(asked, errors=errors)

    def fit(
        self,
        arguments: dict[str, Data],
        source: TableSource,
        n_threads: int | None,
        progress: Progress,
    ) -> AdditiveFit:
        asked = self._options(arguments.get("groups"))

        async def work(survey: Survey) -> AdditiveFit:
            made, (fit, missed), options = await self._fitted(survey, asked)
            terms, errors = _in_order(made), options.errors
            coarse = missed.coarse_terms(survey.responses) if errors.independent else []

            async def with_errors() -> tuple[FitWithErrors, tuple[FitOfSome, RidgeFit]]:
                exposed = Adequate(errors.most_exposed(fit), missed)
                found, faults = await engine.with_errors(exposed, terms, errors, "reml")
                engine.report(fit.working.outcome, faults)
                before = [term.fixed_part for term in fit.terms]
                shaped = await constraints.constrained(found.fit)
                if shaped is not None and not shaped.working.converged:
                    estimation.warn_if_unconverged(shaped.working)
                part = await fit_of_some(found, before=before, constrained=shaped)
                return found, (part, shaped or found.fit)

            null = await nulls.undersmoothed(variances.for_tests(fit.working))
            options = replace(options, sample=await errors.shared_sample(null))
            table = TableTests(fit.working, terms, coarse, options)
            rows, (found, (part, last)) = await table.rows(null, self.specified, made, with_errors)
            dfs = dict[Term | None, float](zip(terms, last.term_dfs[:, 0].tolist(), strict=True))
            for j, one in enumerate(self.specified):
                rows[j] = replace(rows[j], column=one.name, df=dfs.get(made[j], 0.0))
            # A generator's state is not kept, and any seed serves a check as well.
            kept = self if isinstance(self.rng, int) else replace(self, rng=0)
            names = [self.specified[made.index(term)].name for term in terms]
            return additive_fit(found, part, rows, names, errors.name, source, kept)

        return self._run(arguments, n_threads, progress, work)

    def check(
        self, arguments: dict[str, Data], n_threads: int | None, progress: Progress
    ) -> list[tables.Row]:
        """Fit the model to these rows, and test each interaction that it leaves out."""
        asked = replace(self._options(arguments.get("groups")), tolerance=0.0)

        async def work(survey: Survey) -> list[tables.Row]:
            _, (fit, _), options = await self._fitted(survey, asked)
            null = await nulls.undersmoothed(variances.for_tests(fit.working))
            return await pair_rows(null, specifications.omitted_pairs(fit.terms), options)

        return self._run(arguments, n_threads, progress, work)
