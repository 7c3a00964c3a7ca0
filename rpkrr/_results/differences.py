"""The slope of a fit's design in one column, by finite differences.

A formula may jump or bend, as I(dose > 0) does, and a curve bends where its range ends. So the
differences are taken on one side of x and leave out x itself. That gives the slope's limit there.
"""

from collections.abc import Callable

import numpy as np

from rpkrr._runtime.types import Array

#: A step is this share of x's scale: the cube root of float64's precision, which balances rounding
#: against the error of a formula of the second order.
_STEP = 6e-6
#: The slope has a limit if two neighbouring steps agree on it to within this share. Beside the
#: infinite slope of a square root they differ by 23%.
_AGREEMENT = 0.1
#: X's columns are of order 1, so a slope below this over x's scale is as good as 0.
_FLAT = 0.01


def _scale(x: Array, quantiles: Array) -> Array:
    """The spread of the column's bulk, or x's distance from the median if that is more."""
    least, low, middle, high, most = quantiles
    bulk = min((gap for gap in (middle - low, high - middle) if gap > 0), default=most - least)
    return np.maximum(np.abs(x - middle), bulk)


def _one_sided(function: Callable[[Array], Array], x: Array, step: Array, scale: Array) -> Array:
    """The slope at x of the parabola through three steps from it; or NaN if it has no limit."""
    first, second, third = (x + count * step for count in (1, 2, 3))
    between = function(second)
    # These are the parabola's slopes midway along two steps, which are as rounding left them.
    near = (between - function(first)) / (second - first)[:, None]
    far = (function(third) - between) / (third - second)[:, None]
    change = far - near
    slopes = near - change * (((first - x) + (second - x)) / (third - first))[:, None]
    allowed = _AGREEMENT * np.abs(near).max(axis=1, initial=0.0) + _FLAT / scale
    slopes[~(np.abs(change).max(axis=1, initial=0.0) <= allowed)] = np.nan
    return slopes


def slopes(function: Callable[[Array], Array], x: Array, quantiles: Array) -> Array:
    """Those of a function that gives some columns of X, or NaN, in a row for each value of x.

    They are from the right; but from the left at the top of the column's range, or if the right has
    no limit. The `quantiles` are those that a `DataDigest` keeps.
    """
    scale = _scale(x, quantiles)
    # Far from zero the step must outlast rounding.
    step = np.maximum(_STEP * scale, 4 * np.spacing(np.abs(x)))
    at_top = (x <= quantiles[-1]) & (quantiles[-1] < x + 3 * step)
    step = np.where(at_top, -step, step)
    found = _one_sided(function, x, step, scale)
    failed = np.isnan(found).any(axis=1)
    if failed.any():
        found[failed] = _one_sided(function, x, -step, scale)[failed]
    return found
