"""When a binomial fit is conditional on its absorbed levels' totals, and the sums for that."""

from dataclasses import replace
from functools import partial

import numpy as np

from rpkrr._families.links import LOGIT
from rpkrr._fit.outcome import Outcome
from rpkrr._runtime.types import Array
from rpkrr._sweep import conditional
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.conditional import ANGLES, Angles, Conditional, ConditionalLogit
from rpkrr._sweep.levels import SumsByLevel
from rpkrr._sweep.points import WorkingResiduals

#: So few fixed effects bias nothing that their rows could show.
FEW_LEVELS = 20
#: L levels in n trials bias a coefficient by about 0.4 L/√n standard errors, for each standard
#: deviation that its column gives to η. Beyond this L²/n, that is over half of one.
_BIASED = 2.0
#: Up to so many trials to a level, the first order leaves a bias of over 0.5% in strong effects.
_FEW_TRIALS = 12
_TINY = np.finfo(float).tiny ** 0.25


def trials(outcome: Outcome) -> float:
    """Sampling weights add none."""
    return outcome.survey.n * max(outcome.mean_weight / outcome.unit, 1.0)


def is_conditional(outcome: Outcome, at: WorkingResiduals) -> bool:
    factors = at.design.factors
    if not at.family.bounded or factors.random or factors.total <= FEW_LEVELS:
        return False
    return factors.total**2 > _BIASED * trials(outcome)


async def _exact(
    outcome: Outcome, at: WorkingResiduals, variances: Array, inflation: Array
) -> ConditionalLogit:
    t = conditional.angles(variances)
    angles = Angles(at.design.factors, t, np.cos(t), np.sin(t))
    want = SumsByLevel(at, partial(angles.logarithms, at.responses), 2 * ANGLES + 2, 1)
    sums = await sums_of(outcome.survey, want)
    characteristic = np.exp(sums[:, :ANGLES] + 1j * sums[:, ANGLES:-2])
    chances = characteristic / np.maximum(characteristic.real.sum(axis=1, keepdims=True), _TINY)
    return ConditionalLogit(angles, chances, inflation, sums[:, -2] / (sums[:, -1] + _TINY))


async def given_totals(outcome: Outcome, at: WorkingResiduals) -> WorkingResiduals:
    """The same point, under the conditional likelihood if its levels have few rows."""
    if not is_conditional(outcome, at):
        return at
    factors, levels = at.design.factors, at.offset.levels
    assert levels is not None
    want = SumsByLevel(at, partial(conditional.link_moments, at.family), 3, len(factors.counts))
    weights, squares, bends = (await sums_of(outcome.survey, want)).T + _TINY
    is_binary = bool(outcome.binary[at.responses[0]])
    dispersion = outcome.dispersion(at.responses[0]) or at.dispersion
    # Beside an effect that fits its level, no row has more than half of the weight.
    leverage = np.minimum(dispersion * squares / weights**2, 0.5) * levels.live
    are_trials = is_binary and outcome.whole_weights and outcome.unit == 1
    are_trials |= is_binary and "weights" not in outcome.survey.ranges
    exactly, first = None, factors.slices[0]
    if are_trials and at.family.link is LOGIT and trials(outcome) <= _FEW_TRIALS * first.stop:
        exactly = await _exact(outcome, at, weights[first], 1 / (1 - leverage[first]))
        leverage[first] = 0.0
    variances = dispersion * (leverage > 0) / weights / (1 - leverage)
    odds = leverage / (1 - leverage)
    return replace(at, posterior=Conditional(factors, variances, bends / weights, odds, exactly))
