"""The links: how the linear predictor η and the mean μ follow from each other."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array


class Link(NamedTuple):
    """η as a function of μ, its inverse, and dμ/dη as a function of μ.

    `ratio` names the exponential of a difference in η, if that has a meaning. A fit holds η
    within `bounds`: where μ² does not overflow, as in src/glm.h, and a probability is not 0 or 1.
    The link of a probability has a `complement`: 1 − μ from η, with the digits that μ loses near 1.
    Its `bend` is (d²μ/dη²) / (dμ/dη), also from η.
    """

    name: str
    predictor: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    ratio: str | None = None
    bounds: tuple[float, float] = (-345.0, 345.0)
    complement: Callable[[Array], Array] | None = None
    bend: Callable[[Array], Array] = np.zeros_like


IDENTITY = Link(
    "identity", lambda mu: mu, lambda eta: eta, np.ones_like, None, (-math.inf, math.inf)
)
LOG = Link("log", np.log, np.exp, lambda mu: mu, "ratio")
LOGIT = Link(
    "logit",
    scipy.special.logit,
    scipy.special.expit,
    lambda mu: mu * (1 - mu),
    "odds ratio",
    complement=lambda eta: scipy.special.expit(-eta),
    bend=lambda eta: -np.tanh(eta / 2),
)
PROBIT = Link(
    "probit",
    scipy.special.ndtri,
    scipy.special.ndtr,
    lambda mu: np.exp(-(scipy.special.ndtri(mu) ** 2) / 2) / math.sqrt(2 * math.pi),
    bounds=(-7.5, 7.5),
    complement=lambda eta: scipy.special.ndtr(-eta),
    bend=np.negative,
)
CLOGLOG = Link(
    "cloglog",
    lambda mu: np.log(-np.log1p(-mu)),
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda mu: -scipy.special.xlog1py(1 - mu, -mu),
    "hazard ratio",
    bounds=(-60.0, 3.4),
    complement=lambda eta: np.exp(-np.exp(eta)),
    bend=lambda eta: -np.expm1(eta),
)
