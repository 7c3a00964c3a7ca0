"""The test that a curve has a shape, and its distance from the nearest curve that has it.

The readings of an increasing curve increase, and those of a convex one are convex. So each local
slope, or each local bend, has a mean of at least 0. The test takes the least of their standard
scores, at many widths (Dümbgen and Spokoiny, 2001).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from rpkrr._ext import linalg
from rpkrr._inference.distance import Distance
from rpkrr._inference.shapes.readings import Readings
from rpkrr._laws.union import log_union
from rpkrr._runtime.types import Array
from rpkrr._solve.cones import multipliers
from rpkrr._terms.shaped import SHAPES, Shape

#: Stretches grow by this factor, and those of one length overlap by all but the second share.
_GROWTH, _STRIDE = 1.4, 0.25
#: A stretch's prior is its share of the rows to this power, since fewer long ones are independent.
#: None is below the second figure, so that a thin tail is still looked at.
_PRIOR_POWER, _LEAST_PRIOR = 1.0, 0.03
#: A contrast that is more standard errors than this on the null's side is taken to be truly so, by
#: the excess (Andrews and Soares, 2010). Under a flat curve that is one in a hundred.
_PLAIN = 2.3
#: A direction of the readings with less than this share of the greatest variance is rounding.
_ROUNDING = 1e-13
#: Where the estimate has the shape, a departure of so many standard errors may still be there.
_UNDECIDED = 2.0
#: Where the curve has its shape with room to spare, a constraint binds only just, and leaves less
#: than a whole noise's square. On average it leaves this share (studies/shapes.py).
_FULLY_ACTIVE = 0.88
#: A flat stretch leaves the whole, so that allowance is at most so many standard deviations.
_MOST_ALLOWED = 0.4

NULLS = (*SHAPES, "monotone")


@dataclass(frozen=True)
class ShapeEvidence:
    """The strongest evidence has this `zscore`, and lies between the places `start` and `end`."""

    log_pvalue: float
    zscore: float
    start: float
    end: float
    distance: Distance


def stretches(count: int, shortest: int) -> Array:
    """Runs of neighbouring readings: the first of each and one past its last, in a row each."""
    powers = np.arange(math.ceil(math.log(count / shortest, _GROWTH)) + 1)
    found = []
    for length in np.unique(np.minimum(np.rint(shortest * _GROWTH**powers), count)).astype(int):
        steps = math.ceil((count - length) / max(_STRIDE * length, 1))
        starts = np.rint(np.linspace(0, count - length, steps + 1)).astype(int)
        found.append(np.column_stack([starts, starts + length]))
    return np.vstack(found)


def local_contrasts(readings: Readings, runs: Array, order: int) -> Array:
    """In each run, the covariance of the curve with the ranks, or with what a line leaves of their
    integral. That function changes sign `order` times, so no curve of the shape gives less than 0.
    """
    places = np.arange(len(readings.places))
    weights = readings.weights * ((runs[:, :1] <= places) & (places < runs[:, 1:]))
    weights /= weights.sum(axis=1, keepdims=True)

    def centred(values: Array) -> Array:
        return np.asarray(values - np.sum(weights * values, axis=1, keepdims=True))

    below = np.cumsum(weights, axis=1)
    if order == 1:
        return weights * centred(below - weights / 2)
    integrals = np.cumsum((below[:, :-1] - 0.5) * np.diff(readings.places), axis=1)
    bends = centred(np.pad(integrals, ((0, 0), (1, 0))))
    line = centred(readings.places)
    slopes = np.sum(weights * line * bends, axis=1) / np.sum(weights * line**2, axis=1)
    return np.asarray(weights * centred(bends - slopes[:, None] * line))


def _distance(
    readings: Readings, metric: Array, shape: Shape, least: float, log_pvalue: float
) -> Distance:
    """The readings would have the covariance `metric` if the noise were 1 in all the rows together.

    So in its inverse's norm, their distance from the shape's cone is a root mean square over the
    rows. What the nearest point leaves is taken as noise about a departure, in its own face.
    """
    scale = np.sqrt(np.maximum(metric.diagonal(), np.finfo(float).tiny))
    values, vectors = linalg.eigh(metric / np.outer(scale, scale))
    kept = values > _ROUNDING * values[-1]
    root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    whitener = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
    constraints = shape.constraints(readings.places) @ root
    active = multipliers(constraints, whitener @ readings.values) > 0
    if active.any():
        face = linalg.qr(constraints[active].T)[0].T @ whitener
        z = face @ readings.values
    else:
        face = whitener[-1:]
        z = np.zeros(1)
    covariance = face @ readings.covariance @ face.T
    unit = np.sqrt([max(covariance.diagonal().mean(), np.finfo(float).tiny)])
    found = Distance.of(
        z[:, None] / unit, covariance / unit**2, False, np.array([readings.dof]), unit, 0 * unit
    )
    zscore = -scipy.special.ndtri_exp([min(log_pvalue, -1.0)])
    allowance = np.minimum(
        (1 - _FULLY_ACTIVE) * found.trace, _MOST_ALLOWED * np.sqrt(2 * found.spread)
    )
    found = replace(found, trace=found.trace - allowance, undecided=_UNDECIDED * unit)
    return replace(found, least=np.array([least]), zscore=zscore)


def _against(readings: Readings, metric: Array, shape: Shape) -> ShapeEvidence | None:
    runs = stretches(len(readings.places), shape.order + 1)
    rows = -shape.sign * local_contrasts(readings, runs, shape.order)
    contrasts = readings.contrasts(rows)
    usable = contrasts.usable
    if not usable.any():
        return None
    runs, rows, z = runs[usable], rows[usable], contrasts.zscores[usable]
    cumulative = np.append(0.0, np.cumsum(readings.weights))
    shares = np.diff(cumulative[runs], axis=1)[:, 0] / cumulative[-1]
    log_priors = np.log(np.maximum(shares**_PRIOR_POWER, _LEAST_PRIOR))
    ranked = np.where(z > 0, scipy.special.log_ndtr(-z) - log_priors, np.inf)
    best = int(ranked.argmin() if z.max() > 0 else z.argmax())

    log_pvalue = least = 0.0
    if z[best] > 0:
        thresholds = -scipy.special.ndtri_exp(np.minimum(ranked[best] + log_priors, -math.log(2)))
        thresholds += np.maximum(-z - _PLAIN, 0.0)
        log_pvalue = log_union(contrasts.loadings[usable], thresholds)
        # The best contrast bounds the distance, but for the part of it that the search explains.
        shown = max(-float(scipy.special.ndtri_exp(log_pvalue)), 0.0) / z[best]
        length = math.sqrt(rows[best] @ metric @ rows[best])
        least = shown * float(contrasts.estimates[usable][best]) / length
    start, end = readings.places[runs[best] - [0, 1]]
    distance = _distance(readings, metric, shape, least, log_pvalue)
    return ShapeEvidence(log_pvalue, float(z[best]), start, end, distance)


def _shapes(null: str) -> list[Shape]:
    return [SHAPES["increasing"], SHAPES["decreasing"]] if null == "monotone" else [SHAPES[null]]


def cone_test(
    readings: Readings, metric: Array, null: str, tolerance: float
) -> ShapeEvidence | None:
    """None, if the readings say nothing of that shape. "monotone" is a union of two nulls, so it
    has the greater p-value and the lesser distance (Berger, 1982)."""
    each = [found for shape in _shapes(null) if (found := _against(readings, metric, shape))]
    if not each:
        return None
    log_pvalues = [one.log_pvalue for one in each]
    if tolerance:
        log_pvalues += [float(one.distance.log_pvalue(tolerance)[0]) for one in each]
    weakest = max(each, key=lambda one: (one.log_pvalue, -one.zscore))
    nearest = min(each, key=lambda one: (one.distance.estimate[0], -one.log_pvalue))
    return ShapeEvidence(
        max(log_pvalues), weakest.zscore, weakest.start, weakest.end, nearest.distance
    )


def nearest(places: Array, values: Array, weights: Array, null: str) -> Array:
    """The values of that shape which are nearest to these, by weighted least squares."""
    roots = np.sqrt(np.maximum(weights, _ROUNDING**0.5))
    each = []
    for shape in _shapes(null):
        constraints = shape.constraints(places) / roots
        each.append(constraints.T @ multipliers(constraints, roots * (values - values.mean())))
    return np.asarray(values + min(each, key=lambda change: change @ change) / roots)
