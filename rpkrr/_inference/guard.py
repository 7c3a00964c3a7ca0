"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The normal law takes an event in a sparse corner, or three events close together, for a
one-in-a-billion signal. The guard looks along the direction in which a candidate found its
signal. There the statistic is a weighted sum of the residuals, whose tail it finds under the noise
that the data show. The statistic's excess is shrunk by the ratio of the two tails' exponents.
`_ext/guard.pyx` does the algebra. docs/derivations/guard.md derives it, and explains each constant.
"""

import math
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import diagnostics
from rpkrr._ext.guard import Signals
from rpkrr._ext.search import Search
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import Alternative, Smooth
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
class _Signals:
    """The standardised scores z. `beyond` marks each response's candidates past their crossing."""

    alternative: Alternative
    law: NullLaw
    z: Array
    beyond: Array

    def at(self, sample: Sample, root: Array, responses: Array) -> Signals:
        """Those of some responses, at a sample's rows, whose weights have this `root`."""
        scores, law = self.alternative.scores, self.law
        self.alternative.null.survey.workers.check()
        ends = np.array([(block.start, block.stop) for block in scores.blocks])
        return Signals(
            sample.held,
            root[:, 0],
            sample.multiplicity,
            scores.to_z,
            law.coefficients,
            ends[law.candidates.components],
            law.covariance,
            self.z[:, responses],
            self.beyond[:, responses],
        )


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
    """The responses for which, by the pilot rows, some candidate's sum is far from normal."""
    null = signals.alternative.null

    def among(batch: Array) -> Array:
        found = signals.at(null.pilot, root, batch)
        return batch[found.are_material(skew[batch], kurtosis[batch], MATERIAL)]

    batches = _batches(np.flatnonzero(skew + kurtosis), len(root))
    return np.concatenate(list(null.survey.workers.map(among, batches)))


def _row_noise(
    residuals: Residuals, sample: Sample, root: Array, outliers: Outliers, count_sizes: Array
) -> tuple[Array, Array, Array | None, Array | None]:
    """The arguments of `Signals.ratios`. `root` is that of the sample's weights."""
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
    used = shares.any(axis=0)
    return sizes[:, used], shares[:, used], units, skewness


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

    def of_batch(batch: Array) -> Array:
        own = residuals.select(batch), sample, root, outliers[batch], scales.count_sizes[batch]
        return signals.at(sample, root, responses[batch]).ratios(*_row_noise(*own))

    batches = _batches(np.arange(len(responses)), len(root))
    return np.hstack(list(survey.workers.map(of_batch, batches)))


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
