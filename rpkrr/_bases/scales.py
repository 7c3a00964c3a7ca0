"""Three ways to lay a numeric column on [0, 1]."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import spacing
from rpkrr._runtime.types import Array

#: The most knots that may lie beyond the pilot's values at each end.
_UNSEEN = 20
#: Keeps the knots from falling exactly between two points of an evenly spaced design.
_OFFSET = 0.137
#: A scale's slope is averaged over this share of its steps. No step changes by more than the second
#: figure in logs, so that a true gap in the data does not swallow the rest.
_WINDOW, _LARGEST_CHANGE = 0.08, 1.0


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

    def places(self, scale: Array, points: Array) -> Array:
        """Where these ascending points, from end to end of the column, lie on one of its scales.

        A sample's ranks are rough, and a curve that is smooth in them would be rough in x. So the
        places are made a smooth function of those on the column's own scale.
        """
        own = np.interp(points, self.points, self.own)
        if scale is self.own:
            return own
        rough = np.interp(points, self.points, scale)
        return spacing.smoothed(rough, own, _WINDOW, _LARGEST_CHANGE)

    def knots(self, size: int) -> Array:
        if size <= 2:
            return self.points[[0, -1]]
        chosen = spacing.spaced(self.blended[1:] - self.blended[:-1], size, _OFFSET)
        return self.points.take(chosen)


def scales(sample: Array, bounds: Array, multiplicity: float) -> Scales:
    """From the pilot's values of a column that is not constant, each standing for so many rows."""
    ordered = np.concatenate([bounds[:1], sample, bounds[1:]])
    ordered.sort()
    # Rows that the pilot did not see lie between its extremes and the data's, and may need knots.
    count = min(int(multiplicity) - 1, _UNSEEN)
    shares = np.arange(1, count + 1) / (count + 1)
    starts, stops = ordered[[0, -2], None], ordered[[1, -1], None]
    unseen = (starts + (stops - starts) * shares).ravel()
    return Scales(*spacing.places(ordered, unseen))
