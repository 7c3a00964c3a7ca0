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
from functools import cache, partial

import numpy as np

from rpkrr._ext import loops
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.jumps import Jumps
from rpkrr._inference.search import Search
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import Residuals, WorkingResiduals
from rpkrr._model.spectrum import Scores
from rpkrr._passes.influence import Influence, NoiseScales, Outliers, RowSample, influence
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
#: Responses times rows that are weighed at once: 4 MB.
_BATCH = 2**19
#: A row whose weight has a smaller root carries nothing, and its reciprocal must not overflow.
_LEAST_ROOT = 1e-50


@dataclass(frozen=True)
class Case:
    """A law, and the responses whose candidates it judges."""

    law: JointLaw
    responses: Array


@dataclass(frozen=True)
class Misfit:
    """A good fit adds X @ `coef` to the null's, and leaves residuals of this `mean_square`."""

    coef: Array
    mean_square: Array


def _shares_in_z(design: Array, scores: Scores, block: slice) -> Array:
    """Each row's coefficients in a block of z, which involves only some of X's columns."""
    used = scores.to_z[:, block].any(axis=1)
    return design[:, used] @ scores.to_z[used, block]


def _largest_leverage(regression: Regression, design: Array) -> float:
    """`design` is the weighted X at the pilot rows."""
    survey, scores = regression.survey, regression.scores
    if len(survey.pilot) < survey.n:
        # Where a column's range reaches a tenth beyond its bulk, the pilot lacks the farthest rows.
        low, high = np.quantile(survey.pilot.x, [0.001, 0.999], axis=0)
        if (np.ptp(survey.ranges["x"], axis=0) > 1.1 * (high - low)).any():
            return 1.0
    shares = (_shares_in_z(design, scores, block) for block in scores.blocks)
    return max(float(np.einsum("ij,ij->i", one, one).max()) for one in shares)


def _shape(regression: Regression, misfit: Misfit, responses: Array) -> tuple[Array, Array]:
    """The residuals' absolute skewness and excess kurtosis, or zeros if neither is significant."""
    residuals = regression.select(responses).pilot.less(misfit.coef[:, responses])
    n = regression.survey.n
    count, tiny = len(residuals), np.finfo(float).tiny
    # The share of the variance that lies in rows which the pilot missed, as it may rare events.
    seen = np.einsum("ij,ij->j", residuals, residuals) / count
    missed = 1 - seen / np.maximum(misfit.mean_square[responses], tiny)
    missed *= (missed > SIGNIFICANT * math.sqrt(2 / count)) & (count < n)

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
    return skew * doubtful, kurtosis * doubtful


def _doubted(
    regression: Regression, scales: NoiseScales, misfit: Misfit, responses: Array
) -> Array:
    """Those of the responses whose noise is far enough from normal to matter."""
    pilot = regression.select(responses[:1]).pilot  # All the responses have the same weights.
    mean_reciprocal_weight = np.mean(np.maximum(pilot.root, _LEAST_ROOT) ** -2.0)
    skew = scales.grains[responses] * math.sqrt(mean_reciprocal_weight)
    kurtosis = np.zeros(len(responses))
    leverage = cache(partial(_largest_leverage, regression, pilot.design))

    # Where the family's own skewness is reason enough, the residuals need not be looked at.
    open_cases = skew * math.sqrt(leverage()) <= MATERIAL if skew.any() else skew == 0
    for places in regression.survey.batches(np.flatnonzero(open_cases)) if open_cases.any() else ():
        shown, kurtosis[places] = _shape(regression, misfit, responses[places])
        skew[places] = np.maximum(skew[places], shown)
    if not (skew.any() or kurtosis.any()):
        return responses[:0]
    return responses[skew * math.sqrt(leverage()) + np.maximum(kurtosis, 0) * leverage() > MATERIAL]


def _influence(regression: Regression, responses: Array, scales: NoiseScales) -> Influence:
    scores = regression.scores
    directions = loops.draw(_PROBE_KEY, np.arange(len(scores.z), dtype=np.int64), _PROBES)
    total = np.sum(directions * (scores.covariance @ directions))
    probes = scores.to_z @ directions / math.sqrt(total)
    residuals, n = regression.residuals.select(responses), regression.survey.n
    return influence(regression.rows, n, regression.design, residuals, scales, probes)


@dataclass(frozen=True)
class RowNoise:
    """The noise of the sampled rows, with a row in each array for each response.

    The `outliers` have their sizes in each row's `units`. The rest of the variance is in jumps of
    the size `skewness`. Gaussian noise has neither array.
    """

    outliers: Jumps
    units: Array | None = None
    skewness: Array | None = None

    def __getitem__(self, responses: Array) -> "RowNoise":
        if self.units is None or self.skewness is None:
            return RowNoise(self.outliers[responses])
        return RowNoise(self.outliers[responses], self.units[responses], self.skewness[responses])

    def of_sum(self, coefficients: Array, multiplicity: Array) -> Jumps:
        """The jumps of Σ cᵢ eᵢ, for one row of coefficients c for each response."""
        shares = multiplicity * coefficients**2
        shares /= shares.sum(axis=1, keepdims=True)
        sizes = coefficients if self.units is None else coefficients * self.units
        jumps = Jumps(sizes, shares).pooled().times(self.outliers.compact())
        if self.skewness is not None:
            rest = np.maximum(1 - self.outliers.shares.sum(axis=1, keepdims=True), 0.0)
            jumps += Jumps(coefficients * self.skewness, shares * rest).pooled()
        return jumps.pooled()


def _row_noise(
    residuals: Residuals, sample: RowSample, design: Array, outliers: Outliers, grains: Array
) -> RowNoise:
    """`design` is X at the sample. The other arguments are for the same responses."""
    flat = residuals.count, -1
    sizes, squares = outliers.sizes.reshape(flat), outliers.squares.reshape(flat)
    units = skewness = None
    total = sample.multiplicity.sum()
    if isinstance(residuals, WorkingResiduals):
        row_grains = grains[:, None] / np.maximum(sample.root, _LEAST_ROOT)
        skewness = residuals.variance_slopes(sample.block, design).T * row_grains
        units = np.maximum(row_grains, 1.0)
        total = units**-2.0 @ sample.multiplicity
    shares = squares / np.maximum(total, squares.sum(axis=1))[:, None]
    return RowNoise(Jumps(sizes, shares), units, skewness)


def exponent_ratios(
    rows: Array, multiplicity: Array, covariance: Array, weights: Array, z: Array, noise: RowNoise
) -> Array:
    """For each column of z, how surprising it is under its `noise`, beside under normal noise.

    The statistic Σ weights · z² is g·z for g = weights · z. With g held fixed, that is a sum of
    the residuals times `rows` @ g, whose variance is gᵀ covariance g.
    """
    gradients = weights[:, None] * z
    spread = np.sqrt(np.einsum("ij,ij->j", gradients, covariance @ gradients))
    levels = np.einsum("ij,ij->j", gradients, z) / spread
    coefficients = (gradients / spread).T @ rows.T
    return noise.of_sum(coefficients, multiplicity).exponent(levels) / (levels**2 / 2)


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
    scores, residuals = regression.scores, regression.residuals
    grains = deviations / np.sqrt(residuals.weight_factors) * (not residuals.family.gaussian)
    scales = NoiseScales(deviations, grains)

    # Most calls stop at one of these tests, each of which costs more than the one before.
    responses = np.flatnonzero(log_pvalues.min(axis=1) < GUARDED)
    if not len(responses) or not len(responses := _doubted(regression, scales, misfit, responses)):
        return log_pvalues
    priors = np.array([one.prior for one in cases[0].law.candidates])
    crossings = search.inverse(GUARDED) + np.log(priors)
    responses = responses[(log_pvalues[responses] < crossings).any(axis=1)]
    if not len(responses):
        return log_pvalues

    found = _influence(regression, responses, scales[responses])
    sample = found.sample
    design = regression.design.at_rows(sample.block, sample.positions)
    rows = {b.start: _shares_in_z(design, scores, b) * sample.root[:, None] for b in scores.blocks}

    def ratios(law: JointLaw, batch: Array, beyond: Array) -> Array:
        """ρ for each candidate and each response of the batch, or 1 where it is not `beyond`."""
        outliers = found.outliers[np.searchsorted(responses, batch)]
        noise = _row_noise(residuals.select(batch), sample, design, outliers, grains[batch])
        z, table = scores.z[:, batch] / deviations[batch], np.ones(beyond.shape)
        for j in np.flatnonzero(beyond.any(axis=1)).tolist():
            regression.workers.check()
            block, weights, which = law.candidates[j].block, law.candidates[j].d ** 2, beyond[j]
            table[j, which] = exponent_ratios(
                rows[block.start],
                sample.multiplicity,
                scores.covariance[block, block],
                weights,
                z[block, which],
                noise[which],
            )
        return table

    raised, step = log_pvalues.copy(), max(_BATCH // len(design), 1)
    for case in cases:
        law, judged = case.law, np.intersect1d(case.responses, responses)
        if not len(judged):
            continue
        values = law.coefficients @ (scores.z[:, judged] / deviations[judged]) ** 2
        excess = np.maximum(values - law.quantiles(crossings)[:, None], 0.0)
        for start in range(0, len(judged), step):
            some = slice(start, start + step)
            values[:, some] -= excess[:, some] * (
                1 - ratios(law, judged[some], excess[:, some] > 0)
            )
        raised[judged] = np.maximum(raised[judged], law.log_tails(values).T)
    return raised
