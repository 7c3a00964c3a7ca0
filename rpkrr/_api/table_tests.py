"""The tests in an additive table. Each is made at its own null, and all share each sweep."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

from rpkrr._api import calls
from rpkrr._fit import nulls
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._inference import diagnostics, link_distance
from rpkrr._inference.alternative import NothingLeftError
from rpkrr._inference.error_models import FitWithErrors
from rpkrr._inference.error_models.random_factor import ByRandomFactor
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.link_distance import FittedTerms, Metric
from rpkrr._inference.score_test import TestOptions, score_test, with_noise
from rpkrr._inference.variance_components import variance_test
from rpkrr._results.tables import Row
from rpkrr._runtime.errors import DataValueError
from rpkrr._sweep.asking import Work, models_at_once, quietly, side_by_side
from rpkrr._sweep.scores import are_fewer_products
from rpkrr._terms import specifications
from rpkrr._terms.hypotheses import hypothesis
from rpkrr._terms.random_effects import RandomEffects
from rpkrr._terms.specifications import Specification
from rpkrr._terms.terms import Term

Value = TypeVar("Value")
#: A test's evidence, with the metric of a strong effect; or why there is none.
_Finding: TypeAlias = tuple[Evidence, Metric | None] | str

_DETERMINED = "the other terms determine it"


async def _evidence(
    whole: WorkingModel,
    kept: Sequence[Term],
    coarse: Sequence[Term],
    term: Term,
    options: TestOptions,
) -> tuple[Evidence, Regression]:
    """The test of a term against the null of the terms that are `kept`, and that null's fit."""
    discount = not options.errors.assumes_iid
    (null,) = await nulls.refitted(whole, kept, [term], whole.penalties, discount)
    with_noise(null)
    diagnostics.warn_if_confounded(null, term, [one for one in coarse if one in kept])
    return (await score_test(null, [term], options)).evidence[-1], null


def _at_once(null: WorkingModel, options: TestOptions) -> int:
    """A linear family's nulls share the whole model's matrices, but for their squared scores."""
    design, largest = null.model.design, max(term.sketch_size for term in null.model.terms)
    groups = options.errors.count_groups(null.survey)
    if not null.outcome.family.linear:
        return models_at_once(design, groups)
    return models_at_once(design, groups, squares=not are_fewer_products(design, largest))


@dataclass(frozen=True)
class TableTests:
    """Those of a `fitted` model, whose `terms` are as they started, before any growth.

    `coarse` are the fitted terms that could not grow enough.
    """

    fitted: WorkingModel
    terms: Sequence[Term]
    coarse: Sequence[Term]
    options: TestOptions

    async def _tested(
        self, determination: nulls.Determination, term: Term, is_linearity: bool
    ) -> _Finding:
        """The test of a term given the others; or of what it has beyond a line."""
        whole = determination.working
        others = [one for j, one in enumerate(whole.model.terms) if self.terms[j] is not term]
        try:
            if is_linearity and term.line is not None:
                calls.check_link(whole.survey, hypothesis("linear"), whole.outcome.family)
                others.append(term.line)
            elif determination.holds([term], others):
                return _DETERMINED
            fitted = whole.model.terms[self.terms.index(term)]
            options = replace(self.options, fitted_size=fitted.sketch_size)
            evidence, null = await _evidence(whole, others, self.coarse, term, options)
            if term.eliminated or not link_distance.is_strong(null, evidence).any():
                return evidence, None
            return evidence, await Metric.of(null, (fitted,))
        except NothingLeftError:
            return "a line fits its few values" if is_linearity else _DETERMINED
        except DataValueError as error:
            if error.argument not in ("x", "y"):
                raise
            return str(error)

    def _measured(self, finding: _Finding, found: FitWithErrors) -> Evidence | str:
        if isinstance(finding, str):
            return finding
        evidence, metric = finding
        fitted = None if metric is None else FittedTerms.of(found, metric.terms)
        if metric is None or fitted is None:
            return evidence
        return link_distance.measured(evidence, metric, fitted, self.options.tolerance)

    def _row(
        self, term: Term, findings: Sequence[tuple[Evidence | str, list[str]]]
    ) -> tuple[Row, list[str]]:
        """Without a test of its effect, that of its linearity and its warnings mean nothing."""
        row = Row(term.name, self.fitted.survey.n)
        (effect, messages), *more = findings
        if isinstance(effect, str):
            row = replace(row, note=effect)
        else:
            linearity, later = more[0] if more else (term.why_no_line, [])
            messages = messages + later
            if isinstance(linearity, str):
                row = replace(row, effect=effect, note=f"linearity: {linearity}")
            else:
                row = replace(row, effect=effect, linearity=linearity)
        notes = specifications.where_tested(term, self.terms), row.note
        return replace(row, note="; ".join(filter(None, notes)) or None), messages

    async def _random_row(self, whole: WorkingModel, term: RandomEffects) -> Row:
        row, errors = Row(term.name, whole.survey.n), self.options.errors
        if not (errors.independent or isinstance(errors, ByRandomFactor)):
            return replace(row, note="the test of a variance needs rows that are else independent")
        try:
            found = (await quietly(partial(variance_test, whole, term, self.options)))[0]
        except NothingLeftError:
            return replace(row, note="the other terms can fit all its levels")
        except DataValueError as error:
            return replace(row, note=str(error))
        if term.slopes and term.intercept:
            return replace(row, effect=found, note="it is the test of the slopes")
        return replace(row, effect=found, note="linearity: a random term has no line")

    async def rows(
        self,
        null: WorkingModel,
        specified: Sequence[Specification],
        made: Sequence[Term | None],
        beside: Callable[[], Work[tuple[FitWithErrors, Value]]],
    ) -> tuple[list[Row], tuple[FitWithErrors, Value]]:
        """A row for each specification's term, and what the work on the fit gave `beside` them.

        `null` is the whole model at a null's penalties.
        """
        determination = nulls.Determination(null)
        starts: dict[tuple[int, bool], Callable[[], Work[Any]]] = {}

        for j, term in enumerate(made):
            if isinstance(term, RandomEffects):
                starts[j, False] = partial(self._random_row, null, term)
            elif term is not None:
                for is_linearity in (False, True) if term.line else (False,):
                    test = partial(self._tested, determination, term, is_linearity)
                    starts[j, is_linearity] = partial(quietly, test)
        # The largest go first, so that the threads end together.
        order = sorted(starts, key=lambda key: -getattr(made[key[0]], "sketch_size", 0))
        everything: list[Callable[[], Work[Any]]] = [beside, *(starts[key] for key in order)]
        at_once = _at_once(null, self.options)
        value, *values = await side_by_side(
            null.survey, operator.call, everything, at_once, "testing terms"
        )
        found = dict(zip(order, values, strict=True))
        rows, doubts = [], []
        for j, term in enumerate(made):
            if specified[j].kind == "random":
                rows.append(found[j, False])
            elif term is None:
                rows.append(Row("", note="it is constant"))
            else:
                own = [found[key] for key in starts if key[0] == j]
                findings = [(self._measured(one, value[0]), messages) for one, messages in own]
                row, messages = self._row(term, findings)
                rows.append(row)
                doubts += messages
        diagnostics.warn_together(doubts, null.survey)
        return rows, value


async def _pair_row(null: WorkingModel, options: TestOptions, pair: Term) -> Row:
    row = Row(pair.name, null.survey.n)
    try:
        if pair.sketch_size > null.survey.n / 2:
            return replace(row, note="it has too many cells for the rows")
        return replace(row, effect=(await _evidence(null, null.model.terms, (), pair, options))[0])
    except NothingLeftError:
        return replace(row, note=_DETERMINED)
    except ValueError as error:
        return replace(row, note=str(error))


async def pair_rows(null: WorkingModel, pairs: Sequence[Term], options: TestOptions) -> list[Row]:
    """The test of each interaction that the null lacks."""
    # Each has a design of its own, which may be larger than the null's by half or more.
    at_once = max(_at_once(null, options) // 4, 2)
    row = partial(_pair_row, null, options)
    return await side_by_side(null.survey, row, pairs, at_once, "testing pairs")
