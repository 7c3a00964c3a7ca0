"""An additive model's call, once its arguments are terms: the fit, its table and its check."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from rpkrr._api import calls, engine
from rpkrr._families.families import Family
from rpkrr._fit import estimation, nulls
from rpkrr._fit.fits import Fit, adequate_fits
from rpkrr._fit.outcome import outcome
from rpkrr._fit.working_model import WorkingModel
from rpkrr._inference import diagnostics, lam_rules
from rpkrr._inference.error_models import checked_errors, checked_noise_var, settled
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.score_test import NothingLeftError, TestOptions, score_test, with_noise
from rpkrr._inference.variance_components import variance_test
from rpkrr._input.recipes import Recipe
from rpkrr._results import multiplicity, tables
from rpkrr._results.additive import AdditiveFit, TableSource
from rpkrr._results.assembly import additive_fit
from rpkrr._runtime import checks, limits
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Data, Progress, Seed
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import Survey
from rpkrr._terms import specifications
from rpkrr._terms.hypotheses import hypothesis
from rpkrr._terms.model import require_room
from rpkrr._terms.specifications import Specification
from rpkrr._terms.terms import Term

Value = TypeVar("Value")


def _evidence(
    whole: WorkingModel,
    kept: Sequence[Term],
    coarse: Sequence[Term],
    term: Term,
    options: TestOptions,
) -> Evidence:
    """The test of a term, at the fit of the null that has the terms that are `kept`."""
    (null,) = nulls.refitted(whole, kept, [term], whole.penalties, not options.errors.assumes_iid)
    with_noise(null)
    diagnostics.warn_if_confounded(null, term, [one for one in coarse if one in kept])
    return score_test(null, [term], options).evidence[-1]


def _row(
    determination: nulls.Determination,
    terms: Sequence[Term],
    coarse: Sequence[Term],
    options: TestOptions,
    j: int,
) -> tables.Row:
    """Test the j-th term given the whole model's others, and then what it has beyond a line.

    `terms` are as they started, and `coarse` are the whole model's that could not grow enough.
    """
    whole = determination.working
    term, others = terms[j], [one for k, one in enumerate(whole.model.terms) if k != j]
    row, prefix = tables.Row(term.name, whole.survey.n), ""
    try:
        if determination.holds([term], others):
            return replace(row, note="the other terms determine it")
        row = replace(row, effect=_evidence(whole, others, coarse, term, options))
        prefix = "linearity: "
        if term.line is None:
            return replace(row, note=f"{prefix}{term.why_no_line}")
        calls.check_link(whole.survey, hypothesis("linear"), whole.outcome.family)
        return replace(row, linearity=_evidence(whole, [*others, term.line], coarse, term, options))
    except NothingLeftError:
        reason = "a line fits its few values" if prefix else "the other terms determine it"
        return replace(row, note=prefix + reason)
    except DataValueError as error:
        if error.argument not in ("x", "y"):
            raise
        return replace(row, note=f"{prefix}{error}")


def _random_row(
    name: str, whole: WorkingModel, term: Term | None, options: TestOptions
) -> tables.Row:
    try:
        found = variance_test(whole, term, options.tolerance)
    except DataValueError as error:
        raise ValueError(
            f"formula: the variance of {name} cannot be estimated, as {error}"
        ) from None
    if not options.errors.assumes_iid:
        return tables.Row(name, whole.survey.n, note='the test of a variance needs errors="iid"')
    return tables.Row(name, whole.survey.n, found, note="linearity: a random intercept has no line")


def _in_order(made: Sequence[Term | None]) -> list[Term]:
    """Random intercepts come last, so that the term which is solved apart is a small one."""
    return sorted(filter(None, made), key=lambda term: term.random)


def _pair_row(null: WorkingModel, options: TestOptions, pair: Term) -> tables.Row:
    """The test of an interaction that the null lacks."""
    row = tables.Row(pair.name, null.survey.n)
    try:
        if pair.sketch_size > null.survey.n / 2:
            return replace(row, note="it has too many cells for the rows")
        return replace(row, effect=_evidence(null, null.model.terms, (), pair, options))
    except NothingLeftError:
        return replace(row, note="the other terms determine it")
    except ValueError as error:
        return replace(row, note=str(error))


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
        # A random intercept is itself a statement of how the rows vary.
        stated = self.noise_var is not None or any(one.kind == "random" for one in self.specified)
        errors = checked_errors(self.errors, groups, self.max_lag, stated)
        scan = partial(lam_rules.candidates, "scan")
        checked_noise_var(self.noise_var, errors)
        return TestOptions(
            errors,
            scan,
            projected=True,
            tolerance=checks.not_negative("tolerance", self.tolerance),
            diagnosed=False,
        )

    def _run(
        self,
        arguments: dict[str, Data],
        n_threads: int | None,
        progress: Progress,
        work: Callable[[Survey], Value],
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

    def _fitted(
        self, survey: Survey, asked: TestOptions
    ) -> tuple[list[Term | None], Fit, TestOptions]:
        """A term for each specification, their fit, and the options with their errors settled."""
        linear = specifications.linear_part(survey, self.specified)
        made = specifications.additive_terms(survey, linear, self.specified, self.size, self.rng)
        terms, y = _in_order(made), outcome(survey, self.family, noise_var=self.noise_var)
        if not terms:
            raise DataValueError("x", "every term has a constant column, so nothing can be fitted")
        errors, y = settled(asked.errors, y, linear, terms)
        if not errors.assumes_iid and any(term.random for term in terms):
            raise ValueError(
                f"errors={self.errors!r} can go with one random intercept, beside fixed terms and "
                'no absorbed ones; use errors="iid", or absorb or cluster by the other factors'
            )
        require_room(linear, terms)
        # The design holds what the rows of the table need, so that they can share its sums.
        beside = [*terms, *(term.line for term in terms if term.line)]
        bases = {term.functions.basis for term in beside}
        width = sum(basis.width for basis in bases)
        way_out = "fit fewer terms, or test the columns one at a time with `screen`"
        # Penalties let a small model have more functions than rows. A large one would take hours.
        if width > max(survey.n, limits.NULL_TERMS):
            raise ValueError(f"the model has {width:,} functions for {survey.n:,} rows; {way_out}")
        (fit,) = adequate_fits(y, linear, terms, survey.responses, beside=beside)
        if not np.ptp(survey.ranges["y"]):
            raise DataValueError("y", "response is constant, so nothing can explain it")
        estimation.require_unseparated(fit.working)
        fit.working.with_terms([term.fixed_part for term in fit.terms]).fitted().require_dof()
        return made, fit, replace(asked, errors=errors)

    def fit(
        self,
        arguments: dict[str, Data],
        source: TableSource,
        n_threads: int | None,
        progress: Progress,
    ) -> AdditiveFit:
        asked = self._options(arguments.get("groups"))

        def work(survey: Survey) -> AdditiveFit:
            made, fit, options = self._fitted(survey, asked)
            terms, errors = _in_order(made), options.errors
            coarse = fit.lack_of_fit.coarse_terms(survey.responses) if errors.independent else []
            row = partial(
                _row, nulls.Determination(nulls.undersmoothed(fit.working)), terms, coarse, options
            )

            def tested(j: int) -> tables.Row:
                if self.specified[j].kind == "random":
                    return _random_row(self.specified[j].name, fit.working, made[j], options)
                if (term := made[j]) is None:
                    return tables.Row("", note="it is constant")
                found = row(terms.index(term))
                notes = specifications.where_tested(term, terms), found.note
                return replace(found, note="; ".join(filter(None, notes)) or None)

            # The largest go first, so that the threads end together.
            order = np.argsort(
                [-term.sketch_size if term else 0 for term in made], kind="stable"
            ).tolist()
            done = calls.each(survey, tested, order, "testing terms")
            rows = [done[j] for j in np.argsort(order)]
            found, faults = engine.with_errors(errors.most_exposed(fit), terms, errors, "reml")
            engine.report(fit.working.outcome, faults)
            dfs = dict[Term | None, float](
                zip(terms, found.fit.term_dfs[:, 0].tolist(), strict=True)
            )
            for j, one in enumerate(self.specified):
                df = dfs.get(made[j], found.fit.of_random_levels[1] * (one.kind == "random"))
                rows[j] = replace(rows[j], column=one.name, df=df)
            # A generator's state is not kept, and any seed serves a check as well.
            kept = self if isinstance(self.rng, int) else replace(self, rng=0)
            names = [self.specified[made.index(term)].name for term in terms]
            return additive_fit(found, rows, names, errors.name, source, kept)

        return self._run(arguments, n_threads, progress, work)

    def check(
        self, arguments: dict[str, Data], n_threads: int | None, progress: Progress
    ) -> list[tables.Row]:
        """Fit the model to these rows, and test each interaction that it leaves out."""
        asked = replace(self._options(arguments.get("groups")), tolerance=0.0)

        def work(survey: Survey) -> list[tables.Row]:
            _, fit, options = self._fitted(survey, asked)
            null = nulls.undersmoothed(fit.working)
            row = partial(_pair_row, null, options)
            return calls.each(survey, row, specifications.omitted_pairs(fit.terms), "testing pairs")

        return self._run(arguments, n_threads, progress, work)
