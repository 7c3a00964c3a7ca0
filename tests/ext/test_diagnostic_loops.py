"""The compiled statistics of residuals, against their definitions."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from rpkrr._ext import diagnostics


@pytest.fixture(params=[41, 1000])
def residuals(rng, request):
    """Heavy tails, so that the cap acts; in columns that are not contiguous."""
    return (rng.standard_t(3, (request.param, 6)) * [1e-60, 1, 1, 1, 1e60, 1] + [0, 0, 2, 0, 0, 0])[
        :, ::2
    ]


def capped(r):
    clipped = np.clip(r / np.sqrt(np.mean(r**2, axis=0)), -3, 3)
    return clipped - clipped.mean(axis=0)


def capped_squares(r):
    return np.minimum(r**2 / np.mean(r**2, axis=0), 9)


def test_capping(residuals):
    assert_allclose(diagnostics.capped(residuals), capped(residuals), atol=1e-12)
    assert_allclose(diagnostics.capped_squares(residuals), capped_squares(residuals))


def test_lag_one(rng, residuals):
    positions, r = np.cumsum(rng.integers(1, 3, len(residuals)), dtype=np.int64), capped(residuals)
    adjacent = np.diff(positions) == 1
    products = (r[1:] * r[:-1])[adjacent]
    found = diagnostics.at_lag_one(residuals, positions)
    assert_allclose(found.size, products.sum(axis=0) / adjacent.mean() / np.sum(r**2, axis=0))
    assert_allclose(found.zscore, products.sum(axis=0) / np.linalg.norm(products, axis=0))


def test_variogram(residuals):
    runs = residuals[: len(residuals) // 4 * 4].reshape(-1, 4, 3)
    gaps = np.vstack([runs[:, 0] - runs[:, 3], runs[:, 1] - runs[:, 2]])
    far, near = np.split(capped_squares(gaps), 2)
    found, rise = diagnostics.variogram(residuals), far - near
    assert_allclose(found.size, rise.mean(axis=0) / far.mean(axis=0))
    assert_allclose(found.zscore, rise.mean(axis=0) / rise.std(axis=0) * np.sqrt(len(rise)))


def test_rank_powers(rng):
    x = np.column_stack([rng.random(50), rng.integers(4, size=50), np.ones(50)])
    ranks = (2 * scipy.stats.rankdata(x, axis=0) - 1) / 50 - 1
    powers = (ranks[:, :, None] ** [1, 2, 3]).reshape(50, 9)
    assert_allclose(diagnostics.rank_powers(x, 3).T, powers - powers.mean(axis=0), atol=1e-14)


@pytest.mark.parametrize("n", [0, 1, 8])
def test_no_residuals_show_nothing(n):
    zeros, rows = np.zeros((n, 2)), np.arange(n, dtype=np.int64)
    assert not np.any(diagnostics.at_lag_one(zeros, rows))
    assert not np.any(diagnostics.variogram(zeros))


def test_the_copies_of_a_row_are_one_term_in_its_cell(rng):
    first, copies = rng.integers(5, size=(1, 40), dtype=np.int32), rng.integers(1, 9, 40)
    w, a, shape, sums = rng.random(40), rng.normal(size=(40, 1)), np.array([5]), np.zeros((2, 5, 4))
    diagnostics.add_to_cells(first, shape, w * copies, a * copies[:, None], sums[0])
    rows = np.arange(40).repeat(copies)
    diagnostics.add_to_cells(
        first[:, rows].copy(), shape, w[rows], a[rows], sums[1], 1.0 * copies[rows]
    )
    assert_allclose(*sums)


def test_zheng_is_a_sum_over_pairs_in_a_cell(rng):
    first = np.array([rng.integers(3, size=200), rng.integers(7, size=200)], np.int32)
    w, a, sums = rng.random(200), rng.normal(first[0, :, None], size=(200, 2)), np.zeros((21, 7))
    diagnostics.add_to_cells(first, np.array([3, 7]), w, a, sums)
    together = (first[:, :, None] == first[:, None]).all(axis=0)
    kernel = (together - np.eye(200)) / (together @ w)
    statistic = np.einsum("ik,ij,jk->k", a, kernel, a)
    variance = 2 * np.einsum("ik,ij,jk->k", a**2, kernel**2, a**2)
    found = diagnostics.zheng(sums, 200)
    assert_allclose(found.zscore, statistic / np.sqrt(variance))
    assert_allclose(found.size, statistic / (np.sum(a**2, axis=0) / w.mean()))


def test_a_row_outside_the_cells_is_refused():
    first, axes = np.array([[3]], np.int32), np.array([3])
    with pytest.raises(ValueError, match="compiled core"):
        diagnostics.add_to_cells(first, axes, np.ones(1), np.ones((1, 1)), np.zeros((3, 4)))
