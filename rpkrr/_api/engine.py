"""The two things that a call can ask, once its arguments are terms: a test, and a fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpkrr._bases.linear import LinearTerms, linear_terms
from rpkrr._fit import nulls
from rpkrr._fit.fits import Fit, adequate_fits
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._inference import diagnostics
from rpkrr._inference.alternative import Smooth
from rpkrr._inference.diagnostics import Fault
from rpkrr._inference.error_models import ErrorModel, FitWithErrors, settled
from rpkrr._inference.score_test import TestOptions, TestResults, score_test, with_noise
from rpkrr._results import assembly
from rpkrr._results.assembly import FitOfSome, NullCurve
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._runtime.errors import UninformativeError
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import collected, listed, warn
from rpkrr._sweep.survey import Survey
from rpkrr._terms.hypotheses import Hypothesis
from rpkrr._terms.terms import Term


def linear_terms_of(survey: Survey, null: Hypothesis) -> LinearTerms:
    """The null's polynomial, and the covariates."""
    return linear_terms(null.degree, survey.encodings, survey.ranges, survey.pilot)


def report(outcome: Outcome, faults: dict[int, list[Fault]]) -> None:
    """Refuse a y that gave nothing, and else give one warning for each kind of fault."""
    names, refused = outcome.survey.response_names, sorted(outcome.refusals)
    if refused:
        reason = outcome.refusals[refused[0]]
        if not faults:
            raise reason
        warn(f"the results for {listed([names[j] for j in refused])} are NaN: {reason}")
    diagnostics.warn_of(faults, outcome.survey)


def with_errors(
    fit: Fit, first: Sequence[Term], errors: ErrorModel, lam: float | str
) -> tuple[FitWithErrors, dict[int, list[Fault]]]:
    """A fit's covariance, and the faults that its residuals show. It grew from the `first`."""
    found = errors.with_errors(fit, by_reml=lam == "reml")
    # A given λ may leave signal in the residuals, which would pass for a fault.
    fit = fit if isinstance(lam, str) else Fit.of(fit.working, "reml")
    penalised = fit.working.model.penalised
    sizes = np.array([[term.sketch_size if term in penalised else np.inf] for term in fit.terms])
    # Under dependent noise the error model may have smoothed the fit further.
    dfs = fit.term_dfs if errors.independent else found.fit.term_dfs
    smooth = Smooth(fit.ridge.on_data, *fit.rss_and_dof, (dfs / sizes).max(axis=0))
    missed, refined = fit.lack_of_fit.worst(len(smooth.rss)), fit.terms != tuple(first)
    return found, diagnostics.faults(
        fit.rest, smooth, fit.at_pilot, missed, refined, errors.independent
    )


@dataclass(frozen=True)
class FitRequest:
    """A fit of the `terms` to some `responses`. The first is the function of x, and has this `lam`.

    If the fit is a test's, `null` is the curve to draw it against.
    """

    linear: LinearTerms
    terms: tuple[Term, ...]
    responses: Array
    lam: float | str
    null: NullCurve | None = None

    def fits(self, outcome: Outcome, neighbour: WorkingModel | None = None) -> Iterable[Fit]:
        return adequate_fits(outcome, self.linear, self.terms, self.responses, self.lam, neighbour)

    def finished(self, fit: Fit, errors: ErrorModel) -> tuple[FitOfSome, dict[int, list[Fault]]]:
        found, faults = with_errors(fit, self.terms, errors, self.lam)
        return assembly.fit_of_some(found, self.null), faults


def kernel_ridge_fit(
    outcome: Outcome,
    errors: ErrorModel,
    parts: Sequence[tuple[FitOfSome, dict[int, list[Fault]]]],
) -> KernelRidgeFit:
    report(outcome, {j: found for _, faults in parts for j, found in faults.items()})
    return assembly.kernel_ridge_fit(outcome, errors.name, [part for part, _ in parts])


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


def test(
    outcome: Outcome,
    linear: LinearTerms,
    null_terms: Sequence[Term],
    tested: Sequence[Term],
    options: TestOptions,
    fitted: tuple[Term, float | str] | None,
    neighbour: WorkingModel | None = None,
) -> Tested:
    """Fit the null and test against it. The result may have a fit of one term, at a rule for λ.

    The caller's rows may change once the call returns. So the fit waits until it is read only if
    the pilot holds them all. Its warnings always wait.
    """
    errors, outcome = settled(options.errors, outcome, linear, [tested[0], *null_terms])
    options = replace(options, errors=errors)
    survey, results, null = outcome.survey, TestResults(), None
    fitted = None if survey.has_sparse_y else fitted
    of_fit = replace(outcome.without_known_mean(), refusals={}) if fitted else outcome
    waiting, parts, of_fits = [], [], list[str]()
    for adequate, coarse in nulls.adequate_nulls(
        outcome, linear, null_terms, tested, survey.responses, neighbour
    ):
        if (null := with_noise(adequate)) is None:
            continue
        require_testable(null, tested, coarse if options.errors.independent else [])
        errors = options.errors
        if fitted is not None:
            terms, curve = (fitted[0], *null.model.terms), assembly.null_curve(null)
            request = FitRequest(linear, terms, null.responses, fitted[1], curve)
            if survey.in_pilot:
                waiting.append(request)
            else:
                with collected() as messages:
                    shared = outcome.family.linear and outcome.offset.known is None
                    same_sums = null.working if shared else None
                    # Each response may have large matrices of its own, so they are not all held.
                    fits = request.fits(of_fit, same_sums)
                    if len(null.responses) == 1:
                        fits = list(fits)
                        errors = errors.sharing_a_pass(null, fits)
                    parts += [request.finished(fit, errors) for fit in fits]
                of_fits += messages
        results.extend(score_test(null, tested, replace(options, errors=errors)))

    report(outcome, results.faults)
    last = None if null is None else null.working
    if fitted is None:
        return Tested(results, None, last, options.errors.name)
    finish = partial(_fit_of_test, of_fit, options.errors, waiting, parts, of_fits)
    if not survey.in_pilot:
        with collected() as messages:
            finish = partial(_with_warnings, finish(), messages)
    return Tested(results, finish, last, options.errors.name)


def _fit_of_test(
    outcome: Outcome,
    errors: ErrorModel,
    waiting: Sequence[FitRequest],
    parts: Sequence[tuple[FitOfSome, dict[int, list[Fault]]]],
    messages: Sequence[str],
) -> KernelRidgeFit:
    with serial_blas():
        more = [one.finished(fit, errors) for one in waiting for fit in one.fits(outcome)]
        return _with_warnings(kernel_ridge_fit(outcome, errors, [*parts, *more]), messages)


def _with_warnings(fit: KernelRidgeFit, messages: Sequence[str]) -> KernelRidgeFit:
    for message in messages:
        warn(message)
    return fit
