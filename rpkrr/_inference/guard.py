"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The normal law takes an event in a sparse corner, or three events close together, for a
one-in-a-billion signal. The guard looks along the direction in which a candidate found its
signal. There the statistic is a weighted sum of the residuals, whose tail it finds under the noise
that the data show. The statistic's excess is shrunk by the ratio of the two tails' exponents.
docs/derivations/guard.md derives it, and says what each constant is for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._ext import diagnostics
from rpkrr._inference.candidates import Candidate
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.jumps import Jumps, RowNoise
from rpkrr._inference.search import Search
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import Residuals, WorkingResiduals
from rpkrr._model.spectrum import Scores
from rpkrr._passes.influence import Influence, Leverage, NoiseScales, Outliers, RowSample, influence
from rpkrr._runtime.types import Array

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


@dataclass(frozen=True)
class Directions:
    """Where one candidate found its signal, with a column of `gradients` for each response.

    The statistic Σ d² z² is g·z for g = d² z. Each g is scaled so that g·z, with g held fixed, has
    unit variance. `levels` are then its observed values.
    """

    gradients: Array
    levels: Array

    @classmethod
    def of(cls, candidate: Candidate, covariance: Array, z: Array) -> "Directions":
        block = candidate.block
        gradients = candidate.d[:, None] ** 2 * z[block]
        spread = np.sqrt(np.einsum("ij,ij->j", gradients, covariance[block, block] @ gradients))
        return cls(gradients / spread, np.einsum("ij,ij->j", gradients, z[block]) / spread)

    def exponent_ratios(self, rows: Array, multiplicity: Array, noise: RowNoise) -> Array:
        """How surprising each level is under its `noise`, beside under normal noise.

        `rows` are some rows' coefficients in the candidate's block of z.
        """
        jumps = noise.of_sum(self.gradients.T @ rows.T, multiplicity)
        return jumps.exponent(self.levels) / (self.levels**2 / 2)


@dataclass(frozen=True)
class Findings:
    """The standardised scores z. `beyond` marks each response's candidates past their crossing."""

    regression: Regression
    cases: Sequence[Case]
    z: Array
    beyond: Array

    def batches(self, responses: Array, rows: int) -> Iterator[Case]:
        """The responses by their laws, in batches that can be weighed at so many rows."""
        step = max(_BATCH // rows, 1)
        for case in self.cases:
            judged = np.intersect1d(case.responses, responses)
            for start in range(0, len(judged), step):
                yield Case(case.law, judged[start : start + step])

    def directions(self, batch: Case) -> Iterator[tuple[int, Array, Directions]]:
        """Each candidate's number, the places in the batch where it is beyond, and its finds."""
        for j, candidate in enumerate(batch.law.candidates):
            self.regression.workers.check()
            places = np.flatnonzero(self.beyond[batch.responses, j])
            if len(places):
                z = self.z[:, batch.responses[places]]
                yield j, places, Directions.of(candidate, batch.law.covariance, z)


def _shares_in_z(design: Array, scores: Scores, block: slice) -> Array:
    """Each row's coefficients in a block of z, which involves only some of X's columns."""
    used = scores.to_z[:, block].any(axis=1)
    return design[:, used] @ scores.to_z[used, block]


def _shape(regression: Regression, misfit: Misfit, responses: Array) -> tuple[Array, Array]:
    """The residuals' absolute skewness and excess kurtosis, or zeros if neither is significant."""
    residuals = regression.select(responses).pilot.less(misfit.coef[:, responses])
    count, shape = len(residuals), diagnostics.shape(residuals)
    skew, kurtosis = np.abs(shape.skewness), shape.kurtosis
    if count < regression.survey.n:
        # The share of the variance that lies in rows which the pilot missed, as it may rare events.
        whole = np.maximum(misfit.mean_square[responses], np.finfo(float).tiny)
        missed = 1 - shape.mean_square / whole
        missed *= missed > SIGNIFICANT * math.sqrt(2 / count)
        # Fewer than one row in `count` holds that share, which implies this much kurtosis.
        kurtosis = np.maximum(kurtosis, count * missed**2)

    doubtful = skew > SIGNIFICANT * math.sqrt(6 / count)
    doubtful |= kurtosis > SIGNIFICANT * math.sqrt(24 / count)
    return skew * doubtful, kurtosis * doubtful


def _material(findings: Findings, responses: Array, skew: Array, kurtosis: Array) -> Array:
    """Those responses for which, by the pilot rows, some candidate's sum is far from normal.

    Σ cᵢ eᵢ has at most the noise's `skew` times Σ |cᵢ|³, and its `kurtosis` times Σ cᵢ⁴.
    """
    regression = findings.regression
    pilot = regression.select(responses[:1]).pilot  # They all have the same weights.
    rows, material = len(pilot.residuals), np.zeros(len(skew), bool)
    multiplicity = regression.survey.n / rows

    def decide(batch: Case) -> None:
        for j, places, found in findings.directions(batch):
            undecided = ~material[batch.responses[places]]
            which = batch.responses[places[undecided]]
            to_z = regression.scores.to_z[:, batch.law.candidates[j].block]
            c = np.abs(pilot.times(to_z @ found.gradients[:, undecided]))
            squares = c * c
            # Σ cᵢ² is 1. At worst, what the pilot lacks of that is in one row.
            hidden = np.maximum(1 - multiplicity * squares.sum(axis=0), 0.0)
            third = multiplicity * np.einsum("ij,ij->j", squares, c) + hidden**1.5
            fourth = multiplicity * np.einsum("ij,ij->j", squares, squares) + hidden**2
            material[which] = skew[which] * third + kurtosis[which] * fourth > MATERIAL

    regression.workers.run(decide, list(findings.batches(responses, rows)), "")
    return np.flatnonzero(material)


def _cumulants(
    regression: Regression, scales: NoiseScales, misfit: Misfit, responses: Array
) -> tuple[Array, Array]:
    """Every response's absolute skewness and positive kurtosis; 0 but for the ones named."""
    skew, kurtosis = np.zeros((2, len(scales.grains)))
    batches = regression.survey.batches(responses)
    shapes = regression.workers.map(partial(_shape, regression, misfit), batches)
    for batch, shape in zip(batches, shapes, strict=True):
        skew[batch], kurtosis[batch] = shape
    if scales.grains.any():
        root = np.maximum(regression.select(responses[:1]).pilot.root, _LEAST_ROOT)
        of_family = scales.grains[responses] * math.sqrt(np.mean(root**-2.0))
        skew[responses] = np.maximum(skew[responses], of_family)
    return skew, np.maximum(kurtosis, 0.0)


def _influence(regression: Regression, responses: Array, scales: NoiseScales) -> Influence:
    scores, n = regression.scores, regression.survey.n
    leverage = Leverage.on(regression.design, scores.to_z, scores.covariance, n)
    return influence(regression.rows, leverage, regression.residuals.select(responses), scales)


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


def _ratios(findings: Findings, responses: Array, scales: NoiseScales) -> Array:
    """ρ for every response and candidate: 1, unless it is one of these responses and beyond."""
    regression, scores = findings.regression, findings.regression.scores
    found = _influence(regression, responses, scales[responses])
    sample = found.sample
    design = regression.design.at_rows(sample.block, sample.positions)
    rows = {b.start: _shares_in_z(design, scores, b) * sample.root[:, None] for b in scores.blocks}

    ratios = np.ones(findings.beyond.shape)
    for batch in findings.batches(responses, len(design)):
        which = batch.responses
        outliers = found.outliers[np.searchsorted(responses, which)]
        residuals = regression.residuals.select(which)
        noise = _row_noise(residuals, sample, design, outliers, scales.grains[which])
        for j, places, directions in findings.directions(batch):
            in_block = rows[batch.law.candidates[j].block.start]
            ratios[which[places], j] = directions.exponent_ratios(
                in_block, sample.multiplicity, noise[places]
            )
    return ratios


def _shrunk(values: Array, ratios: Array, crossings: Array, means: Array) -> Array:
    """Shrink the values beyond their crossings, but not past them. Each row is a candidate's."""
    crossings, means = crossings[:, None], means[:, None]
    pivots = crossings - RETREAT * (1 - ratios) * (crossings - means)
    return np.clip(pivots + ratios * (values - pivots), np.minimum(crossings, values), values)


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
    residuals, z = regression.residuals, regression.scores.z / deviations
    grains = deviations / np.sqrt(residuals.weight_factors) * (not residuals.family.gaussian)
    scales = NoiseScales(deviations, grains)

    # Most calls stop at one of three tests, each of which costs more than the one before.
    small = np.flatnonzero(log_pvalues.min(axis=1) < GUARDED)
    if not len(small):
        return log_pvalues
    skew, kurtosis = _cumulants(regression, scales, misfit, small)
    doubted = np.flatnonzero(skew + kurtosis)
    if not len(doubted):
        return log_pvalues
    crossings = search.inverse(GUARDED) + np.log([one.prior for one in cases[0].law.candidates])
    findings = Findings(regression, cases, z, log_pvalues < crossings)
    responses = _material(findings, doubted, skew, kurtosis)
    if not len(responses):
        return log_pvalues

    ratios, raised = _ratios(findings, responses, scales), log_pvalues.copy()
    for case in cases:
        law, judged = case.law, np.intersect1d(case.responses, responses)
        if len(judged):
            values = law.coefficients @ z[:, judged] ** 2
            shrunk = _shrunk(values, ratios[judged].T, law.quantiles(crossings), law.means)
            raised[judged] = np.maximum(raised[judged], law.log_tails(shrunk).T)
    return raised
