"""A family: a distribution with its link and its shape. It answers every question about itself."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpkrr._ext import glm
from rpkrr._families.distributions import DISTRIBUTIONS, Distribution
from rpkrr._families.links import IDENTITY, LOG, LOGIT, Link
from rpkrr._input.encoding import Encoding
from rpkrr._runtime import checks
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array

_NONE = np.zeros(1)


class Working(NamedTuple):
    """The weights w (dμ/dη)² / V(μ), the residuals (y − μ) / (dμ/dη), and the deviance."""

    weight: Array
    residual: Array
    deviance: float


@dataclass(frozen=True)
class Family:
    """`theta` is the negative binomial's size: its variance is μ + μ²/θ.

    Tweedie's `power` is estimated unless it is `held`, and `phi` is the likeliest dispersion beside
    it, once that is known. `other_link` is the link's place among the distribution's.
    """

    name: str = "gaussian"
    theta: float = math.inf
    other_link: int = 0
    power: float = 1.5
    held: bool = False
    phi: float | None = None

    __getstate__ = without_caches

    @cached_property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.name]

    @cached_property
    def link(self) -> Link:
        return self.distribution.links[self.other_link]

    @cached_property
    def description(self) -> str:
        return self.name + f" ({self.link.name} link)" * bool(self.other_link)

    @cached_property
    def shape(self) -> float:
        return self.power if self.distribution.shape == "power" else self.theta

    @cached_property
    def linear(self) -> bool:
        """Whether the model is least squares as it stands, so that it needs no iteration."""
        return self.link is IDENTITY

    @cached_property
    def canonical(self) -> bool:
        return self.distribution.canonical and not self.other_link

    @cached_property
    def bounded(self) -> bool:
        """Whether y is a proportion, so that failures count as events do."""
        return self.distribution.most == 1

    @property
    def offsets_scale_weights(self) -> bool:
        """Whether the working weights are exp(η), so that an offset is a factor of each row."""
        return self.link is LOG and self.canonical

    def mean(self, eta: Array) -> Array:
        return self.link.mean(np.clip(eta, *self.link.bounds))

    def variance_slope(self, eta: Array) -> Array:
        """d log V / dη. Times √(φ / working weight), it is the skewness of y."""
        mu, law = self.mean(eta), self.distribution
        slopes = law.variance_slope(mu, self.shape)
        if self.other_link:
            slopes = slopes * self.link.slope(mu) / law.links[0].slope(mu)
        return np.broadcast_to(slopes, eta.shape)

    @cached_property
    def is_compiled(self) -> bool:
        return self.name in glm.FAMILIES and not self.other_link

    def working(self, eta: Array, y: Array, weights: Array | None = None) -> Working:
        """Of some rows, in one dimension."""
        if not self.is_compiled:
            return self.working_by_numpy(eta, y, weights)
        eta, y = (np.ascontiguousarray(one, float)[:, None] for one in (eta, y))
        prior = None if weights is None else np.ascontiguousarray(weights, float)
        found = glm.working(self.name, eta, None, y, prior, None, np.array([self.theta]), _NONE)
        return Working(found.weight[:, 0], found.residual[:, 0], float(found.deviance[0]))

    def working_by_numpy(self, eta: Array, y: Array, weights: Array | None) -> Working:
        law, mu, w = self.distribution, self.mean(eta), 1.0 if weights is None else weights
        slope = self.link.slope(mu)
        deviance = 2 * float(np.sum(w * law.half_deviance(y, mu, self.shape)))
        return Working(w * slope**2 / law.variance(mu, self.shape), (y - mu) / slope, deviance)

    def losses(self, eta: Array, y: Array) -> Array:
        """Half of each deviance, less a function of y alone. y may be a column."""
        eta = np.clip(eta, *self.link.bounds)
        if self.link is LOGIT:
            return np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta))) - y * eta
        if self.offsets_scale_weights:
            return np.exp(eta) - y * eta
        if self.link.complement is not None:
            return -y * np.log(self.link.mean(eta)) - (1 - y) * np.log(self.link.complement(eta))
        return self.distribution.half_deviance(y, self.link.mean(eta), self.shape)

    def shift(self, observed: Array, expected: Array, weight: Array) -> Array:
        """The change in η that takes a total Σwμ to Σwy: exactly, under the log link."""
        with np.errstate(divide="ignore"):
            if not self.bounded:
                return np.log(np.maximum(observed, 0.0) / expected)
            shares = np.clip(expected / weight, np.finfo(float).tiny, 1 - np.finfo(float).eps)
            return self.link.predictor(np.minimum(observed / weight, 1)) - self.link.predictor(
                shares
            )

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


#: Each name's family under its usual link.
_USUAL = {name: Family(name) for name in DISTRIBUTIONS}
GAUSSIAN = _USUAL["gaussian"]


def checked_family(name: str, link: str | None = None, power: float | None = None) -> Family:
    family = _USUAL[checks.choice("family", name, DISTRIBUTIONS)]
    law = family.distribution
    if link is not None:
        links = [one.name for one in law.links]
        place = links.index(checks.choice(f'link, for "{name}",', link, links))
        family = Family(name, other_link=place)
    if power is None:
        return family
    if law.shape != "power":
        raise ValueError(f'power applies only to family="tweedie"; got family={name!r}')
    if not 1 < checks.real("power", power) < 2:
        raise ValueError(f"power must lie strictly between 1 and 2; got {power}")
    return Family(name, power=float(power), held=True)
