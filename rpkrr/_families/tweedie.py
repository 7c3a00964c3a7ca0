"""Tweedie's law with a power p between 1 and 2: the sum of a Poisson number of gamma variables.

Its variance is φμᵖ/w. There are μ^(2−p) w / (φ(2 − p)) variables on average, each of the shape
α = (2 − p)/(p − 1). The density is a series over their number j (Dunn and Smyth, 2005).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special
from scipy.special import gammaln

from rpkrr._ext import glm
from rpkrr._runtime.types import Array

#: A series is summed at this many j, which span at least ±8 of its standard deviations. Where they
#: skip some j, the terms are so smooth that the sum is still exact to rounding.
_TERMS = 33


def half_deviance(y: Array, mu: Array, power: float) -> Array:
    rest, y = 2 - power, np.broadcast_to(y, np.broadcast(y, mu).shape)
    found, some = mu ** (1 - power) * (mu / rest - y / (1 - power)), np.flatnonzero(y > 0)
    found.flat[some] += y.flat[some] ** rest / (rest * (1 - power))  # A power of 0 is slow.
    return found


def _counts(centre: Array, deviation: Array) -> tuple[Array, Array]:
    """The first j at which each row's series is summed, and the step between them."""
    step = np.ceil(deviation / 2)
    return np.maximum(np.rint(centre) - step * (_TERMS // 2), 1.0), step


def series(y: Array, w: Array, phi: float, power: float) -> Array:
    """For positive y: the log density at μ = y, and its first two derivatives in log φ."""
    alpha, mean = (2 - power) / (power - 1), w * y ** (2 - power) / (phi * (2 - power))
    first, step = _counts(mean, np.sqrt(mean / (1 + alpha)))
    log_total, excess, variance = glm.tweedie_series(mean, first, step, _TERMS, alpha)
    density = log_total + np.log(step / y) - (1 + alpha) * mean
    return np.array([density, -(1 + alpha) * excess, (1 + alpha) * ((1 + alpha) * variance - mean)])


def saturated(y: Array, w: Array, phi: float, power: float) -> Array:
    found, some = np.zeros(len(y)), y > 0
    found[some] = series(y[some], w[some], phi, power)[0]
    return found


@dataclass(frozen=True)
class CompoundPoisson:
    """The two tails, under the names that SciPy's laws give them."""

    mu: Array
    w: Array
    phi: float
    power: float

    def _mixed(self, tail: Callable[[Array, Array], Array], y: Array) -> tuple[Array, Array]:
        """The chance of no variables, and the tail's mean over their other numbers."""
        p, alpha = self.power, (2 - self.power) / (self.power - 1)
        mean = self.w * self.mu ** (2 - p) / (self.phi * (2 - p))
        first, step = _counts(mean, np.sqrt(mean))
        j = first[:, None] + step[:, None] * np.arange(_TERMS)
        chances = np.exp(j * np.log(mean)[:, None] - mean[:, None] - gammaln(j + 1))
        scaled = np.maximum(y, 0.0) * mean * alpha / self.mu
        return np.exp(-mean), step * np.sum(chances * tail(j * alpha, scaled[:, None]), axis=1)

    def cdf(self, y: Array) -> Array:
        none, some = self._mixed(scipy.special.gammainc, y)
        return none * (y >= 0) + some

    def sf(self, y: Array) -> Array:
        none, some = self._mixed(scipy.special.gammaincc, y)
        return none * (y < 0) + some
