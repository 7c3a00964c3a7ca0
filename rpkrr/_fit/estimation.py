"""From an outcome and a model to working models with their penalties, by the cheapest route.

Responses share a working model where their weights and their penalties agree.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from rpkrr._fit import gaussian, irls, variances
from rpkrr._fit.absorption import main_pass
from rpkrr._fit.copies import with_distinct_sums
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn
from rpkrr._solve import penalties
from rpkrr._solve.least_squares import Penalties
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.asking import (
    Work,
    models_at_once,
    side_by_side,
)
from rpkrr._sweep.points import WorkingResiduals
from rpkrr._terms.base import Base
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

Value = TypeVar("Value")

#: Responses of a sparse y to a pass. Each holds some tens of numbers for every column of X.
SPARSE_RESPONSES = 1024
#: A separated fit whose deviance is below this has nothing left that it does not predict.
_NO_DEVIANCE = 0.1
#: Fewer events than this may lie beyond the other rows by chance.
_FEW_EVENTS = 10


def _of_one_response(smoothing: Smoothing, working: WorkingModel) -> Penalties:
    """Beside random effects, which only an additive model has. Its nulls' penalties are held."""
    if smoothing.held is not None:
        return smoothing.held
    start, distinct = working.penalties, working.distinct
    return penalties.reml(distinct.problem, 0, distinct.variance, "reml", start, bool(start))


def _with_penalties(working: WorkingModel, smoothing: Smoothing) -> Iterator[WorkingModel]:
    """A fit's only penalty is left open, since its `Ridge` chooses that for all the responses."""
    if working.random is not None and working.outcome.covariances is None:
        yield variances.settled(working, partial(_of_one_response, smoothing))
        return
    problem = working.problem
    if smoothing.held is not None:
        yield working.with_penalties(smoothing.held)
        return
    if len(problem.blocks) < (1 if smoothing.null else 2):
        yield working
        return
    limits = penalties.Undersmoothing.of(problem) if smoothing.null else None
    distinct, sharing = working.distinct, dict[tuple[float, ...], list[int]]()
    found = penalties.reml_of_each(distinct.problem, distinct.variance, smoothing.lam)
    for j, chosen in enumerate(found):
        if limits is None:
            yield working.select(np.array([j])).with_penalties(chosen)
        else:
            chosen = limits.lighter(chosen, rounded=True)
            sharing.setdefault(tuple(chosen[term] for term in problem.blocks), []).append(j)
    for chosen_values, places in sharing.items():
        chosen = dict(zip(problem.blocks, chosen_values, strict=True))
        yield working.select(np.array(places)).with_penalties(chosen)


def _start_is_the_fit(outcome: Outcome, model: Model) -> bool:
    """Then the responses have the same working weights, but for a factor each."""
    family, offset = outcome.family, outcome.offset
    constant = model.base.intercept and not (model.base.terms or model.terms)
    proportional = not offset or (family.offsets_scale_weights and offset.known is None)
    return constant and proportional and not family.distribution.shape


async def _about_constants(outcome: Outcome, model: Model, responses: Array) -> WorkingModel:
    at = await outcome.start(model.design, responses)
    # The weights' ratios are the same in every row, so the first row gives them.
    row = outcome.survey.pilot.without_y()[:1]
    eta = at.predictor(row, model.design.rows(row))[0]
    weights = outcome.family.working(eta, np.full(len(eta), 0.5)).weight
    at = replace(at, factors=weights / weights[0], shared=True)
    return WorkingModel.of(outcome, model, at, await main_pass(outcome.survey, at))


def _classifies(working: WorkingModel) -> bool:
    """Whether η is greater at every 1 in the pilot than at any 0."""
    at, pilot = working.residuals, working.survey.pilot
    assert isinstance(at, WorkingResiduals)
    y = pilot.responses(at.responses)
    if not (at.family.bounded and working.outcome.binary[at.responses[0]]):
        return False
    if min(y.sum(), len(y) - y.sum()) < _FEW_EVENTS:
        return False
    eta = at.with_offset(pilot, replace(working.pilot, design=at.design).times(at.about))
    return bool(eta[y == 1].min() > eta[y == 0].max())


def is_wholly_separated(working: WorkingModel) -> bool:
    """Whether the model leaves nothing to test against."""
    separated = working.diverged.size > 0
    return separated and (working.sums.deviance < _NO_DEVIANCE or _classifies(working))


def require_unseparated(working: WorkingModel) -> None:
    if is_wholly_separated(working):
        where = working.outcome.where(working.responses[0])
        raise DataValueError("y", f"separation: the model predicts {where} perfectly in every row")


def warn_if_unconverged(working: WorkingModel) -> None:
    at = working.residuals
    if not isinstance(at, WorkingResiduals) or at.shared:
        return
    where, levels = working.outcome.where(at.responses[0]), at.offset.levels
    if working.diverged.size or (levels is not None and not levels.live.all()):
        warn(
            f"separation: the model predicts {where} perfectly in some rows, such as a level with "
            "no events. Its coefficients are infinite there, and those rows carry no information"
        )
    elif _classifies(working):
        warn(
            f"separation: the model tells every 0 in {where} from every 1, so only the penalty "
            "keeps the fit finite"
        )
    elif not working.converged:
        warn(f"the fit of {where} did not converge; look for outliers, or try another family")


async def _of_one_in_family(
    outcome: Outcome,
    model: Model,
    response: int,
    smoothing: Smoothing,
    neighbour: WorkingModel | None,
) -> list[WorkingModel]:
    """None, if the response is refused."""
    near = neighbour if neighbour and neighbour.residuals.count == 1 else None
    with outcome.refusing(response):
        outcome.require_events(response)
        working = await irls.irls(outcome, model, response, smoothing, near)
        if smoothing.null:
            require_unseparated(working)
        if smoothing.held is None:
            working = await with_distinct_sums(working)
        return [working]
    return []


async def _sharing_weights(outcome: Outcome, model: Model, responses: Array) -> list[WorkingModel]:
    sharing: dict[float | None, list[int]] = {}
    for response in responses.tolist():
        with outcome.refusing(response):
            outcome.require_events(response)
            sharing.setdefault(outcome.dispersion(response), []).append(response)
    return [await _about_constants(outcome, model, np.array(own)) for own in sharing.values()]


def _is_iterated(outcome: Outcome, model: Model) -> bool:
    return not (outcome.family.linear or _start_is_the_fit(outcome, model))


def _batches(outcome: Outcome, model: Model, responses: Array) -> Iterator[tuple[Outcome, Array]]:
    """A sparse y is taken a thousand responses at a time, or fewer if they are made dense."""
    survey = outcome.survey
    if not survey.has_sparse_y:
        yield outcome, responses
        return
    plain = outcome.family.linear and not outcome.offset and not model.design.factors
    batches = survey.batches(responses)
    if plain or (not outcome.family.linear and _start_is_the_fit(outcome, model)):
        batches = np.array_split(responses, -(-len(responses) // SPARSE_RESPONSES))
    for batch in batches:
        yield replace(outcome, survey=survey.narrowed(batch)), batch


def model_near(
    neighbour: WorkingModel | None,
    base: Base,
    terms: Sequence[Term],
    beside: Sequence[Term],
) -> Model:
    """The model in the neighbour's design, if that holds all these terms."""
    if neighbour is not None and neighbour.model.holds([*terms, *beside]):
        return neighbour.model.with_terms(terms)
    return Model.of(base, terms, beside)


async def _of_batch(
    outcome: Outcome,
    model: Model,
    responses: Array,
    smoothing: Smoothing,
    neighbour: WorkingModel | None,
) -> Iterable[WorkingModel]:
    if not outcome.family.linear:
        if _start_is_the_fit(outcome, model):
            return await _sharing_weights(outcome, model, responses)
        (response,) = responses.tolist()
        return await _of_one_in_family(outcome, model, response, smoothing, neighbour)
    if neighbour is None or neighbour.model.design is not model.design:
        working = await gaussian.least_squares(outcome, model, responses)
    elif smoothing.held is not None:
        working = neighbour.part(model, smoothing.held)
    else:
        working = replace(neighbour.with_model(model), penalties={})
    has_penalties = model.penalised or working.random or smoothing.held is not None
    if not has_penalties:
        return [working]
    if smoothing.held is None:
        working = await with_distinct_sums(working)
    return _with_penalties(working, smoothing)


async def with_working_models(
    outcome: Outcome,
    model: Model,
    responses: Array,
    smoothing: Smoothing,
    neighbour: WorkingModel | None,
    then: Callable[[WorkingModel], Work[list[Value]]],
) -> list[Value]:
    """What `then` makes of each working model in turn, so that not all need be held.

    A `neighbour` is a working model of the same responses, which may spare sweeps. Responses that
    each need their own iteration take their steps side by side.
    """

    async def of_batch(own: Outcome, batch: Array) -> list[Value]:
        values = []
        for working in await _of_batch(own, model, batch, smoothing, neighbour):
            values += await then(working)
        return values

    if len(responses) == 1 and not outcome.survey.has_sparse_y:
        return await of_batch(outcome, responses)
    values = []
    for own, batch in _batches(outcome, model, responses):
        parts = list(batch[:, None]) if _is_iterated(own, model) else [batch]
        at_once = models_at_once(model.design)
        for some in await side_by_side(own.survey, partial(of_batch, own), parts, at_once):
            values += some
    return values


async def _alone(working: WorkingModel) -> list[WorkingModel]:
    return [working]


async def working_models(
    outcome: Outcome,
    model: Model,
    responses: Array,
    smoothing: Smoothing,
    neighbour: WorkingModel | None = None,
) -> list[WorkingModel]:
    return await with_working_models(outcome, model, responses, smoothing, neighbour, _alone)
