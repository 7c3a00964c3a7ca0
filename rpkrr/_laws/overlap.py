"""How much the candidates' rejection regions overlap, by importance sampling.

docs/derivations/search.md derives the estimator and numbers its equations, and the study
`search` checks the constants. A *level* is −log p; candidate j rejects at level ℓ if its own
p-value is below priorⱼ exp(−ℓ).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg, loops, search, tail
from rpkrr._laws.law import NullLaw
from rpkrr._laws.window import Window
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: The null scores omit directions with less than this share of a candidate's largest weight.
RANK_TOLERANCE = 1e-5
#: A tilt leaves out scores whose part in its log likelihood ratio has about this variance.
TILT_TOLERANCE = 2e-3
#: A ramp must span this share of its threshold, to be seen through both that and single precision.
RESOLUTION = 1e-4
#: Tilted draws share each null draw, whose product with the covariance's root costs the most.
REUSE = 4
#: In a search of hundreds of scores they share it more, to hold that product to so many steps...
NULL_MULTIPLICATIONS = 2**29
#: ...but chance rejections among fewer null draws than this would be too erratic.
LEAST_NULL_DRAWS = 768
#: A score that no candidate cares for is scaled to this variance, which single precision can hold.
_LEAST_VARIANCE = 1e-12
#: The multiplications in one item of work: enough to repay a thread, and brief for Ctrl-C.
_ITEM = 2**27
#: The normals are fixed, so a p-value is a function of the data alone. These are digits of π.
_KEY = (0x243F6A8885A308D3, 0x13198A2E03707344)
#: The first rows of normals, at most 6 MB, are kept for later calls.
_KEPT_ROWS = 2**15


@dataclass(frozen=True)
class Selection:
    """GCV as a simulation repeats it: minimise (total − gains @ z²) / denominators.

    The total is `rest` + ‖z‖², or if that is None, a sum of `dof` squared normals.
    """

    gains: Array
    denominators: Array
    dof: int
    rest: float | None

    def pick(self, squares: Array, total: Array) -> Array:
        """The index of the candidate that is chosen for each column of z²."""
        if self.rest is not None:
            total = self.rest + squares.sum(axis=0)
        return ((total - self.gains @ squares) / self.denominators[:, None]).argmin(axis=0)


def _draw_normals(rows: int) -> Array:
    normals = loops.aligned(rows, search.BATCH // 2, False).view(np.float32)
    normals[:] = loops.draw(_KEY, np.arange(rows, dtype=np.int64), search.BATCH)
    return normals


_kept_normals = functools.lru_cache(maxsize=3)(_draw_normals)


def _normals(rows: int) -> Array:
    """The first rows of one endless table of standard normals, with a column for each draw."""
    if rows > _KEPT_ROWS:
        return _draw_normals(rows)
    return _kept_normals(1 << (rows - 1).bit_length())[:rows]


class Sampler:
    """Draws of the scores, tilted towards each candidate's rejection region in turn.

    The largest of the `priors` is 1. Internally each form has 1 as its largest weight, and each
    score is scaled so that its largest coefficient is about 1.
    """

    def __init__(
        self, law: NullLaw, priors: Array, selection: Selection | None, workers: Workers
    ) -> None:
        # A candidate without variance never rejects.
        live = law.weights[:, 0] > 0
        top = law.weights[live, :1]
        self._weights, self._priors = law.weights[live] / top, priors[live]
        self._dof, self._workers = law.dof, workers
        self._log_priors = np.log(self._priors)
        self.total_prior = float(self._priors.sum())

        coefficients = law.coefficients[live] / top
        variances = np.where(law.covariance.diagonal() > 0, law.covariance.diagonal(), 1.0)
        importance = np.maximum(coefficients.max(axis=0), _LEAST_VARIANCE / variances)
        # The slope settles ties among the pivots, which rounding would otherwise decide.
        importance *= 1 - 0.1 * np.arange(len(importance)) / len(importance)
        scale = np.sqrt(importance)
        covariance = scale[:, None] * law.covariance
        covariance *= scale

        criteria = affine = None
        self._total_dof = law.dof
        if selection is not None:
            criteria, affine = _linear_criteria(selection)
            criteria, affine = criteria[live] / importance, affine[live]
            self._total_dof = selection.dof if selection.rest is None else 0
        self._forms = search.Forms(covariance, coefficients / importance, law.dof, criteria, affine)

        lower, self._order = linalg.pivoted_cholesky(covariance, RANK_TOLERANCE)
        self._lower = lower[:, : self._total_dof or None]

    def overlaps(self, tilt_level: float, windows: Sequence[Window], draws: int) -> Array:
        """Equation 3's ratio ρ for each window; NaN where it cannot be simulated."""
        levels = np.array([tilt_level, *(level for one in windows for level in one.anchors)])
        log_p = self._log_priors - levels[:, None]
        quantiles = tail.saddlepoint_quantiles(log_p, self._weights, self._dof)
        thresholds = quantiles.threshold[1:].reshape(len(windows), 2, -1)
        apart = thresholds[:, 0] < (1 - RESOLUTION) * thresholds[:, 1]
        resolved = np.flatnonzero(apart.all(axis=1)).tolist()
        overlaps = np.full(len(windows), np.nan)
        if not (resolved and quantiles.tilt[0].min() > 0):
            return overlaps

        ramps = np.array([self._ramps(windows[k], thresholds[k]) for k in resolved])
        # The level is subtracted to keep the likelihood ratios near 1. It cancels in ρ.
        log_scales = -quantiles.log_mgf[0] - tilt_level
        found, expected = self._simulate(quantiles.tilt[0], log_scales, ramps, draws).T
        overlaps[resolved] = found / np.where(found > 0, expected, np.nan)
        return overlaps

    def _ramps(self, window: Window, thresholds: Array) -> Array:
        """Each candidate's foot and slope: the line with the right height at its two thresholds."""
        log_p = tail.form_log_tails(thresholds.T.copy(), self._weights, self._dof, rough=True).T
        low_height, high_height = (self._log_priors - log_p - window.start) / window.width
        low, high = thresholds * (self._dof or 1)
        slopes = (high_height - low_height) / (high - low)
        return np.array([low - low_height / slopes, slopes]).T

    def _simulate(self, tilts: Array, log_scales: Array, ramps: Array, draws: int) -> Array:
        """The numerator and denominator of ρ, from draws shared out in proportion to the priors."""
        batches = np.ceil(draws / search.BATCH * self._priors / self.total_prior).astype(np.int64)
        offsets = np.log(batches) + log_scales
        widths = self._forms.widths(tilts, TILT_TOLERANCE * (1 - 2 * tilts))
        size, rank = self._lower.shape
        affordable = max(NULL_MULTIPLICATIONS / (size * rank), LEAST_NULL_DRAWS)
        null_batches = math.ceil(min(draws / REUSE, affordable) / search.BATCH)
        normals = _normals(null_batches * rank + int(batches @ widths))
        null = self._null_draws(null_batches, normals)
        tilt_normals = normals[null_batches * rank :]

        def simulate(item: range) -> Array:
            return self._forms.simulate(
                item.start, item.stop, tilts, offsets, widths, batches, ramps, null, tilt_normals
            )

        items = _items((batches * widths * (search.BATCH * size)).tolist())
        return sum(self._workers.map(simulate, items), np.zeros((len(ramps), 2)))

    def _null_draws(self, batches: int, normals: Array) -> search.NullDraws:
        null = search.NullDraws(self._lower, self._order, batches)
        items = _items([self._lower.size * search.BATCH] * batches)
        self._workers.run(lambda item: null.fill(item.start, item.stop, normals), items, "")
        unseen = self._total_dof - self._lower.shape[1]
        if unseen > 0:
            null.totals[:] += _chi_squares(unseen, batches)
        return null


@functools.lru_cache(maxsize=8)
def _chi_squares(dof: int, batches: int) -> Array:
    return np.random.default_rng(_KEY).chisquare(dof, (batches, search.BATCH)).astype(np.float32)


def _items(costs: list[int]) -> list[range]:
    """Runs of neighbours that cost about `_ITEM` each."""
    items, start, spent = [], 0, 0
    for stop, cost in enumerate(costs, 1):
        spent += cost
        if spent >= _ITEM or stop == len(costs):
            items.append(range(start, stop))
            start, spent = stop, 0
    return items


def _linear_criteria(selection: Selection) -> tuple[Array, Array]:
    """GCV's criteria as criteria @ z² + affine[:, 0] total + affine[:, 1].

    A multiple of the total is taken from each, or single precision would lose their differences.
    """
    factors = selection.denominators[0] / selection.denominators
    criteria, excess = -factors[:, None] * selection.gains, factors - 1
    if selection.rest is None:
        return criteria, np.outer(excess, [1.0, 0.0])
    return criteria + excess[:, None], np.outer(excess, [0.0, selection.rest])
