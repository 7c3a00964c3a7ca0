"""Three ways to lay a numeric column on [0, 1], and the cubic spline kernel on any of them."""

from dataclasses import dataclass

import numpy as np

from rpkrr._bases.landmarks import spaced
from rpkrr._runtime.types import Array

#: Possible knots between the pilot's extremes and the data's, where rows lie that it did not see.
_UNSEEN = 8
#: Keeps the knots from falling exactly between two points of an evenly spaced design.
_OFFSET = 0.137


@dataclass(frozen=True)
class Scales:
    """Ascending `points` of a column, and their places on each scale.

    `blended` is the mean of `own`, `rank` and the scale of the root of the density. Equal steps
    on it resolve both the bulk of the rows and their tails.
    """

    points: Array
    own: Array
    rank: Array
    blended: Array

    @property
    def unevenness(self) -> float:
        """Kolmogorov's distance between the column and an even spread over its range."""
        return float(np.abs(self.own - self.rank).max())

    def knots(self, size: int) -> Array:
        chosen = spaced(np.diff(self.blended), max(size, 2), _OFFSET)
        return self.points[np.union1d(chosen, [0, len(self.points) - 1])]


def _unit(lengths: Array) -> Array:
    places = np.append(0.0, np.cumsum(lengths))
    return places / places[-1]


def scales(sample: Array, bounds: Array, whole: bool) -> Scales:
    """From the pilot's values of a column that is not constant. They may be the `whole` of it."""
    points, counts = np.unique(np.append(sample, bounds), return_counts=True)
    gaps, rows = np.diff(points), counts[1:] + counts[:-1]
    own, rank = _unit(gaps), _unit(rows)
    blended = (own + rank + _unit(np.sqrt(gaps * rows))) / 3
    if whole:
        return Scales(points, own, rank, blended)
    tails = np.linspace(bounds, [sample.min(), sample.max()], _UNSEEN)
    finer = np.union1d(points, tails.clip(*bounds))
    return Scales(finer, *(np.interp(finer, points, one) for one in (own, rank, blended)))


def sobolev_features(places: Array) -> Array:
    """Functions at ascending places u in [0, 1] that are orthonormal in `Sobolev(2)`'s norm.

    That norm is (∫f)² + (∫f′)² + ∫f″². The functions are 1, u − ½, and for each inner place t the
    hinge (u − t)₊, less its mean and its mean slope. A hinge stands for f″ over the stretch about
    t, so it is scaled by the root of that stretch's length.
    """
    u, t = places[:, None], places[1:-1]
    hinges = np.maximum(u - t, 0.0) - (1 - t) ** 2 / 2 - (1 - t) * (u - 0.5)
    stretches = np.maximum(places[2:] - places[:-2], 0.0) / 2
    return np.hstack([np.ones_like(u), u - 0.5, hinges * np.sqrt(stretches)])
