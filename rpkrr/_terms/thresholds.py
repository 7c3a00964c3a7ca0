"""Steps for a null model, where a column jumps at one value of a given column.

A rule that acts at a threshold often moves both x and y there. No spline can follow a jump, and
what it misses of the two lies in the same rows, so it would pass for an effect of x. A step that
holds the jump of either one removes that.

Order the rows by the given column, and take the means m₁ to m₄ of four adjacent windows. Then
(m₃ − m₂) − (m₄ − m₁)/3 is zero for any parabola, and is two thirds of a jump in the middle.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases.local import BSplines, LocalBasis
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.sweeper import complete
from rpkrr._sweep.wants import Collected, Reading
from rpkrr._terms import regressors
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Functions, Term

#: The rows in a window: few for a jump beside other detail, and many for a slight one.
_WINDOWS = 8, 32, 128
#: A jump must reach this many standard errors, which chance gives in about one sample of 500.
_SIGNIFICANT = 5.0
#: A column gives at most this many steps. With more it is rough throughout, and the curve grows.
_MOST_STEPS = 8
#: Only so many columns are searched for jumps, which bounds the cost.
_MOST_COLUMNS = 16
#: A jump that the pilot shows lies within this share of a window.
_DOUBT = 0.5
#: A step's two rows are at least this many roundings apart, so that its knots differ.
_ROUNDINGS = 16


@dataclass(frozen=True, eq=False)
class Step(Term):
    """0 up to `below`, and 1 from `above`. No row lies between those."""

    below: float
    above: float

    def build(self) -> Functions:
        (column,) = self.columns
        low, high = column.bounds
        margin = high - low
        knots = np.array([low - margin, *np.linspace(self.below, self.above, 4), high + margin])
        basis = LocalBasis((BSplines(column.argument, column.index, knots),))
        step = np.repeat([[0.0], [1.0]], 4, axis=0)
        return Functions(basis, step, step[:, :0])


def _zscores(ordered: Array, window: int) -> Array:
    """Of a jump before each row, or 0 too near to the ends.

    The noise is the variance within the four windows, which any smooth detail there swells. It is
    at least von Neumann's estimate from all the rows, since rare events leave most windows without.
    """
    count = len(ordered)
    sums = np.append(0.0, np.cumsum(ordered))
    totals = sums[window:] - sums[:-window]
    first, second, third, fourth = (
        totals[k * window : count + 1 - (4 - k) * window] for k in range(4)
    )
    contrasts = np.abs(third - second - (fourth - first) / 3)
    squares = np.append(0.0, np.cumsum(ordered**2))
    within = squares[4 * window :] - squares[: -4 * window]
    within -= (first**2 + second**2 + third**2 + fourth**2) / window
    variances = np.maximum(within / (4 * window - 4), np.mean(np.diff(ordered) ** 2) / 2)
    zscores = contrasts / np.sqrt(variances * window * 2 * (1 + 1 / 9))
    return np.pad(zscores, (2 * window, 2 * window - 1))


def _brackets(places: Array, ordered: Array) -> list[Array]:
    """Two of the ascending `places` about each jump in the values that lie there."""
    windows = [window for window in _WINDOWS if 8 * window <= len(places)]
    if not windows or not np.ptp(ordered):
        return []
    ordered = (ordered - ordered.mean()) / np.ptp(ordered)
    zscores = np.array([_zscores(ordered, window) for window in windows])
    zscores[:, 1:][:, ~_are_apart(places)] = 0.0
    found: list[Array] = []
    while zscores.max() > _SIGNIFICANT and len(found) < _MOST_STEPS:
        size, row = divmod(int(zscores.argmax()), len(places))
        doubt = int(_DOUBT * windows[size])
        found.append(places[[row - doubt, row + doubt - 1]])
        for own, window in zip(zscores, windows, strict=True):  # These all hold the same jump.
            own[max(row - 2 * window, 0) : row + 2 * window] = 0.0
    return found


def _are_apart(places: Array) -> Array:
    return np.diff(places) > _ROUNDINGS * np.spacing(np.abs(places[1:]))


def _rows_between(given: int, jumping: tuple[str, int], bounds: Array, reading: Reading) -> Array:
    """Both columns, in the rows where the given one is within the bounds."""
    values = reading.block.values
    places = values["given"][:, given]
    inside = (bounds[0] <= places) & (places <= bounds[1])
    return np.array([places[inside], values[jumping[0]][inside, jumping[1]]])


def _located(given: Column, jumping: Column, bounds: Array) -> Step:
    """At the least squares split of all the rows within the bounds (Hinkley, 1970)."""
    job = partial(_rows_between, given.index, (jumping.argument, jumping.index), bounds)
    places, values = np.hstack(complete(sums_of(given.survey, Collected(None, job))))
    order = np.argsort(places)
    places = places[order]
    sums = np.cumsum(values[order] - values.mean())[:-1]
    before = np.arange(1.0, len(places))
    gains = sums**2 / (before * before[::-1])
    j = int(np.argmax(np.where(_are_apart(places), gains, -1.0)))
    return Step((given,), places[j], places[j + 1])


def steps(survey: Survey, argument: str) -> list[Term]:
    """One for each value of a given number at which a column of this argument jumps."""
    found: dict[tuple[int, float], Term] = {}
    for given in regressors.varying(survey, "given"):
        if given.levels:
            continue
        order = np.argsort(given.sample, kind="stable")
        places = given.sample[order]
        # A column that is constant in clusters has one observation at each of its values. Were the
        # rows counted, every cluster would stand out from the next as a jump.
        is_first = np.append(True, np.diff(places) > 0) if given.clusters else np.ones(len(places))
        starts = np.flatnonzero(is_first)
        counts = np.diff(starts, append=len(places))
        for jumping in regressors.varying(survey, argument)[:_MOST_COLUMNS]:
            means = np.add.reduceat(jumping.sample[order], starts) / counts
            for bounds in _brackets(places[starts], means):
                step = _located(given, jumping, bounds)
                found[given.index, step.below] = step
    return list(found.values())
