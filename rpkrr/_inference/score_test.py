"""The one test: of some terms, against a fitted null model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from operator import attrgetter, methodcaller

import numpy as np
import scipy.special

from rpkrr._fit import adequacy, nulls
from rpkrr._fit.working_model import Regression
from rpkrr._inference import diagnostics
from rpkrr._inference.alternative import Alternative, nothing_left
from rpkrr._inference.diagnostics import Fault
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models import ErrorModel
from rpkrr._inference.error_models.shared_sample import SharedSample
from rpkrr._inference.evidence import Evidence, LimitLaw, Trial
from rpkrr._inference.many_levels import LevelScores
from rpkrr._laws.candidates import Choice
from rpkrr._runtime.errors import UninformativeError
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Term

#: Residuals whose squares are this share of the penalty are no noise, but what it shrank away.
_BESIDE_THE_PENALTY = 1e-3
#: The share of a test's level that is kept for finer terms, by Bonferroni's inequality. Each one
#: takes half of what is left.
REFINEMENT_SHARE = 0.01
#: A log p-value below this survives any adjustment for a table's other tests.
_DECISIVE = math.log(1e-6)


@dataclass(frozen=True)
class TestOptions:
    """How to test: the `candidates`, which by default are a scan, and whether they are `projected`.

    Without a `limit_law` the p-value is the finite-sample one. The null is that the distance is
    at most the `tolerance`. Faults of the noise are sought if it is `diagnosed`, and the
    distance is found if it is `measured`. No more evidence is sought once a log p-value is below
    `enough`, so such a one is an upper bound. Nor is decisive evidence refined beyond the
    `fitted_size` of the term in a model's fit. That model's tests may share a `sample` of the rows.
    """

    errors: ErrorModel
    candidates: Callable[[Alternative], Choice] | None = None
    projected: bool = False
    limit_law: LimitLaw | None = None
    tolerance: float = 0.0
    diagnosed: bool = True
    measured: bool = True
    enough: float = -math.inf
    fitted_size: float = math.inf
    sample: SharedSample | None = None


@dataclass(frozen=True)
class TestResults:
    """Where `evidence` overlaps, the last holds. `faults` are those of each response's noise."""

    evidence: list[Evidence] = field(default_factory=list)
    faults: dict[int, list[Fault]] = field(default_factory=dict)

    def extend(self, other: "TestResults") -> None:
        self.evidence.extend(other.evidence)
        self.faults.update(other.faults)


def with_noise(null: Regression) -> Regression | None:
    """That of the responses which leave noise to judge a departure by. The others are refused."""
    outcome, fit = null.working.outcome, null.fit
    bounds = null.survey.ranges["y"][:, null.responses]
    exact = np.sqrt(fit.rss / fit.weight) <= outcome.rounding[null.responses]
    if null.model.penalised:
        exact |= null.working.sums.plus(-fit.coef).squares < _BESIDE_THE_PENALTY * fit.rss
    if null.working.variance is not None or not exact.any():
        return null
    for j in np.flatnonzero(exact):
        response, state = (
            int(null.responses[j]),
            "fits the null" if np.ptp(bounds[:, j]) else "is constant",
        )
        with outcome.refusing(response):
            raise UninformativeError(
                "y",
                f"{outcome.where(response)} {state} exactly, so there is no noise to judge a "
                "departure by; give noise_var if it is known",
            )
    return None if exact.all() else null.select(np.flatnonzero(~exact))


async def _stages(
    null: Regression, tested: Sequence[Term], options: TestOptions, share: float, seen: float
) -> TestResults:
    """The test at this `share` of the level; then finer ones, where the residuals call for them.

    A finer one follows a test that has `seen` statistics of so many degrees of freedom.
    """
    first, errors, refined = tested[0], options.errors, seen > 0
    alternative = Alternative.of(null, tested, options.projected, options.measured, seen)
    choice = options.candidates and options.candidates(alternative)
    enough = options.enough + math.log(share)
    sample = None if options.sample is None else options.sample.serving(null)
    evidence = await errors.test(Trial(alternative, choice, options.limit_law, enough, sample))
    evidence = list(map(methodcaller("paid", share), evidence))
    largest = np.concatenate(list(map(attrgetter("log_pvalue"), evidence))).max()
    faults: dict[int, list[Fault]] = {}
    coarse = []
    if largest < options.enough:
        return TestResults(evidence, faults)

    looked_at = np.arange(len(null.responses))
    for batch in null.survey.batches(looked_at) if options.diagnosed or first.may_grow else ():
        some, smooth = null, alternative.smooth
        if len(batch) < len(looked_at):
            some, smooth = some.select(batch), smooth.select(batch)
        residuals = some.residuals.less(smooth.coef)
        at_pilot = some.pilot.read(residuals)
        whitened = at_pilot[0], errors.whitened(some.survey.pilot, at_pilot[1])
        missed = await adequacy.lack_of_fit([first], some, residuals, smooth.rss, False, whitened)
        shares = missed.worst(len(batch))
        if options.diagnosed:
            faults |= diagnostics.faults(
                some, smooth, at_pilot, shares, refined, errors.independent
            )
        coarse += batch[shares > 0].tolist()
    results = TestResults(evidence, faults)

    if largest < _DECISIVE and first.sketch_size >= options.fitted_size:
        return results
    if coarse and first.finer is not None:
        finer, working = [first.finer, *tested[1:]], null.working.select(np.array(coarse))
        for again in await nulls.refitted(working, null.model.terms, finer, working.penalties):
            left = (share if refined else REFINEMENT_SHARE) / 2
            results.extend(await _stages(again, finer, options, left, alternative.tested.reach()))
    return results


async def _of_levels(null: Regression, factor: Term, options: TestOptions) -> TestResults:
    null.require_dof()
    results = TestResults()
    for batch in null.survey.batches(np.arange(len(null.responses))):
        some = null.select(batch)
        scores = await LevelScores.of(some, factor)
        if scores.rank < 1:
            raise nothing_left(factor)
        results.evidence.append(scores.evidence(options.errors))
        if options.diagnosed:
            found = some, scores.smooth, scores.at_pilot(), np.zeros(len(batch))
            results.faults.update(diagnostics.faults(*found, refined=False, independent=True))
    return results


def _with_distance(null: Regression, finest: Array, tolerance: float, found: Evidence) -> Evidence:
    """Evidence of any departure is needed first, so a tolerance can only raise a p-value."""
    least, log_pvalue = Distance(*found.distance).least, found.log_pvalue
    distance = replace(
        Distance(*finest[:, found.responses]),
        least=least,
        zscore=-scipy.special.ndtri_exp(np.minimum(log_pvalue, -1.0)),
    )
    if tolerance:
        log_pvalue = np.maximum(log_pvalue, distance.log_pvalue(tolerance))
    # REML's smooth supposes independent noise, and may miss what a sandwich finds.
    places = null.responses.searchsorted(found.responses)
    total = null.fit.rss[places] / null.fit.weight / null.residuals.weight_factors[places]
    share = np.minimum(least**2 / np.maximum(total, np.finfo(float).tiny), 1.0)
    explained = np.where(found.explained > share / 2, found.explained, share)
    return replace(found, log_pvalue=log_pvalue, distance=distance.table, explained=explained)


async def score_test(null: Regression, tested: Sequence[Term], options: TestOptions) -> TestResults:
    """Test each response of the null's regression. Each must be `with_noise`.

    Its design holds the `tested` terms. The first is refined if it can be, and the least p-value
    holds. The distance is the finest term's.
    """
    count, winners = len(null.survey.responses), []
    least, distances = np.full(count, np.inf), np.zeros((len(fields(Distance)), count))
    share = 1 - REFINEMENT_SHARE if tested[0].may_grow else 1.0
    if tested[0].eliminated:
        stages = await _of_levels(null, tested[0], options)
    else:
        stages = await _stages(null, tested, options, share, seen=0.0)
    for one in stages.evidence:
        distances[:, one.responses] = one.distance if options.measured else np.nan
        better = one.log_pvalue < least[one.responses]
        least[one.responses[better]] = one.log_pvalue[better]
        if better.any():
            winners.append(one if better.all() else one.select(better))
    if options.measured:
        winners = list(map(partial(_with_distance, null, distances, options.tolerance), winners))
    return TestResults(winners, stages.faults)
