"""The steps that the tests and `kernel_ridge` share, once they have a model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from rpkrr._inference import diagnostics
from rpkrr._inference.diagnostics import Fault
from rpkrr._inference.error_models import analyse
from rpkrr._inference.error_models.cluster import warn_of_lone_clusters
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Question
from rpkrr._inference.resolution import resolution
from rpkrr._model import choice
from rpkrr._model.builders import Smoother, kernel_model
from rpkrr._model.families import Family
from rpkrr._model.hypotheses import Hypothesis
from rpkrr._model.likelihood import Likelihood, Unfit
from rpkrr._model.regression import Problem, Regression
from rpkrr._model.ridge import require_in_scale
from rpkrr._model.terms import Model
from rpkrr._passes.survey import Survey
from rpkrr._results.assembly import FitPiece, assemble_fit, explained_share, fit_piece
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.pieces import Piece
from rpkrr._results.verdicts import evidence_piece
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn

#: Residuals within this many roundings of y's size are no noise at all.
_ROUNDINGS = 8
#: The share of a test's level that is kept for finer sketches, by Bonferroni's inequality. Each
#: one takes half of what is left.
REFINEMENT_SHARE = 0.01
#: Responses of a sparse y to a pass. Each holds some tens of numbers for every column of X.
SPARSE_RESPONSES = 1024


class FitUse(Enum):
    """Whether a test's fit is kept, or made only to check the noise and the sketch, or not made."""

    KEEP = auto()
    CHECK = auto()
    SKIP = auto()


def fit_use(survey: Survey, family: Family) -> FitUse:
    """A sparse y has too many responses to keep a curve for each, or to iterate a family's fit."""
    if not survey.has_sparse_y:
        return FitUse.KEEP
    return FitUse.CHECK if family.gaussian else FitUse.SKIP


@dataclass(frozen=True)
class Task:
    """What a call asks: the fit's λ or its rule, and for a test, its `question` of a regression."""

    likelihood: Likelihood
    noise: Noise
    lam: float | str = "reml"
    question: Callable[[Regression], Question] | None = None
    shown: int | None = None
    scale_free: bool = True
    fit: FitUse = FitUse.KEEP


@dataclass(frozen=True)
class Answer:
    """Pieces of the result, each for some responses. Where fits overlap, the last one holds.

    `explained` has each fitted response's share of variance, whether or not its fit is kept.
    `wanting` lists the responses that a finer sketch would serve better.
    """

    tests: list[Piece] = field(default_factory=list)
    fits: list[FitPiece] = field(default_factory=list)
    unfit: list[Unfit] = field(default_factory=list)
    faults: dict[int, list[Fault]] = field(default_factory=dict)
    explained: dict[int, float] = field(default_factory=dict)
    wanting: list[int] = field(default_factory=list)

    def extend(self, other: "Answer") -> None:
        self.tests.extend(other.tests)
        self.fits.extend(other.fits)
        self.unfit.extend(other.unfit)
        self.faults.update(other.faults)
        self.explained.update(other.explained)
        self.wanting.extend(other.wanting)

    def paid(self, share: float) -> "Answer":
        """The same answer, from tests that were allowed only this share of the level."""
        return replace(self, tests=[piece.paid(math.log(share)) for piece in self.tests])


def require_testable(regression: Regression) -> None:
    """Refuse an x that leaves nothing to test."""
    if choice.determined_by_given(regression):
        raise DataValueError(
            "x",
            "given determines x: x is a smooth function of those columns, so nothing is left to "
            "tell an effect of x from theirs",
        )
    if not regression.spectra[0].rank:
        raise DataValueError(
            "x",
            "nothing is left to test: the null model and covariates already fit every function "
            "of x in the sketch (x has too few distinct values, or sketch_size is too small)",
        )


def noiseless(regression: Regression) -> list[Unfit]:
    """The responses that leave no noise to judge a departure by."""
    bounds, null = regression.survey.ranges["y"][:, regression.responses], regression.null
    size = np.abs(bounds).max(axis=0) if regression.residuals.family.gaussian else 1.0
    exact = np.sqrt(null.rss / null.weight) <= _ROUNDINGS * np.finfo(float).eps * size
    found = []
    for j in np.flatnonzero(exact) if regression.variance is None else ():
        response = int(regression.responses[j])
        state = "is constant" if not np.ptp(bounds[:, j]) else "fits the null"
        message = (
            f"{regression.rows.encodings['y'].where(response)} {state} exactly, so there is no "
            "noise to judge a departure by; give noise_var if it is known"
        )
        found.append(Unfit(response, DataValueError("y", message)))
    return found


def analysed(
    regression: Regression, noise: Noise, question: Question | None, fit: FitRequest
) -> Analysis:
    """A family may know the variance, though the caller did not give it."""
    if not isinstance(fit.lam, str):
        require_in_scale(regression.spectra[fit.term], fit.lam)
    if noise.errors == "iid":
        noise = Noise("iid", regression.variance)
    return analyse(regression, noise, question, fit)


def _confirmed(regression: Regression, faults: dict[Fault, Array]) -> dict[Fault, Array]:
    """The faults that remain beside the likeliest component, which the joint kernel may miss."""
    doubted = np.flatnonzero(np.any(list(faults.values()), axis=0))
    if not len(doubted):
        return faults
    confirmed = {fault: found.copy() for fault, found in faults.items()}
    terms = choice.likeliest(regression.select(doubted), choice.live_terms(regression))
    for term in set(terms.tolist()):
        places = doubted[terms == term]
        part = regression.select(places)
        ridge = FitRequest(term).ridge(part)
        residuals, resolved = part.pilot.less(ridge.on_data), np.zeros(len(places), bool)
        for fault, found in diagnostics.noise_faults(part, ridge, residuals, resolved).items():
            confirmed[fault][places] &= found
    return confirmed


def _fit(
    task: Task, null: Regression, regression: Regression, shown: int, analysis: Analysis
) -> Answer:
    """Keep a fit, and look for faults in its residuals."""
    noise, responses = task.noise, regression.responses
    # A given λ may leave signal in the residuals, which would pass for a fault.
    ridge = analysis.ridge if isinstance(task.lam, str) else FitRequest(shown).ridge(regression)
    residuals = regression.pilot.less(ridge.on_data)
    detail = resolution(regression, shown, ridge, residuals, noise.errors in ("iid", "robust"))

    if noise.errors == "cluster" and task.question is None:
        warn_of_lone_clusters(regression, analysis)

    faults = {}
    if noise.errors == "iid":
        faults = diagnostics.noise_faults(regression, ridge, residuals, detail.wanting)
        if not all(term.whole for term in regression.tested):
            faults = _confirmed(regression, faults)
    # Serial correlation can pass for detail, and missed detail for any other fault of the noise.
    serial = faults.pop(Fault.SERIAL, np.zeros(len(responses), bool))
    limited = detail.limited & ~serial
    found: dict[int, list[Fault]] = {response: [] for response in responses.tolist()}
    for fault, marks in (faults | {Fault.SERIAL: serial, Fault.SKETCH: limited}).items():
        for j in marks.nonzero()[0]:
            if fault is Fault.SKETCH or not limited[j]:
                found[responses[j]].append(fault)
    fits = []
    if task.fit is FitUse.KEEP:
        left = (
            residuals if ridge is analysis.ridge else regression.pilot.less(analysis.ridge.on_data)
        )
        fits.append(fit_piece(regression, shown, analysis, null, left))
    return Answer(
        fits=fits,
        faults=found,
        explained=dict(
            zip(found, explained_share(regression.null, analysis.ridge).tolist(), strict=True)
        ),
        wanting=responses[detail.wanting & ~serial].tolist(),
    )


def _test_and_fit(task: Task, null: Regression, shown: int) -> Answer:
    found, likelihood = Answer(), task.likelihood
    question = None if task.question is None else task.question(null)
    if question is not None or likelihood.fits_as_it_tests:
        analysis = analysed(null, task.noise, question, FitRequest(shown, task.lam))
        if question is not None:
            found.tests.append(evidence_piece(null, analysis.evidence))
        if task.fit is FitUse.SKIP:
            return found
        if likelihood.fits_as_it_tests:
            found.extend(_fit(task, null, null, shown, analysis))
            return found
    for regression in likelihood.fitted_regressions(null, shown, task.lam):
        analysis = analysed(regression, task.noise, None, FitRequest(0, task.lam))
        found.extend(_fit(task, null, regression, 0, analysis))
    return found


def _null_regressions(task: Task, model: Model, responses: Array) -> Iterator[Regression | Unfit]:
    """A sparse y is taken a few thousand responses at a time, or fewer if they are made dense."""
    likelihood, survey = task.likelihood, task.likelihood.survey
    if not survey.has_sparse_y:
        yield from likelihood.null_regressions(Problem(survey, model), responses, task.scale_free)
        return
    batches = survey.batches(responses)
    if likelihood.keeps_zeros(model):
        batches = np.array_split(responses, -(-len(responses) // SPARSE_RESPONSES))
    for batch in batches:
        problem = Problem(survey.narrowed(batch), model)
        yield from likelihood.null_regressions(problem, batch, task.scale_free)


def _batches(task: Task, places: Array) -> list[Array]:
    """The responses to analyse together. Only the plain test needs no residuals of them all."""
    if task.fit is FitUse.SKIP and task.noise.errors == "iid":
        return [places]
    return task.likelihood.survey.batches(places)


def answer(task: Task, model: Model, responses: Array | None = None) -> Answer:
    """Fit the null model, test against it if asked, and fit the curve. By default, for all of y."""
    survey, found = task.likelihood.survey, Answer()
    if responses is None:
        responses = np.arange(len(survey.rows.encodings["y"].codes))
    for null in _null_regressions(task, model, responses):
        if isinstance(null, Unfit):
            found.unfit.append(null)
            continue
        unfit = []
        if task.question is not None:
            require_testable(null)
            unfit = noiseless(null)
            found.unfit.extend(unfit)
        usable = np.ones(len(null.responses), bool)
        usable[null.responses.searchsorted([one.response for one in unfit])] = False
        shown = choice.shown_terms(null) if task.shown is None else np.full(len(usable), task.shown)
        for term in sorted(set(shown[usable].tolist())):
            for places in _batches(task, np.flatnonzero(usable & (shown == term))):
                found.extend(_test_and_fit(task, null.select(places), term))
        del null  # Or it would be held while the next one is made.
    return found


def refined_answer(
    task: Task, null: Hypothesis, smoother: Smoother, refine: bool, model: Model | None = None
) -> Answer:
    """`answer`, again on finer sketches for any response that wants one, if it may `refine`.

    `model` is the smoother's own, if that is at hand.
    """
    survey = task.likelihood.survey
    model = model or kernel_model(survey, null, smoother)
    found = answer(task, model)
    finer = smoother.finer(model, survey) if refine and smoother.size is None else None
    if finer is None:
        return found
    found, share = found.paid(1 - REFINEMENT_SHARE), REFINEMENT_SHARE
    while finer is not None and found.wanting:
        model, share = kernel_model(survey, null, finer), share / 2
        again = answer(task, model, np.array(sorted(found.wanting))).paid(share)
        found = replace(found, wanting=[])
        found.extend(replace(again, unfit=[]))
        finer = finer.finer(model, survey)
    return found


def conclude(task: Task, found: Answer) -> KernelRidgeFit | None:
    """Refuse a y that gave nothing, give one warning for each kind of fault, and join the fits."""
    survey = task.likelihood.survey
    names = survey.rows.encodings["y"].labels
    unfit = sorted(found.unfit, key=lambda one: one.response)
    if not found.fits and not found.tests:
        raise unfit[0].error
    if unfit:
        which = listed([names[one.response] for one in unfit])
        warn(f"the results for {which} are NaN: {unfit[0].error}")
    for fault in Fault:
        if showing := [names[j] for j, faults in sorted(found.faults.items()) if fault in faults]:
            warn(fault.value.format(listed(showing)))
    if task.fit is not FitUse.KEEP:
        return None
    return assemble_fit(survey, found.fits, task.noise.errors, task.likelihood.family.name)
