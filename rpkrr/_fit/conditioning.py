"""When a binomial fit is conditional on its absorbed levels' totals, and the sums for that."""

from dataclasses import replace
from functools import partial

import numpy as np

from rpkrr._families.links import LOGIT
from rpkrr._fit.outcome import Outcome
from rpkrr._runtime.types import Array
from rpkrr._sweep import conditional
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.conditional import ANGLES, Angles, Conditional, ConditionalLogit, LinkMoments
from rpkrr._sweep.levels import SumsByLevel
from rpkrr._sweep.points import WorkingResiduals

#: So few fixed effects bias nothing that their rows could show.
FEW_LEVELS = 20
#: L levels in n trials bias a coefficient by about 0.4 L/√n standard errors, for each standard
#: deviation that its column gives to η. Beyond this L²/n that is over one. With fewer trials to a
#: level than the second figure, it is also over 5% of the coefficient.
_BIASED, _SOME_TRIALS = 8.0, 20
#: Up to so many trials to a level, the first order leaves a bias of over 0.5% in strong effects.
_FEW_TRIALS = 12
_TINY = np.finfo(float).tiny ** 0.25


def _are_many(levels: int, trials: float) -> bool:
    return levels > FEW_LEVELS and (levels**2 > _BIASED * trials or trials < _SOME_TRIALS * levels)


async def _exact(
    outcome: Outcome, at: WorkingResiduals, are_trials: bool, variances: Array, inflation: Array
) -> ConditionalLogit:
    t = conditional.angles(variances)
    angles = Angles(at.design.factors, t, np.cos(t), np.sin(t))
    logarithms = partial(angles.logarithms, at.responses, are_trials)
    sums = await sums_of(outcome.survey, SumsByLevel(at, logarithms, 2 * ANGLES + 2, 1))
    characteristic = np.exp(sums[:, :ANGLES] + 1j * sums[:, ANGLES:-2])
    chances = characteristic / np.maximum(characteristic.real.sum(axis=1, keepdims=True), _TINY)
    return ConditionalLogit(angles, chances, inflation, sums[:, -2] / (sums[:, -1] + _TINY))


async def given_totals(outcome: Outcome, at: WorkingResiduals) -> WorkingResiduals:
    """The same point, under the conditional likelihood if its levels have few trials.

    A 0/1 row is one trial if the weights are sampling weights, or are those of whole levels.
    """
    factors, levels, n = at.design.factors, at.offset.levels, outcome.survey.n
    if not at.family.bounded or factors.random or levels is None or not _are_many(factors.total, n):
        return at
    of_rows = partial(LinkMoments.of_rows, at.family)
    want = SumsByLevel(at, of_rows, len(LinkMoments._fields), len(factors.counts))
    sums, first = LinkMoments(*(await sums_of(outcome.survey, want)).T + _TINY), factors.slices[0]
    is_binary = bool(outcome.binary[at.responses[0]])
    by_level = np.allclose((sums.rows * sums.w_squared / sums.w**2)[first], 1.0)
    are_trials = not is_binary or (outcome.whole_weights and outcome.unit == 1 and not by_level)
    trials = n * max(outcome.mean_weight, 1.0) if are_trials else n
    if not _are_many(factors.total, trials):
        return at
    if are_trials:
        dispersion = outcome.dispersion(at.responses[0]) or at.dispersion
        noise, squares = dispersion * sums.wd, dispersion * sums.wd_times_d
    else:
        noise, squares = sums.wd_times_w, sums.wd_squared
    # Beside an effect that fits its level, no row has more than half of the weight.
    leverage, exactly = np.minimum(squares / sums.wd**2, 0.5) * levels.live, None
    has_totals = is_binary and at.family.link is LOGIT and (are_trials or by_level)
    if has_totals and trials <= _FEW_TRIALS * first.stop:
        of_totals = (sums.wd**2 / noise)[first]
        exactly = await _exact(outcome, at, are_trials, of_totals, 1 / (1 - leverage[first]))
        leverage[first] = 0.0
    variances = noise / sums.wd**2 * (leverage > 0) / (1 - leverage)
    bends, odds = sums.wd_times_bend / sums.wd, leverage / (1 - leverage)
    return replace(at, posterior=Conditional(factors, variances, bends, odds, exactly))
