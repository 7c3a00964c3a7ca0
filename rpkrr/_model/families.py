"""The families: how the mean follows from the linear predictor η, and the variance from the mean.

To add one, give it a row in `_LAWS` and a case in src/glm.h, which finds the working weights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from rpkrr._input.encoding import Encoding
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored


class Link(NamedTuple):
    """η as a function of μ, its inverse, and dμ/dη as a function of μ."""

    name: str
    predictor: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]


IDENTITY = Link("identity", lambda mu: mu, lambda eta: eta, np.ones_like)
LOGIT = Link("logit", scipy.special.logit, scipy.special.expit, lambda mu: mu * (1 - mu))
LOG = Link("log", np.log, np.exp, lambda mu: mu)


class _Law(NamedTuple):
    """y lies from `least` to `most`, as `support` says in words.

    `variance_slope` is d log V / dη, for the variance function V, as a function of μ and θ.
    """

    link: Link
    least: float
    most: float
    support: str
    variance_slope: Callable[[Array, float], Array | float]


_PROPORTIONS = (
    "between 0 and 1; for counts of successes, give proportions, with the trials as weights"
)
_LAWS = {
    "gaussian": _Law(IDENTITY, -math.inf, math.inf, "finite", lambda mu, theta: 0.0),
    "binomial": _Law(LOGIT, 0.0, 1.0, _PROPORTIONS, lambda mu, theta: 1 - 2 * mu),
    "poisson": _Law(LOG, 0.0, math.inf, "0 or more", lambda mu, theta: 1.0),
    "negative_binomial": _Law(
        LOG, 0.0, math.inf, "0 or more", lambda mu, theta: 1 + mu / (mu + theta)
    ),
    "gamma": _Law(LOG, math.ulp(0.0), math.inf, "positive", lambda mu, theta: 2.0),
}
#: η is held within this, as in src/glm.h, so that μ² does not overflow.
_LARGEST_PREDICTOR = 345.0


@dataclass(frozen=True)
class Family(Stored, tag="family"):
    """`theta` is the negative binomial's size: its variance is μ + μ²/θ."""

    name: str = "gaussian"
    theta: float = math.inf

    @property
    def link(self) -> Link:
        return _LAWS[self.name].link

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def has_theta(self) -> bool:
        return self.name == "negative_binomial"

    def variance_slope(self, eta: Array) -> Array:
        """d log V / dη. Times √(φ / working weight), it is the skewness of y."""
        mu = self.link.mean(np.clip(eta, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))
        return np.broadcast_to(_LAWS[self.name].variance_slope(mu, self.theta), eta.shape)

    def require_support(self, y: Encoding, bounds: Array) -> None:
        """`bounds` are the least and greatest values of each response."""
        law = _LAWS[self.name]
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
    return Family(checks.choice("family", name, _LAWS))
