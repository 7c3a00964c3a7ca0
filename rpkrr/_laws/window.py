"""A window of levels ℓ = −log p, over which the search averages its price.

docs/derivations/search.md numbers the equations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A wider window lowers the variance. Beyond these widths its bias passes half a percent.
RELATIVE_WIDTH, GREATEST_WIDTH = 1.25, 4.0
#: Six Gauss–Legendre nodes integrate e^−ℓ over such a window to seven digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class Window:
    """A range of levels, over which a ramp rises from 0 to 1 (equation 2).

    Its kernel is the density of the levels at which the squared ramp says that one try rejects.
    """

    start: float

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Levels, and weights for integrals against the slope of the squared ramp."""
        heights = (_NODES + 1) / 2
        return self.start + self.width * heights, _WEIGHTS * heights

    @property
    def width(self) -> float:
        return min(RELATIVE_WIDTH * self.start, GREATEST_WIDTH)

    def _mean(self, function: Callable[[Array], Array]) -> float:
        levels, weights = self._quadrature
        return float(np.average(function(levels), weights=weights * np.exp(-levels)))

    @cached_property
    def log_level(self) -> float:
        """The log of the level that the window stands for."""
        return self._mean(np.log)

    @cached_property
    def anchors(self) -> tuple[float, float]:
        """Two levels near which a ramp that is linear in the statistic is made exact.

        One standard deviation either side of the kernel's mean, a quadratic error averages to zero.
        """
        mean = self._mean(lambda levels: levels)
        deviation = math.sqrt(self._mean(lambda levels: (levels - mean) ** 2))
        return mean - deviation, mean + deviation

    @cached_property
    def _one_try(self) -> list[tuple[float, float]]:
        """The quadrature's weights, and at each level the log of the chance that one try misses."""
        levels, weights = self._quadrature
        return list(zip(weights.tolist(), np.log1p(-np.exp(-levels)).tolist(), strict=True))

    def _rejection(self, tries: float) -> tuple[float, float]:
        """The mean squared ramp of the best of so many independent tries, and its derivative."""
        value = slope = 0.0
        for weight, log_miss in self._one_try:
            value -= weight * math.expm1(tries * log_miss)
            slope -= weight * math.exp(tries * log_miss) * log_miss
        return value, slope

    def tries(self, price: float, most: float) -> float:
        """The τ at which independent tries reject `price` times as often as one (equation 4).

        The chance is concave in τ, so Newton's steps from 0 rise to the root, if there is one.
        """
        target, tries, step = price * self._rejection(1.0)[0], 0.0, math.inf
        while tries < most and step > 1e-6 * tries:
            value, slope = self._rejection(tries)
            step = (target - value) / slope if slope else math.inf
            tries += step
        return min(tries, most)
