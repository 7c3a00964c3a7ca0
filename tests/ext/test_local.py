"""The loops of local bases, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from rpkrr._ext import local


def expand(first, values, columns):
    dense = np.zeros((first.shape[1], columns))
    for start, four in zip(first, values, strict=True):
        dense[np.arange(len(start))[:, None], start[:, None] + np.arange(4)] += four
    return dense


def make_block(rng, n, sizes):
    """Terms of the given sizes, a negative one being a factor, as slices of larger arrays."""
    first = np.empty((len(sizes), n + 5), np.int32)[:, :n]
    values = rng.normal(size=(len(sizes), n + 5, 4))[:, :n]
    column = 0
    for j, size in enumerate(sizes):
        first[j] = column + rng.integers(size - 3 if size > 0 else -size, size=n)
        if size < 0:
            values[j] = 1, 0, 0, 0
        column += abs(size)
    return first, values, expand(first, values, column + 3)


BLOCKS = [
    (0, [5]),
    (3, []),
    (1, [4, -2]),
    (300, [4, -3, 60, -1]),
    (2100, [20, -5, 9]),
    (2100, [-200, 150]),
]


@pytest.mark.parametrize("count", [2, 3, 5, 24, 96, 97, 200, 1000])
@pytest.mark.parametrize("shape", [np.asarray, lambda z: np.exp(3 * z), lambda z: 1e9 + z])
def test_bsplines_are_scipys_and_continue_as_lines(isa, rng, count, shape):
    x = shape(rng.normal(size=1500))
    knots = np.quantile(x, np.linspace(0.01, 0.99, count))
    x = np.concatenate([x, knots, np.nextafter(knots, -np.inf)])
    first, values = np.empty((1, len(x)), np.int32), np.empty((1, len(x), 4))
    strided = np.column_stack([x, x])[:, 1] if count % 2 else x
    local.bsplines(strided, knots, local.spline_pieces(knots), 7, first[0], values[0])
    spline = BSpline(np.pad(knots, 3, "edge"), np.eye(count + 2), 3)
    inside = np.clip(x, knots[0], knots[-1])
    expected = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    assert np.allclose(expand(first - 7, values, count + 2), expected, rtol=1e-12, atol=1e-14)


def test_bsplines_stay_in_range_where_x_is_not_finite(isa):
    knots, first, values = np.arange(50.0), np.empty(3, np.int32), np.empty((3, 4))
    x = np.array([np.nan, -np.inf, np.inf])
    local.bsplines(x, knots, local.spline_pieces(knots), 0, first, values)
    assert_array_equal(first, [0, 0, 48])


@pytest.mark.parametrize("knots", [[0], [0, 0], [1, 0], [0, np.nan], [0, np.inf], [[0, 1]] * 2])
def test_bad_knots_are_refused(knots):
    with pytest.raises(ValueError, match="knots must"):
        local.spline_pieces(knots)


@pytest.mark.parametrize("n, sizes", BLOCKS)
@pytest.mark.parametrize("q", [0, 1, 2, 7, 16, 139])
def test_gram_and_cross_products(isa, rng, n, sizes, q):
    first, values, rows = make_block(rng, n, sizes)
    dense, size = rng.normal(size=(n, q + 1))[:, 1:], rows.shape[1]
    for weight in (None, rng.normal(size=n).round(1)):
        weighted = rows.T * (1 if weight is None else weight)
        gram, cross = np.ones((size, size)), np.ones((size, q))
        local.add_gram(first, values, weight, dense, gram, cross)
        assert_allclose(np.triu(gram), np.triu(1 + weighted @ rows), atol=1e-10)
        local.add_gram(first, values, weight, np.asfortranarray(dense), gram, cross)
        assert_allclose(cross, 1 + 2 * weighted @ dense, atol=1e-10)


@pytest.mark.parametrize("n, sizes", BLOCKS)
def test_products_by_row(isa, rng, n, sizes):
    first, values, rows = make_block(rng, n, sizes)
    for k in (0, 1, 3, 8, 21):
        coef = rng.normal(size=(k, rows.shape[1])).T
        assert_allclose(local.times(first, values, coef), rows @ coef, atol=1e-12)
        forms = local.quadratic_forms(first, values, coef @ coef.T)
        assert_allclose(forms, np.sum((rows @ coef) ** 2, axis=1), atol=1e-9)


@pytest.mark.parametrize("n, sizes", BLOCKS)
@pytest.mark.parametrize("factors", [1, 3])
def test_group_sums(isa, rng, n, sizes, factors):
    first, values, rows = make_block(rng, n, sizes)
    group, factor = rng.integers(11, size=n), rng.normal(size=(n, factors))
    sums = np.ones((11, factors, rows.shape[1]))
    expected = sums + [factor[group == g].T @ rows[group == g] for g in range(11)]
    local.scatter(group, first, values, factor, sums)
    assert_allclose(sums, expected, atol=1e-11)


@pytest.mark.parametrize("column", [-1, 3, 2**31 - 1])
def test_columns_out_of_range_are_refused(isa, column):
    first, values, ones = np.array([[0, column]], np.int32), np.ones((1, 2, 4)), np.ones((2, 1))
    for call in (
        lambda: local.add_gram(first, values, None, ones, np.ones((6, 6)), np.ones((6, 1))),
        lambda: local.times(first, values, np.ones((6, 1))),
        lambda: local.scatter(np.zeros(2, np.int64), first, values, ones, np.ones((1, 1, 6))),
        lambda: local.scatter(
            first[0].astype(np.int64), 0 * first, values, ones, np.ones((3, 1, 6))
        ),
    ):
        with pytest.raises(ValueError, match="out of range"):
            call()


def test_mismatched_blocks_are_refused():
    first, values, ones = np.zeros((1, 2), np.int32), np.ones((1, 2, 4)), np.ones((2, 1))
    knots = np.arange(3.0)
    for call in (
        lambda: local.times(first, values[:, :1], np.ones((6, 1))),
        lambda: local.times(first, np.asfortranarray(values), np.ones((6, 1))),
        lambda: local.add_gram(first, values, np.ones(3), ones, np.ones((6, 6)), np.ones((6, 1))),
        lambda: local.add_gram(first, values, None, ones, np.ones((5, 5)), np.ones((6, 1))),
        lambda: local.bsplines(knots, knots, local.spline_pieces(knots), 0, first[0], values[0]),
    ):
        with pytest.raises(ValueError, match="mismatched"):
            call()
