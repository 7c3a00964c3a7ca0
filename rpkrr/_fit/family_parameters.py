"""The likeliest shape of a family at some fitted means: θ, or Tweedie's power."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.special

from rpkrr._families import tweedie
from rpkrr._families.families import Family
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.points import WorkingResiduals
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Total

#: Counts whose variance exceeds their mean by a smaller share are Poisson, and θ is infinite.
_POISSON = 1e-4
#: The power's range, as in mgcv. Nearer to 1 the likelihood has a peak at every lattice of y.
_POWERS = 1.01, 1.99
#: The likelihood is differenced over this much of the power, and no step is longer than the second.
_DIFFERENCE, _LONGEST = 1e-3, 0.1
#: The peaks in φ narrow as the power nears 1. So that the steps keep to the one that they are on,
#: none goes more than this share of the way there.
_TOWARD_ONE = 0.25
#: Newton's steps end at this length, when the next would be about its square; or at this number.
_SETTLED, _MOST_STEPS = 3e-3, 40


class _Rows(NamedTuple):
    """y and w as columns; and each row's μ at the nodes of any posterior, with their `chances`."""

    y: Array
    w: Array
    mu: Array
    chances: Array

    @classmethod
    def of(cls, reading: Reading) -> "_Rows":
        at, block = reading.point, reading.block
        deviations, chances = at.posterior.nodes(block) if at.posterior else (0.0, np.ones(1))
        mu = at.family.mean(at.predictor(block, reading.rows) + deviations)
        w = block.values.get("weights", np.ones((len(block), 1)))
        return cls(block.responses(at.responses), w, mu, chances)

    def total(self, values: Array) -> float:
        """Σ w E values."""
        return float(np.sum(self.w * self.chances * values))


def _weighted_sum(function: Callable[[Array], Array], values: Array, weights: Array) -> float:
    """Of a costly function, at values that counts repeat many times."""
    distinct, places = np.unique(values, return_inverse=True)
    return float(function(distinct) @ np.bincount(places, weights, len(distinct)))


def _theta_sums(reading: Reading) -> Array:
    """Σ(w(y − μ)² − y), Σμ², Σμ, and the log likelihood's two derivatives in θ.

    A row of weight w is the mean of w counts, so wy has the mean wμ and the size wθ.
    """
    rows, theta = _Rows.of(reading), reading.point.family.theta
    y, w, mu, _ = rows
    moments = [rows.total(one) for one in ((y - mu) ** 2 - y / w, mu**2 / w, mu / w)]
    if theta == math.inf:
        return np.array([*moments, 0.0, 0.0])
    excess, some = (mu - y) / (mu + theta), y[:, 0] > 0
    own = w[some, 0]
    sizes = np.concatenate([own * theta + own * y[some, 0], own * theta])
    trigamma = partial(scipy.special.zeta, 2)  # ζ(2, x) is ψ′(x).
    slope = _weighted_sum(scipy.special.psi, sizes, np.append(own, -own))
    slope += rows.total(excess - np.log1p(mu / theta))
    curvature = _weighted_sum(trigamma, sizes, np.append(own**2, -(own**2)))
    curvature += rows.total((mu / theta - excess) / (mu + theta))
    return np.array([*moments, slope, curvature])


async def next_theta(survey: Survey, at: WorkingResiduals) -> float:
    """Newton's step in log θ for the likelihood at these means (Lawless, 1987).

    From θ = ∞ it is the moment estimate, whose numerator is the likelihood's slope in 1/θ there.
    """
    excess, squares, means, slope, curvature = await sums_of(survey, Total(at, _theta_sums))
    theta = at.family.theta
    if excess <= 0 and slope >= 0:  # The likelihood rises here, and still does at θ = ∞.
        return math.inf
    if theta == math.inf:
        theta = squares / excess
    else:
        slope, curvature = theta * slope, theta * slope + theta**2 * curvature
        # Far from its maximum the likelihood is not concave, so no step is longer than 1.
        theta *= math.exp(slope / max(-curvature, abs(slope), np.finfo(float).tiny))
    return float(theta) if squares / theta > _POISSON * means else math.inf


def _power_sums(powers: Array, phi: float | None, reading: Reading) -> Array:
    """For each power, the log likelihood and its two derivatives in log φ.

    Without a φ, they are the deviance and the number of y that are not 0.
    """
    rows, found = _Rows.of(reading), []
    y, w = rows.y[:, 0], rows.w[:, 0]
    some = np.flatnonzero(y > 0)
    for power in powers:
        half = rows.total(tweedie.half_deviance(rows.y, rows.mu, power))
        if phi is None:
            return np.array([2 * half, len(some)])
        found.append(tweedie.series(y[some], w[some], phi, power).sum(axis=1))
        found[-1] += np.array([-half, half, -half]) / phi
    return np.array(found)


async def _likeliest_power(survey: Survey, at: WorkingResiduals) -> Family:
    """Newton's method in the power and log φ."""
    power, phi, offsets = at.family.power, at.family.phi, _DIFFERENCE * np.array([0, -1, 1])
    if phi is None:
        first = Total(at, partial(_power_sums, offsets[:1] + power, None))
        deviance, count = await sums_of(survey, first)
        phi = max(deviance / count, np.finfo(float).eps)
    for _ in range(_MOST_STEPS):
        powers, step = power + offsets[: 1 if at.family.held else 3], 0.0
        sums = await sums_of(survey, Total(at, partial(_power_sums, powers, phi)))
        slope, curvature = sums[0, 1], max(-sums[0, 2], abs(sums[0, 1]), np.finfo(float).tiny)
        if not at.family.held:
            rise, cross = (sums[2, :2] - sums[1, :2]) / (2 * _DIFFERENCE)
            # Those of the profile likelihood, in which φ follows the power.
            bend = (
                2 * sums[0, 0] - sums[1, 0] - sums[2, 0]
            ) / _DIFFERENCE**2 - cross**2 / curvature
            rise += cross * slope / curvature
            step = rise / max(bend, abs(rise) / _LONGEST, np.finfo(float).tiny)
            step = max(step, -_TOWARD_ONE * (power - 1))
            step = float(np.clip(power + step, *_POWERS)) - power
            slope += cross * step
        reach = 4 * (power - 1)  # About the width of a peak.
        change = float(np.clip(slope / curvature, -reach, reach))
        power, phi = power + step, phi * math.exp(change)
        if max(abs(step), abs(change)) < _SETTLED * min(reach, 1.0):
            break
    return replace(at.family, power=power, phi=phi)


async def next_family(survey: Survey, at: WorkingResiduals) -> Family:
    """The residuals' family, with its shape at the likeliest for these means, or a step nearer."""
    if at.family.distribution.shape == "power":
        return await _likeliest_power(survey, at)
    return replace(at.family, theta=await next_theta(survey, at))
