"""A logarithm-like change of a skewed or long-tailed column, under which its splines are laid.

An effect of income is smooth in its logarithm, and cubics in the income itself follow that badly.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: A column is judged at this many of its quantiles, at evenly spaced normal scores.
_QUANTILES = 33
#: A warp must raise their correlation with the scores by this much. It leaves alone normal and
#: uniform columns, and takes exponential ones. studies/questions.py checks it.
_WORTHWHILE = 0.03


@dataclass(frozen=True)
class Warp(Stored, tag="warp"):
    """asinh((x − centre) / width): a line near the centre, and a logarithm far from it."""

    centre: float
    width: float

    def __call__(self, x: Array) -> Array:
        return np.arcsinh((x - self.centre) / self.width)

    def inverse(self, warped: Array) -> Array:
        return self.centre + self.width * np.sinh(warped)


@dataclass(frozen=True)
class Wrap(Stored, tag="wrap"):
    """A column's place within its period."""

    period: float

    def __call__(self, x: Array) -> Array:
        return np.mod(x, self.period)


def _correlations(values: Array, scores: Array) -> Array:
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred @ scores / np.linalg.norm(centred, axis=-1) / np.linalg.norm(scores)


def normalising_warp(sample: Array) -> Warp | None:
    """The warp about an end or the median that makes a varying sample most nearly normal."""
    ordered = np.sort(sample)
    scores = scipy.special.ndtri(0.5 / len(ordered)) * np.linspace(1, -1, _QUANTILES)
    quantiles = ordered[(scipy.special.ndtr(scores) * len(ordered)).astype(np.intp)]
    span = quantiles[-1] - quantiles[0]
    if not span:
        return None
    centres = quantiles[[0, _QUANTILES // 2, -1]]
    gaps = quantiles - centres[:, None]
    # The widths to try are the distances from a centre to the quantiles.
    widths = np.where(np.abs(gaps) > 1e-100 * span, np.abs(gaps), span)
    found = _correlations(np.arcsinh(gaps[:, None, :] / widths[:, :, None]), scores)
    i, j = np.unravel_index(found.argmax(), found.shape)
    if found[i, j] < _correlations(gaps[1] / span, scores) + _WORTHWHILE:
        return None
    return Warp(float(centres[i]), float(widths[i, j]))
