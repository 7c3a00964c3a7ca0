"""The coding of a column's rows, against SciPy and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from rpkrr._ext import coding


def expand(first, values, columns):
    dense = np.zeros((first.shape[1], columns))
    dense[np.arange(len(dense))[:, None], first[0, :, None] + np.arange(4)] = values[0]
    return dense


@pytest.mark.parametrize("count", [2, 3, 5, 24, 96, 97, 200, 1000])
@pytest.mark.parametrize("shape", [np.asarray, lambda z: np.exp(3 * z), lambda z: 1e9 + z])
def test_bsplines_are_scipys_and_continue_as_lines(isa, rng, count, shape):
    x = shape(rng.normal(size=1500))
    knots = np.quantile(x, np.linspace(0.01, 0.99, count))
    x = np.concatenate([x, knots, np.nextafter(knots, -np.inf)])
    first, values = np.empty((1, len(x)), np.int32), np.empty((1, len(x), 4))
    strided = np.column_stack([x, x])[:, 1] if count % 2 else x
    coding.bsplines(strided, knots, coding.spline_pieces(knots), 7, first[0], values[0])
    spline = BSpline(np.pad(knots, 3, "edge"), np.eye(count + 2), 3)
    inside = np.clip(x, knots[0], knots[-1])
    expected = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    assert np.allclose(expand(first - 7, values, count + 2), expected, rtol=1e-12, atol=1e-14)


def test_bsplines_stay_in_range_where_x_is_not_finite(isa):
    knots, first, values = np.arange(50.0), np.empty(3, np.int32), np.empty((3, 4))
    x = np.array([np.nan, -np.inf, np.inf])
    coding.bsplines(x, knots, coding.spline_pieces(knots), 0, first, values)
    assert_array_equal(first, [0, 0, 48])


@pytest.mark.parametrize("knots", [[0], [0, 0], [1, 0], [0, np.nan], [0, np.inf], [[0, 1]] * 2])
def test_bad_knots_are_refused(knots):
    with pytest.raises(ValueError, match="knots must"):
        coding.spline_pieces(knots)


def test_the_warp_keeps_its_digits_at_any_scale(isa):
    sizes = np.geomspace(1e-300, 1e300, 1001)
    x = np.column_stack([sizes, -sizes])
    for column in x.ravel(), x[:, 1], np.zeros(3):
        assert_allclose(coding.warped(column, 0.0, 2.0), np.arcsinh(column / 2), rtol=2e-15)
