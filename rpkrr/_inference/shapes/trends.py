"""The stretches over which a curve is shown to rise or fall, all at once.

Neighbouring readings are pooled at many widths, and every two pools of one width are compared. The
shortest pairs that differ say where the curve changes (Dümbgen and Walther, 2008), and those that
overlap are joined.
"""

from typing import NamedTuple

import numpy as np

from rpkrr._inference.shapes.readings import Readings
from rpkrr._laws.union import two_sided_thresholds
from rpkrr._runtime.types import Array

#: Two pools are compared if they lie within so many of their widths. Farther apart, wider ones do.
_REACH = 4
#: A pair's prior is its pools' share of the rows to this power, but at least the second figure.
_PRIOR_POWER, _LEAST_PRIOR = 0.25, 0.4


class Trend(NamedTuple):
    """The curve's mean about `end` less that about `start`, and half its interval's width."""

    start: float
    end: float
    estimate: float
    reach: float


class _Pair(NamedTuple):
    """Two pools, each as its first reading and one past its last; and their threshold."""

    first: tuple[int, int]
    second: tuple[int, int]
    threshold: float = 0.0


def _pairs(count: int) -> list[_Pair]:
    found, width = [], 1
    while 2 * width <= count:
        stride = max(width // 3, 1)
        starts = sorted({*range(0, count - width, stride), count - width})
        for j, a in enumerate(starts):
            later = [b for b in starts[j : j + 4 * _REACH] if width <= b - a <= _REACH * width]
            found += [_Pair((a, a + width), (b, b + width)) for b in later]
        width = max(width + 1, round(1.5 * width))
    return found


def _pooling(readings: Readings, pools: list[tuple[int, int]]) -> Array:
    """The readings' weights in each pool, in a row each."""
    places, ends = np.arange(len(readings.places)), np.array(pools)
    return np.asarray(readings.weights * ((ends[:, :1] <= places) & (places < ends[:, 1:])))


def _measured(readings: Readings, pairs: list[_Pair]) -> tuple[Array, Array, Array, Array]:
    """For each pair: its contrast, its two centres, and its share of the rows."""
    first = _pooling(readings, [pair.first for pair in pairs])
    second = _pooling(readings, [pair.second for pair in pairs])
    shares = (first + second).sum(axis=1) / readings.weights.sum()
    first /= first.sum(axis=1, keepdims=True)
    second /= second.sum(axis=1, keepdims=True)
    return second - first, first @ readings.places, second @ readings.places, shares


def _trend(readings: Readings, pair: _Pair) -> Trend:
    rows, starts, ends, _ = _measured(readings, [pair])
    contrast = readings.contrasts(rows)
    reach = contrast.reaches(np.array([pair.threshold]))
    return Trend(starts[0], ends[0], contrast.estimates[0], reach[0])


def _sharpened(readings: Readings, pair: _Pair, sign: float) -> Trend:
    """A pool that has overshot a turn is moved back to where the change is greatest."""
    (a, b), (c, d) = pair.first, pair.second
    seconds = [_Pair((a, b), (c - k, d - k), pair.threshold) for k in range(max(c - b, 0) + 1)]
    best = seconds[np.argmax(sign * _measured(readings, seconds)[0] @ readings.values)]
    steps = range(max(best.second[0] - b, 0) + 1)
    firsts = [best._replace(first=(a + k, b + k)) for k in steps]
    best = firsts[np.argmax(sign * _measured(readings, firsts)[0] @ readings.values)]
    found = _trend(readings, best)
    return found if sign * found.estimate > found.reach else _trend(readings, pair)


def _joined(readings: Readings, pairs: list[_Pair], sign: float) -> list[Trend]:
    """Pairs of one sign, in the order of their starts. A union must be shown to change, too."""
    found: list[tuple[_Pair, Trend]] = []
    for pair in pairs:
        own = _trend(readings, pair)
        if not found or pair.first[0] >= found[-1][0].second[1]:
            found.append((pair, own))
            continue
        last, before = found[-1]
        if own.end <= before.end:
            continue
        both = _Pair(last.first, pair.second, max(last.threshold, pair.threshold))
        joined = _trend(readings, both)
        if sign * joined.estimate > joined.reach:
            found[-1] = both, joined
        elif own.start >= before.end:
            found.append((pair, own))
    return [_sharpened(readings, pair, sign) for pair, _ in found]


def trends(readings: Readings, level: float) -> list[Trend]:
    """In ascending order. Those of opposite directions never overlap."""
    pairs = _pairs(len(readings.places))
    rows, starts, ends, shares = _measured(readings, pairs)
    contrasts = readings.contrasts(rows)
    log_priors = np.log(np.maximum(shares**_PRIOR_POWER, _LEAST_PRIOR))
    thresholds = two_sided_thresholds(contrasts.loadings, log_priors, level)
    z = contrasts.zscores

    # From the shortest on, keep each pair that holds no shorter one and contradicts none.
    shown = np.flatnonzero(np.abs(z) > thresholds)
    spans = np.array([(pair.first[0], pair.second[1]) for pair in pairs])
    kept = np.empty(0, np.intp)
    for j in shown[np.lexsort([-np.abs(z[shown]), np.diff(spans[shown])[:, 0]])]:
        within = (starts[j] <= starts[kept]) & (ends[kept] <= ends[j])
        overlaps = (starts[j] < ends[kept]) & (starts[kept] < ends[j])
        if not (within | (overlaps & (z[kept] * z[j] < 0))).any():
            kept = np.append(kept, j)

    kept = kept[np.argsort(starts[kept])]
    found = []
    for run in np.split(kept, np.flatnonzero(np.diff(np.sign(z[kept]))) + 1) if len(kept) else ():
        own = [pairs[j]._replace(threshold=thresholds[j]) for j in run]
        found += _joined(readings, own, np.sign(z[run[0]]))
    return found
