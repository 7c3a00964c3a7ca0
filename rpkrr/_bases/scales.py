"""Three ways to lay a numeric column on [0, 1], and the cubic spline kernel on any of them."""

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
        """Where these ascending points, from end to end of the column, lie on one of its scales."""
        own = np.interp(points, self.points, self.own)
        return own if scale is self.own else smoothed(np.interp(points, self.points, scale), own)

    def knots(self, size: int) -> Array:
        if size <= 2:
            return self.points[[0, -1]]
        chosen = spacing.spaced(self.blended[1:] - self.blended[:-1], size, _OFFSET)
        return self.points[sorted({0, *chosen.tolist(), len(self.points) - 1})]


def _unit(lengths: Array) -> Array:
    places = np.append(0.0, np.cumsum(lengths))
    return places / places[-1]


def scales(sample: Array, bounds: Array, multiplicity: float) -> Scales:
    """From the pilot's values of a column that is not constant, each standing for so many rows."""
    ordered = np.concatenate([bounds[:1], sample, bounds[1:]])
    ordered.sort()
    # Rows that the pilot did not see lie between its extremes and the data's, and may need knots.
    count = min(int(multiplicity) - 1, _UNSEEN)
    shares = np.arange(1, count + 1) / (count + 1)
    unseen = np.concatenate([a + (b - a) * shares for a, b in (ordered[:2], ordered[-2:])])
    return Scales(*spacing.places(ordered, unseen))


def smoothed(places: Array, own: Array) -> Array:
    """Ascending places on some scale, made a smooth function of their places on the `own` scale.

    A sample's ranks are rough, and a curve that is smooth in them would be rough in x. So the log
    of the slope between the two scales is averaged over neighbouring steps.
    """
    steps, own_steps = np.diff(places), np.diff(own)
    usable = (steps > 0) & (own_steps > 0)
    slopes = np.log(steps[usable] / own_steps[usable])
    index = np.arange(len(slopes))
    window = np.exp(-0.5 * ((index[:, None] - index) / (_WINDOW * len(places))) ** 2)
    change = window @ slopes / window.sum(axis=1) - slopes
    steps[usable] *= np.exp(np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE))
    return _unit(steps)


def sobolev_features(places: Array) -> Array:
    """Functions at ascending places u in [0, 1] that are orthonormal in `Sobolev(2)`'s norm.

    That norm is (∫f)² + (∫f′)² + ∫f″². The functions are 1, u − ½, and for each inner place t the
    hinge (u − t)₊, less its mean and its mean slope. A hinge stands for f″ over the stretch about
    t, so it is scaled by the root of that stretch's length.
    """
    u, t = places[:, None], places[1:-1]
    features = np.ones((len(u), len(u)))
    features[:, 1:2] = line = u - 0.5
    hinges = np.maximum(u - t, 0.0) - (1 - t) * ((1 - t) / 2 + line)
    stretches = np.maximum(places[2:] - places[:-2], 0.0) / 2
    features[:, 2:] = hinges * np.sqrt(stretches)
    return features
