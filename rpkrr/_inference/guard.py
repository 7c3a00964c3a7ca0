"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The normal law takes an event in a sparse corner, or three events close together, for a
one-in-a-billion signal. The guard looks along the direction in which a candidate found its
signal. There the statistic is a weighted sum of the residuals, whose tail it finds under the noise
that the data show. The statistic's excess is shrunk by the ratio of the two tails' exponents.
docs/derivations/guard.md derives it, and says what each constant is for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import loops
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.jumps import Jumps
from rpkrr._inference.search import Search
from rpkrr._model.regression import Regression
from rpkrr._model.spectrum import Scores
from rpkrr._passes.influence import Influence, influence
from rpkrr._runtime.types import Array

# studies/calibration.py checks the first three.
#: The log p-value of the search below which the guard acts. The normal law's tail and the true
#: one cross near here: at 0.1 rare events are rejected too often, and at 0.3 too seldom.
GUARDED = math.log(0.2)
#: A departure from normal noise counts once it is this many of a normal sample's standard errors.
SIGNIFICANT = 3.0
#: The guard acts when a score's skewness and kurtosis may sum to this.
MATERIAL = 0.15
#: Leverage is estimated from this many random directions, with an error of 50%. It only guides a
#: sample, whose weights make up for the error.
_PROBES = 8
_PROBE_KEY = (0x452821E638D01377, 0xBE5466CF34E90C6C)
#: Directions times rows that are weighed at once: half a megabyte, which stays in the cache.
_BATCH = 2**16


@dataclass(frozen=True)
class Case:
    """A law, and the responses whose candidates it judges."""

    law: JointLaw
    responses: Array


@dataclass(frozen=True)
class Misfit:
    """A good fit's weighted `residuals` at the pilot rows, and their `mean_square` in all rows."""

    residuals: Array
    mean_square: Array


def _shares_in_z(design: Array, scores: Scores, block: slice) -> Array:
    """Each row's coefficients in a block of z, which involves only some of X's columns."""
    used = scores.to_z[:, block].any(axis=1)
    return design[:, used] @ scores.to_z[used, block]


def _largest_leverage(regression: Regression) -> float:
    survey, scores = regression.survey, regression.scores
    if len(survey.pilot) < survey.n:
        # Where a column's range reaches a tenth beyond its bulk, the pilot lacks the farthest rows.
        low, high = np.quantile(survey.pilot.x, [0.001, 0.999], axis=0)
        if (np.ptp(survey.ranges["x"], axis=0) > 1.1 * (high - low)).any():
            return 1.0
    shares = (_shares_in_z(regression.pilot.design, scores, block) for block in scores.blocks)
    return max(float(np.einsum("ij,ij->i", one, one).max()) for one in shares)


def _doubted(regression: Regression, misfit: Misfit, responses: Array) -> Array:
    """Those of the responses whose noise is far enough from normal to matter."""
    residuals = misfit.residuals[:, responses]
    count, tiny = len(residuals), np.finfo(float).tiny
    # The share of the variance that lies in rows which the pilot missed, as it may rare events.
    seen = np.einsum("ij,ij->j", residuals, residuals) / count
    missed = 1 - seen / np.maximum(misfit.mean_square[responses], tiny)
    missed *= (missed > SIGNIFICANT * math.sqrt(2 / count)) & (count < regression.survey.n)

    centred = residuals - residuals.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), tiny)
    squares = centred * centred
    variance = np.maximum(squares.mean(axis=0), 1e-100)
    skew = np.abs(np.einsum("ij,ij->j", squares, centred)) / count / variance**1.5
    kurtosis = np.einsum("ij,ij->j", squares, squares) / count / variance**2 - 3
    # Fewer than one row in `count` holds the missed share, which implies this much kurtosis.
    kurtosis = np.maximum(kurtosis, count * missed**2)

    doubtful = skew > SIGNIFICANT * math.sqrt(6 / count)
    doubtful |= kurtosis > SIGNIFICANT * math.sqrt(24 / count)
    if doubtful.any():
        leverage = _largest_leverage(regression)
        doubtful &= skew * math.sqrt(leverage) + kurtosis * leverage > MATERIAL
    return responses[doubtful]


def _influence(regression: Regression, responses: Array, deviations: Array) -> Influence:
    scores = regression.scores
    directions = loops.draw(_PROBE_KEY, np.arange(len(scores.z), dtype=np.int64), _PROBES)
    total = np.sum(directions * (scores.covariance @ directions))
    probes = scores.to_z @ directions / math.sqrt(total)
    residuals, n = regression.residuals.select(responses), regression.survey.n
    return influence(regression.rows, n, regression.design, residuals, deviations, probes)


def exponent_ratios(
    rows: Array, multiplicity: Array, covariance: Array, weights: Array, z: Array, noise: Jumps
) -> Array:
    """For each column of z, how surprising it is under its `noise`, beside under normal noise.

    The statistic Σ weights · z² is g·z for g = weights · z. With g held fixed, that is a sum of
    the residuals times `rows` @ g, whose variance is gᵀ covariance g.
    """
    gradients = weights[:, None] * z
    spread = np.sqrt(np.einsum("ij,ij->j", gradients, covariance @ gradients))
    levels = np.einsum("ij,ij->j", gradients, z) / spread
    exponents, step = np.empty_like(levels), max(_BATCH // len(rows), 1)
    for start in range(0, len(levels), step):
        some = slice(start, start + step)
        coefficients = (gradients[:, some] / spread[some]).T @ rows.T
        shares = multiplicity * coefficients**2
        by_row = Jumps(coefficients, shares / shares.sum(axis=1, keepdims=True)).pooled()
        exponents[some] = by_row.times(noise[some].compact()).pooled().exponent(levels[some])
    return exponents / (levels**2 / 2)


def guarded(
    regression: Regression,
    search: Search,
    cases: Sequence[Case],
    deviations: Array,
    log_pvalues: Array,
    misfit: Misfit,
) -> Array:
    """The candidates' log p-values, a row for each response, raised as its noise requires.

    `deviations` are the noise's standard deviations, as the laws take them.
    """
    scores = regression.scores
    responses = _doubted(regression, misfit, np.flatnonzero(log_pvalues.min(axis=1) < GUARDED))
    if not len(responses):
        return log_pvalues
    priors = np.array([one.prior for one in cases[0].law.candidates])
    crossings = search.inverse(GUARDED) + np.log(priors)
    responses = responses[(log_pvalues[responses] < crossings).any(axis=1)]
    if not len(responses):
        return log_pvalues

    found = _influence(regression, responses, deviations[responses])
    sample, outliers, flat = found.sample, found.outliers, (len(responses), -1)
    total = regression.null.rss[responses] / deviations[responses] ** 2
    noise = Jumps(outliers.sizes.reshape(flat), outliers.squares.reshape(flat) / total[:, None])
    rows = {block.start: _shares_in_z(sample.design, scores, block) for block in scores.blocks}

    raised = log_pvalues.copy()
    for case in cases:
        judged = np.intersect1d(case.responses, responses)
        if not len(judged):
            continue
        z = scores.z[:, judged] / deviations[judged]
        values, pivots = case.law.coefficients @ z**2, case.law.quantiles(crossings)
        beyond = values > pivots[:, None]
        for j, one in enumerate(case.law.candidates):
            regression.workers.check()
            block, which = one.block, beyond[j]
            ratios = exponent_ratios(
                rows[block.start],
                sample.multiplicity,
                scores.covariance[block, block],
                one.d**2,
                z[block][:, which],
                noise[np.searchsorted(responses, judged[which])],
            )
            values[j, which] = pivots[j] + (values[j, which] - pivots[j]) * ratios
        raised[judged] = np.maximum(raised[judged], case.law.log_tails(values).T)
    return raised
