"""The laws of y about its mean μ. McCullagh and Nelder (1989, chapter 2) have the formulas.

Each formula takes the law's shape as well: the negative binomial's size θ, or Tweedie's power.
A row of weight w is the mean of w rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from rpkrr._families import tweedie
from rpkrr._families.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT, Link
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Distribution:
    """`variance` is V(μ), and `variance_slope` is d log V / dη under the first of the `links`.

    `half_deviance` is that of a row (y, μ). `saturated` is its log likelihood at μ = y, from
    (y, w, φ). `law` gives, from (μ, w, φ), the law of y; or of wy, if those are `counts`.

    y lies from `least` to `most`, as `support` says in words. The dispersion of counts is 1
    unless they are overdispersed. If the first link is `canonical`, the deviance grows fast enough
    in η to refuse a step that overshoots. `shape` names the shape, if there is one.
    """

    links: tuple[Link, ...]
    variance: Callable[[Array, float], Array]
    variance_slope: Callable[[Array, float], Array | float]
    half_deviance: Callable[[Array, Array, float], Array]
    saturated: Callable[[Array, Array, float, float], Array]
    law: Callable[[Array, Array, float, float], Any]
    least: float = 0.0
    most: float = math.inf
    support: str = "0 or more"
    counts: bool = True
    canonical: bool = True
    shape: str | None = None


def _stats() -> Any:
    import scipy.stats  # It takes longer to import than all the rest.

    return scipy.stats


def _binomial_saturated(y: Array, w: Array, phi: float, shape: float) -> Array:
    ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w * (1 - y) + 1)
    return ways + w * (xlogy(y, y) + xlogy(1 - y, 1 - y))


def _count_half_deviance(y: Array, mu: Array, theta: float) -> Array:
    rest = y - mu if theta == math.inf else (y + theta) * np.log1p((y - mu) / (mu + theta))
    return xlogy(y, y / mu) - rest


def _count_saturated(y: Array, w: Array, phi: float, theta: float) -> Array:
    """That of a zero is 0. As in R, a weight multiplies a Poisson row's log likelihood."""
    found, some = np.zeros(len(y)), y > 0
    y, w = y[some], w[some]
    if theta == math.inf:
        found[some] = w * (y * np.log(y) - gammaln(y + 1) - y)
        return found
    count, size = w * y, w * theta
    found[some] = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    found[some] -= count * np.log1p(theta / y) + size * np.log1p(y / theta)
    return found


def _count_law(mu: Array, w: Array, phi: float, theta: float) -> Any:
    if theta == math.inf:
        return _stats().poisson(w * mu)
    return _stats().nbinom(w * theta, theta / (theta + mu))


def _gamma_saturated(y: Array, w: Array, phi: float, shape: float) -> Array:
    return xlogy(w / phi, w / phi) - w / phi - gammaln(w / phi) - np.log(y)


DISTRIBUTIONS = {
    "gaussian": Distribution(
        (IDENTITY, LOG),
        variance=lambda mu, shape: np.ones_like(mu),
        variance_slope=lambda mu, shape: 0.0,
        half_deviance=lambda y, mu, shape: (y - mu) ** 2 / 2,
        saturated=lambda y, w, phi, shape: np.log(w / (2 * math.pi * phi)) / 2,
        law=lambda mu, w, phi, shape: _stats().norm(mu, np.sqrt(phi / w)),
        least=-math.inf,
        counts=False,
    ),
    "binomial": Distribution(
        (LOGIT, PROBIT, CLOGLOG),
        variance=lambda mu, shape: mu * (1 - mu),
        variance_slope=lambda mu, shape: 1 - 2 * mu,
        half_deviance=lambda y, mu, shape: xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)),
        saturated=_binomial_saturated,
        law=lambda mu, w, phi, shape: _stats().binom(np.rint(w), mu),
        most=1.0,
        support="between 0 and 1; for counts of successes, give proportions, with the trials as "
        "weights",
    ),
    "poisson": Distribution(
        (LOG,),
        variance=lambda mu, shape: mu,
        variance_slope=lambda mu, shape: 1.0,
        half_deviance=_count_half_deviance,
        saturated=_count_saturated,
        law=_count_law,
    ),
    "negative_binomial": Distribution(
        (LOG,),
        variance=lambda mu, theta: mu + mu**2 / theta,
        variance_slope=lambda mu, theta: 1 + mu / (mu + theta),
        half_deviance=_count_half_deviance,
        saturated=_count_saturated,
        law=_count_law,
        canonical=False,
        shape="theta",
    ),
    "gamma": Distribution(
        (LOG,),
        variance=lambda mu, shape: mu**2,
        variance_slope=lambda mu, shape: 2.0,
        half_deviance=lambda y, mu, shape: y / mu - 1 - np.log(y / mu),
        saturated=_gamma_saturated,
        law=lambda mu, w, phi, shape: _stats().gamma(w / phi, scale=mu * phi / w),
        least=math.ulp(0.0),
        support="positive",
        counts=False,
        canonical=False,
    ),
    "tweedie": Distribution(
        (LOG,),
        variance=lambda mu, power: mu**power,
        variance_slope=lambda mu, power: power,
        half_deviance=tweedie.half_deviance,
        saturated=tweedie.saturated,
        law=tweedie.CompoundPoisson,
        counts=False,
        canonical=False,
        shape="power",
    ),
}
