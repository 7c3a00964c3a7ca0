"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The normal law takes an event in a sparse corner, or three events close together, for a
one-in-a-billion signal. The guard looks along the direction in which a candidate found its
signal. There the statistic is a weighted sum of the residuals, whose tail it finds under the noise
that the data show. The statistic's excess is shrunk by the ratio of the two tails' exponents.
docs/derivations/guard.md derives it, and says what each constant is for.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import diagnostics
from rpkrr._ext.search import Search
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import Alternative, Smooth
from rpkrr._laws.jumps import Jumps, RowNoise
from rpkrr._laws.law import NullLaw
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import all_sums
from rpkrr._sweep.outliers import CountedOutliers, NoiseScales, Outliers
from rpkrr._sweep.points import Residuals, WorkingResiduals
from rpkrr._sweep.sample import Sample, influential_rows, random_directions, with_rows
from rpkrr._sweep.survey import DENSE_CELLS

# studies/calibration.py and studies/families.py check the first four.
#: The log p-value of the search below which the guard acts. For noise that is nearly normal, the
#: normal law's tail and the true one cross near here. A smaller value rejects more often.
GUARDED = math.log(0.12)
#: For the heaviest tails they cross sooner: this share of the way from there to the mean.
RETREAT = 0.3
#: A departure from normal noise counts once it is this many of a normal sample's standard errors.
SIGNIFICANT = 3.0
#: The guard acts when the weighted sum's skewness and kurtosis may add up to this.
MATERIAL = 0.1
#: A row whose weight has a smaller root carries nothing, and its reciprocal must not overflow.
_LEAST_ROOT = 1e-50


@dataclass(frozen=True)
class SignalDirections:
    """Where one candidate found its signal, with a column of `gradients` for each response.

    The statistic Σ d² z² is g·z for g = d² z. Each g is scaled so that g·z, with g held fixed, has
    unit variance. `levels` are then its observed values.
    """

    gradients: Array
    levels: Array

    @classmethod
    def of(cls, coefficients: Array, covariance: Array, z: Array) -> "SignalDirections":
        """All are of the candidate's own block of the scores."""
        gradients = coefficients[:, None] * z
        spread = np.sqrt(np.einsum("ij,ij->j", gradients, covariance @ gradients))
        return cls(gradients / spread, np.einsum("ij,ij->j", gradients, z) / spread)

    def exponent_ratios(self, rows: Array, multiplicity: Array, noise: RowNoise) -> Array:
        """How surprising each level is under its `noise`, beside under normal noise.

        `rows` are some rows' coefficients in the candidate's block of z.
        """
        jumps = noise.of_sum(self.gradients.T @ rows.T, multiplicity)
        return jumps.exponent(self.levels) / (self.levels**2 / 2)


@dataclass(frozen=True)
class _Signals:
    """The standardised scores z. `beyond` marks each response's candidates past their crossing."""

    alternative: Alternative
    law: NullLaw
    z: Array
    beyond: Array

    def block(self, candidate: int) -> slice:
        return self.alternative.scores.blocks[self.law.candidates.components[candidate]]

    def directions(self, responses: Array) -> Iterator[tuple[int, Array, SignalDirections]]:
        """Each candidate's number, the places in `responses` where it is beyond, and its finds."""
        for j, coefficients in enumerate(self.law.coefficients):
            self.alternative.null.survey.workers.check()
            places = np.flatnonzero(self.beyond[j, responses])
            if len(places):
                block = self.block(j)
                own = self.law.covariance[block, block], self.z[block, responses[places]]
                yield j, places, SignalDirections.of(coefficients[block], *own)


def _batches(responses: Array, rows: int) -> list[Array]:
    """Sets of responses that can be weighed together at so many rows."""
    return np.array_split(responses, min(-(-len(responses) * rows // DENSE_CELLS), len(responses)))


def noise_shape(null: Regression, smooth: Smooth) -> Array:
    """The noise's absolute skewness and excess kurtosis, or zeros if neither is significant."""
    residuals = null.pilot.read(null.residuals.less(smooth.coef))[1]
    count, shape = len(residuals), diagnostics.shape(residuals)
    skew = np.abs(shape.skewness)
    # The share of the variance that lies in rows which the pilot missed, as it may rare events.
    missed = 1 - shape.mean_square / np.maximum(smooth.rss / null.fit.n, np.finfo(float).tiny)
    missed *= (missed > SIGNIFICANT * math.sqrt(2 / count)) & (count < null.fit.n)
    # Fewer than one row in `count` holds that share, which implies this much kurtosis.
    kurtosis = np.maximum(shape.kurtosis, count * missed**2)

    doubtful = skew > SIGNIFICANT * math.sqrt(6 / count)
    doubtful |= kurtosis > SIGNIFICANT * math.sqrt(24 / count)
    return np.array([skew, kurtosis]) * doubtful


def _material(signals: _Signals, root: Array, skew: Array, kurtosis: Array) -> Array:
    """The responses for which, by the pilot rows, some candidate's sum is far from normal.

    Σ cᵢ eᵢ has at most the noise's `skew` times Σ |cᵢ|³, and its `kurtosis` times Σ cᵢ⁴.
    """
    null, to_z = signals.alternative.null, signals.alternative.scores.to_z
    material, multiplicity = np.zeros(len(skew), bool), null.fit.n / len(root)

    def decide(batch: Array) -> None:
        for j, places, found in signals.directions(batch):
            undecided = ~material[batch[places]]
            which, block = batch[places[undecided]], signals.block(j)
            c = np.abs(null.pilot.times(to_z[:, block] @ found.gradients[:, undecided])) * root
            squares = c * c
            # Σ cᵢ² is 1. At worst, what the pilot lacks of that is in one row.
            hidden = np.maximum(1 - multiplicity * squares.sum(axis=0), 0.0)
            third = multiplicity * np.einsum("ij,ij->j", squares, c) + hidden**1.5
            fourth = multiplicity * np.einsum("ij,ij->j", squares, squares) + hidden**2
            material[which] = skew[which] * third + kurtosis[which] * fourth > MATERIAL

    null.survey.workers.run(decide, _batches(np.flatnonzero(skew + kurtosis), len(root)), "")
    return np.flatnonzero(material)


def _row_noise(
    residuals: Residuals, sample: Sample, root: Array, outliers: Outliers, count_sizes: Array
) -> RowNoise:
    """`root` is that of the sample's weights. The other arguments are for the same responses."""
    flat = residuals.count, -1
    sizes, squares = outliers.sizes.reshape(flat), outliers.squares.reshape(flat)
    units = skewness = None
    total = sample.multiplicity.sum()
    if isinstance(residuals, WorkingResiduals):
        in_rows = count_sizes[:, None] / np.maximum(root.T, _LEAST_ROOT)
        eta = residuals.with_offset(sample.block, sample.times(residuals.about))
        skewness, units = residuals.family.variance_slope(eta).T * in_rows, np.maximum(in_rows, 1.0)
        total = units**-2.0 @ sample.multiplicity
    shares = squares / np.maximum(total, squares.sum(axis=1))[:, None]
    return RowNoise(Jumps(sizes, shares), units, skewness)


async def _ratios(signals: _Signals, responses: Array, scales: NoiseScales) -> Array:
    """ρ for each candidate and each of these responses: 1, unless it is beyond its crossing."""
    null, scores = signals.alternative.null, signals.alternative.scores
    residuals, first = null.residuals.select(responses), null.residuals.select(responses[:1])
    survey = null.survey
    counted = CountedOutliers(residuals, scales, survey.has_sparse_y and residuals.scales_y)
    probes = scores.to_z @ random_directions(len(scores.z))
    influential = influential_rows(survey, first, probes, null.fit.gram)
    # The family's own jumps are all that 0/1 data can have, whatever a row's trials.
    is_binary = null.working.outcome.binary[residuals.responses].all()
    outliers, blocks = await all_sums(survey, None if is_binary else counted, influential)
    outliers = outliers or counted.zeros()
    sample = with_rows(null.pilot, influential, blocks)
    root = sample.read(first)[0]
    rows = {block.start: sample.times(scores.to_z[:, block]) * root for block in scores.blocks}

    ratios = np.ones((len(signals.beyond), len(responses)))
    for batch in _batches(np.arange(len(responses)), len(root)):
        own = residuals.select(batch), sample, root, outliers[batch], scales.count_sizes[batch]
        noise = _row_noise(*own)
        for j, places, found in signals.directions(responses[batch]):
            in_block = rows[signals.block(j).start]
            ratio = found.exponent_ratios(in_block, sample.multiplicity, noise[places])
            ratios[j, batch[places]] = ratio
    return ratios


def _shrunk(values: Array, ratios: Array, crossings: Array, means: Array) -> Array:
    """Shrink the values beyond their crossings, but not past them. Each row is a candidate's."""
    crossings, means = crossings[:, None], means[:, None]
    pivots = crossings - RETREAT * (1 - ratios) * (crossings - means)
    return np.clip(pivots + ratios * (values - pivots), np.minimum(crossings, values), values)


async def guarded(
    alternative: Alternative, law: NullLaw, search: Search, deviations: Array, log_pvalues: Array
) -> Array:
    """The candidates' log p-values, a column for each response, raised as its noise requires.

    `deviations` are the noise's standard deviations, as the law takes them.
    """
    # Most calls stop at one of three tests, each of which costs more than the one before.
    null, small = alternative.null, np.flatnonzero(log_pvalues.min(axis=0) < GUARDED)
    if not len(small):
        return log_pvalues
    skew, kurtosis = cumulants = np.zeros((2, len(deviations)))
    for batch in null.survey.batches(small):
        cumulants[:, batch] = noise_shape(null.select(batch), alternative.smooth.select(batch))
    residuals = null.residuals
    count_sizes = deviations / np.sqrt(residuals.weight_factors) * (not residuals.family.linear)
    if not (cumulants.any() or count_sizes.any()):
        return log_pvalues

    root = null.pilot.read(residuals.select(small[:1]))[0]  # They all have the same weights.
    of_family = count_sizes[small] * math.sqrt(np.mean(np.maximum(root, _LEAST_ROOT) ** -2.0))
    skew[small] = np.maximum(skew[small], of_family)
    crossings = search.inverse(GUARDED) + np.log(law.candidates.priors)
    z = alternative.scores.z / deviations
    signals = _Signals(alternative, law, z, log_pvalues < crossings[:, None])
    responses = _material(signals, root, skew, kurtosis)
    if not len(responses):
        return log_pvalues

    ratios = await _ratios(signals, responses, NoiseScales(deviations, count_sizes)[responses])
    values, raised = law.coefficients @ z[:, responses] ** 2, log_pvalues.copy()
    shrunk = _shrunk(values, ratios, law.quantiles(crossings), law.means)
    raised[:, responses] = np.maximum(raised[:, responses], law.log_tails(shrunk))
    return raised
