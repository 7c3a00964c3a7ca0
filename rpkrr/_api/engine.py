"""The two things that a call can ask, once its arguments are terms: a test, and a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rpkrr._api.strong_effects import measure_strong
from rpkrr._fit import growth, nulls
from rpkrr._fit.growth import Adequate
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._inference import (
    diagnostics,
    incidental,
    level_noise,
    many_levels,
    variance_components,
)
from rpkrr._inference.alternative import Smooth
from rpkrr._inference.diagnostics import Fault
from rpkrr._inference.error_models import ErrorModel, FitWithErrors, settled
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.link_distance import FittedTerms
from rpkrr._inference.score_test import TestOptions, TestResults, score_test, with_noise
from rpkrr._results import assembly
from rpkrr._results.assembly import FitOfSome, NullCurve
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._runtime.errors import UninformativeError
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import collected, listed, warn
from rpkrr._sweep.asking import all_of, quietly
from rpkrr._sweep.sweeper import complete
from rpkrr._terms.base import Base
from rpkrr._terms.terms import Factor, Term


def report(outcome: Outcome, faults: dict[int, list[Fault]]) -> None:
    """Refuse a y that gave nothing, and else give one warning for each kind of fault."""
    if refused := sorted(outcome.refusals):
        names, reason = outcome.survey.response_names, outcome.refusals[refused[0]]
        if not faults:
            raise reason
        warn(f"the results for {listed([names[j] for j in refused])} are NaN: {reason}")
    if any(faults.values()):
        diagnostics.warn_of(faults, outcome.survey)


async def with_errors(
    adequate: Adequate[RidgeFit], first: Sequence[Term], errors: ErrorModel, lam: float | str
) -> tuple[FitWithErrors, dict[int, list[Fault]]]:
    """A fit's covariance, and the faults that its residuals show. It grew from the `first`."""
    fit, missed = adequate
    if fit.working.outcome.family.linear and (fit.rss <= fit.working.rounding_squares).all():
        errors = Independent()  # A sandwich of rounding errors would find effects in them.
    found = await errors.with_errors(fit, by_reml=lam == "reml")
    found = await variance_components.with_their_doubt(found)
    found = await many_levels.with_level_noise(found, errors)
    found = await level_noise.with_absorbed_noise(found, errors)
    found = incidental.with_right_errors(found, errors)
    if not isinstance(lam, str):  # It may leave signal in the residuals, which is no fault.
        fit = RidgeFit.of(fit.working, "reml")
        missed = await growth.missed_by(fit)
    penalised = fit.working.model.penalised
    sizes = np.array([[term.sketch_size if term in penalised else np.inf] for term in fit.terms])
    # Under dependent noise the error model may have smoothed the fit further.
    dfs = fit.term_dfs if errors.independent else found.fit.term_dfs
    smooth = Smooth(fit.ridge.on_data, *fit.rss_and_dof, (dfs / sizes).max(axis=0))
    worst, refined = missed.worst(len(smooth.rss)), fit.terms != tuple(first)
    return found, diagnostics.faults(
        fit.rest, smooth, fit.at_pilot, worst, refined, errors.independent
    )


class Part(NamedTuple):
    """The `fit` of some responses, the `faults` of each, and under a family its `first` term."""

    fit: FitOfSome
    faults: dict[int, list[Fault]]
    first: FittedTerms | None


@dataclass(frozen=True)
class FitRequest:
    """A fit of the `terms` to some `responses`. The first is the function of x, and has this `lam`.

    If the fit is a test's, `null` is the curve to draw it against. `require` may refuse a fit.
    """

    base: Base
    terms: tuple[Term, ...]
    responses: Array
    lam: float | str
    null: NullCurve | None = None
    require: Callable[[RidgeFit], None] | None = None

    async def parts(
        self, outcome: Outcome, errors: ErrorModel, neighbour: WorkingModel | None = None
    ) -> list[Part]:
        async def finished(adequate: Adequate[RidgeFit]) -> Part:
            if self.require is not None:
                self.require(adequate.fit)
            found, faults = await with_errors(adequate, self.terms, errors, self.lam)
            first = None if outcome.family.linear else FittedTerms.of(found, found.fit.terms[:1])
            return Part(await assembly.fit_of_some(found, self.null), faults, first)

        growing = growth.of_fit(self.base, (), self.lam)
        return await growing.adequate(outcome, self.terms, self.responses, finished, neighbour)


def kernel_ridge_fit(
    outcome: Outcome,
    errors: ErrorModel,
    parts: Sequence[Part],
) -> KernelRidgeFit:
    report(outcome, {j: found for part in parts for j, found in part.faults.items()})
    return assembly.kernel_ridge_fit(outcome, errors.name, [part.fit for part in parts])


def require_testable(null: Regression, tested: Sequence[Term], coarse: Sequence[Term]) -> None:
    """Refuse an x that `given` determines, and warn if it shares what the `coarse` terms miss."""
    given = [term for term in null.model.terms if term.columns[0].argument == "given"]
    if nulls.Determination(null.working).holds(tested, given):
        raise UninformativeError(
            "x",
            "given determines x: x is a smooth function of those columns, so nothing is left to "
            "tell an effect of x from theirs",
        )
    diagnostics.warn_if_confounded(null, tested[0], coarse)


@dataclass(frozen=True)
class Tested:
    """A test's `results`, what makes its `fit` when that is read, and its last `null` model.

    `errors` names the error model that was used.
    """

    results: TestResults
    fit: Callable[[], KernelRidgeFit] | None
    null: WorkingModel | None
    errors: str


@dataclass
class _OfNull:
    """What one null's responses give: `results`, and a `request` for their fit or its `parts`.

    Their fit's warnings wait among its `messages`.
    """

    results: TestResults = field(default_factory=TestResults)
    request: FitRequest | None = None
    parts: list[Part] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)


async def test(
    outcome: Outcome,
    base: Base,
    null_terms: Sequence[Term],
    tested: Sequence[Term],
    options: TestOptions,
    fitted: tuple[Term, float | str] | None,
    neighbour: WorkingModel | None = None,
) -> Tested:
    """Fit the null and test against it. The result may have a fit of one term, at a rule for λ.

    The caller's rows may change once the call returns. So the fit waits until it is read only if
    the pilot holds them all, and else shares the test's sweeps. Its warnings always wait.
    """
    errors, outcome = await settled(options.errors, outcome, base, [tested[0], *null_terms])
    options = replace(options, errors=errors)
    if options.limit_law is None and Factor in map(type, [*tested, *null_terms]):
        chosen = many_levels.eliminated_among([*tested, *null_terms], base, errors, outcome)
        tested = [chosen.get(term, term) for term in tested]
        null_terms = [chosen.get(term, term) for term in null_terms]
        fitted = fitted and (chosen.get(fitted[0], fitted[0]), fitted[1])
    survey = outcome.survey
    fitted = None if survey.has_sparse_y else fitted
    has_known_mean = outcome.offset.known is not None
    of_fit = await outcome.without_known_mean() if fitted and has_known_mean else outcome
    of_fit = replace(of_fit, refusals={})
    has_same_sums = outcome.family.linear and not has_known_mean
    last: WorkingModel | None = None

    async def against(adequate: Adequate[Regression]) -> _OfNull:
        nonlocal last
        if (null := with_noise(adequate.fit)) is None:
            return _OfNull()
        last = null.working
        if null.terms:
            require_testable(null, tested, adequate.coarse if errors.independent else [])
        testing = partial(score_test, null, tested, options)
        request = None
        if fitted is not None:
            terms, curve = (fitted[0], *null.model.terms), assembly.null_curve(null)
            request = FitRequest(base, terms, null.responses, fitted[1], curve)
        if request is None or survey.in_pilot:
            found = _OfNull(await testing(), request)
        else:
            start = null.working if has_same_sums else None
            fitting = partial(quietly, partial(request.parts, of_fit, errors, start))
            results, (parts, messages) = await all_of(survey, testing, fitting)
            found = _OfNull(results, None, parts, messages)
        if not outcome.family.linear:
            # Against a known mean, the result's fit is y's own and not the departure.
            fits = [] if has_known_mean else found.parts
            known = {int(part.fit.fitted.responses[0]): part.first for part in fits}
            await measure_strong(null, tested, options, found.results, known)
        return found

    growing = growth.of_null(base, tested)
    each = await growing.adequate(outcome, null_terms, survey.responses, against, neighbour)
    results = each[0].results if each else TestResults()
    for one in each[1:]:
        results.extend(one.results)
    report(outcome, results.faults)
    if fitted is None:
        return Tested(results, None, last, errors.name)
    finish = partial(_fit_of_test, of_fit, errors, each)
    if not survey.in_pilot:
        with collected() as messages:
            finish = partial(_with_warnings, finish(), messages)
    return Tested(results, finish, last, errors.name)


def _fit_of_test(outcome: Outcome, errors: ErrorModel, each: Sequence[_OfNull]) -> KernelRidgeFit:
    parts, messages = [], []
    with serial_blas():
        for one in each:
            parts += complete(one.request.parts(outcome, errors)) if one.request else one.parts
            messages += one.messages
        return _with_warnings(kernel_ridge_fit(outcome, errors, parts), messages)


def _with_warnings(fit: KernelRidgeFit, messages: Sequence[str]) -> KernelRidgeFit:
    for message in messages:
        warn(message)
    return fit
