"""A logarithm-like change of a skewed or long-tailed column, under which its splines are laid.

An effect of income is smooth in its logarithm, and cubics in the income itself follow that badly.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.special

from rpkrr._ext import coding, spacing
from rpkrr._runtime.types import Array

#: A column is judged at this many of its quantiles, at evenly spaced normal scores.
_QUANTILES = 33
#: A warp must raise their correlation with the scores by this much. It leaves alone normal and
#: uniform columns, and takes exponential ones. studies/questions.py checks it.
_WORTHWHILE = 0.03


@dataclass(frozen=True)
class Warp:
    """asinh((x − centre) / width): a line near the centre, and a logarithm far from it."""

    centre: float
    width: float

    def __call__(self, x: Array) -> Array:
        return coding.warped(x, self.centre, self.width)

    def inverse(self, warped: Array) -> Array:
        return self.centre + self.width * np.sinh(warped)


@dataclass(frozen=True)
class Wrap:
    """A column's place within its period."""

    period: float

    def __call__(self, x: Array) -> Array:
        return np.mod(x, self.period)


@lru_cache(maxsize=16)
def _normal_scores(count: int) -> tuple[Array, Array]:
    """Evenly spaced ones for a sample of this size, and the ranks at which they lie."""
    scores = scipy.special.ndtri(0.5 / count) * np.linspace(1, -1, _QUANTILES)
    return scores, (scipy.special.ndtr(scores) * count).astype(np.intp)


def normalising_warp(sample: Array) -> Warp | None:
    """The warp about an end or the median that makes a varying sample most nearly normal."""
    scores, ranks = _normal_scores(len(sample))
    quantiles = np.sort(sample).take(ranks)
    if quantiles[0] == quantiles[-1]:
        return None
    centre, width, gain = spacing.best_warp(quantiles, scores)
    return Warp(centre, width) if gain >= _WORTHWHILE else None
