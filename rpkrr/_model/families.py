"""The families: how the mean μ follows from the linear predictor η, and the variance from μ.

A family answers every question about itself, so no other module names one. McCullagh and Nelder
(1989, chapter 2) have the formulas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special
from scipy.special import xlogy

from rpkrr._ext import glm
from rpkrr._input.encoding import Encoding
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: η is held within this, as in src/glm.h, so that μ² does not overflow.
_LARGEST_PREDICTOR = 345.0


class Link(NamedTuple):
    """η as a function of μ, its inverse, and dμ/dη as a function of μ."""

    name: str
    predictor: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]


IDENTITY = Link("identity", lambda mu: mu, lambda eta: eta, np.ones_like)
LOGIT = Link("logit", scipy.special.logit, scipy.special.expit, lambda mu: mu * (1 - mu))
LOG = Link("log", np.log, np.exp, lambda mu: mu)


@dataclass(frozen=True)
class Distribution:
    """The variance function V(μ, θ), d log V / dη, and half of a row's deviance at (y, μ, θ).

    y lies from `least` to `most`, as `support` says in words. The dispersion of `counts` is 1
    unless they are overdispersed. Under a `canonical` link the deviance grows fast enough in η to
    refuse a step that overshoots.
    """

    link: Link
    variance: Callable[[Array, float], Array]
    variance_slope: Callable[[Array, float], Array | float]
    half_deviance: Callable[[Array, Array, float], Array]
    least: float = 0.0
    most: float = math.inf
    support: str = "0 or more"
    counts: bool = True
    canonical: bool = True
    has_theta: bool = False


def _negative_binomial_half_deviance(y: Array, mu: Array, theta: float) -> Array:
    rest = y - mu if theta == math.inf else (y + theta) * np.log1p((y - mu) / (mu + theta))
    return xlogy(y, y / mu) - rest


DISTRIBUTIONS = {
    "gaussian": Distribution(
        IDENTITY,
        variance=lambda mu, theta: np.ones_like(mu),
        variance_slope=lambda mu, theta: 0.0,
        half_deviance=lambda y, mu, theta: (y - mu) ** 2 / 2,
        least=-math.inf,
        counts=False,
    ),
    "binomial": Distribution(
        LOGIT,
        variance=lambda mu, theta: mu * (1 - mu),
        variance_slope=lambda mu, theta: 1 - 2 * mu,
        half_deviance=lambda y, mu, theta: xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)),
        most=1.0,
        support="between 0 and 1; for counts of successes, give proportions, with the trials as "
        "weights",
    ),
    "poisson": Distribution(
        LOG,
        variance=lambda mu, theta: mu,
        variance_slope=lambda mu, theta: 1.0,
        half_deviance=_negative_binomial_half_deviance,
    ),
    "negative_binomial": Distribution(
        LOG,
        variance=lambda mu, theta: mu + mu**2 / theta,
        variance_slope=lambda mu, theta: 1 + mu / (mu + theta),
        half_deviance=_negative_binomial_half_deviance,
        canonical=False,
        has_theta=True,
    ),
    "gamma": Distribution(
        LOG,
        variance=lambda mu, theta: mu**2,
        variance_slope=lambda mu, theta: 2.0,
        half_deviance=lambda y, mu, theta: y / mu - 1 - np.log(y / mu),
        least=math.ulp(0.0),
        support="positive",
        counts=False,
        canonical=False,
    ),
}


@dataclass(frozen=True)
class Family(Stored, tag="family"):
    """`theta` is the negative binomial's size: its variance is μ + μ²/θ."""

    name: str = "gaussian"
    theta: float = math.inf

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.name]

    @property
    def link(self) -> Link:
        return self.distribution.link

    @property
    def linear(self) -> bool:
        """Whether the model is least squares as it stands, so that it needs no iteration."""
        return self.distribution is DISTRIBUTIONS["gaussian"]

    @property
    def bounded(self) -> bool:
        """Whether y is a proportion, so that failures count as events do."""
        return self.distribution.most == 1

    @property
    def offsets_scale_weights(self) -> bool:
        """Whether the working weights are exp(η), so that an offset is a factor of each row."""
        return self.link is LOG and self.distribution.canonical

    def mean(self, eta: Array) -> Array:
        return self.link.mean(np.clip(eta, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))

    def variance_slope(self, eta: Array) -> Array:
        """d log V / dη. Times √(φ / working weight), it is the skewness of y."""
        slopes = self.distribution.variance_slope(self.mean(eta), self.theta)
        return np.broadcast_to(slopes, eta.shape)

    def working(self, eta: Array, y: Array, weights: Array | None = None) -> glm.Working:
        """The weights w (dμ/dη)² / V(μ), the residuals (y − μ) / (dμ/dη), and the deviance."""
        if self.name in glm.FAMILIES:
            return glm.working(self.name, eta, y, weights, self.theta)
        return self.working_by_numpy(eta, y, weights)

    def working_by_numpy(self, eta: Array, y: Array, weights: Array | None) -> glm.Working:
        law, mu, w = self.distribution, self.mean(eta), 1.0 if weights is None else weights
        slope = self.link.slope(mu)
        deviance = 2 * float(np.sum(w * law.half_deviance(y, mu, self.theta)))
        return glm.Working(w * slope**2 / law.variance(mu, self.theta), (y - mu) / slope, deviance)

    def shift(self, observed: Array, expected: Array, weight: Array) -> Array:
        """The change in η that takes a total Σwμ to Σwy: exactly, under the log link."""
        with np.errstate(divide="ignore"):
            change = np.log(observed / expected)
            if self.bounded:
                failures = np.maximum(weight - observed, 0.0)
                change -= np.log(failures / np.maximum(weight - expected, np.finfo(float).tiny))
        return change

    def require_support(self, y: Encoding, bounds: Array) -> None:
        """`bounds` are the least and greatest values of each response."""
        law = self.distribution
        outside = (bounds < law.least) | (bounds > law.most)
        if outside.any():
            j, end = np.argwhere(outside.T)[0]
            raise DataValueError(
                "y",
                f'{y.where(j)} reaches {bounds[end, j]:g}, but under family="{self.name}" it '
                f"must be {law.support}",
            )


GAUSSIAN = Family()


def checked_family(name: str) -> Family:
    return Family(checks.choice("family", name, DISTRIBUTIONS))
