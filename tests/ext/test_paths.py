"""The compiled sums along a ridge path, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpkrr._ext import paths


@pytest.mark.parametrize("rows", [1, 3], ids=["shared", "own"])
@pytest.mark.parametrize("size", [0, 5, 600])
def test_sums(rng, rows, size):
    mu, variances = np.arange(1.0, size + 1) ** -4, rng.random(size)
    squares, lam = rng.random((3, size)), 10 ** rng.uniform(-30, 3, (rows, 7))
    left = np.broadcast_to(lam[..., None] / (mu + lam[..., None]), (3, 7, size))

    penalised, log_determinant = paths.penalised(mu, squares, lam)
    assert_allclose(penalised, np.einsum("ikj,ij->ik", left, squares))
    assert_allclose(log_determinant, -np.log(left).sum(axis=2), atol=1e-12)
    rss, trace = paths.residual(mu, squares, lam, variances)
    assert_allclose(rss, np.einsum("ikj,ij->ik", left**2, squares))
    assert_allclose(trace, (1 - left) @ variances)


def test_shapes_that_disagree_are_refused():
    with pytest.raises(ValueError, match="compiled core"):
        paths.penalised(np.ones(4), np.ones((3, 4)), np.ones((2, 5)))


@pytest.mark.parametrize("independent", [True, False])
def test_the_scan_is_even_in_the_log_of_the_degrees_of_freedom(rng, independent):
    mu, grid = np.arange(1.0, 41) ** -4, np.geomspace(10, 1e-9, 400)
    null = np.linalg.qr(rng.normal(size=(60, 3)))[0][:40]
    covariance = np.eye(40) - (not independent) * null @ null.T
    lams = paths.scan(mu, None if independent else covariance, grid, 30.0, 2.0)
    products = [np.diag((mu / (mu + lam)) ** 2) @ covariance for lam in lams]
    dofs = np.array([np.trace(one) ** 2 / np.trace(one @ one) for one in products])
    assert lams[0] == grid[0]
    assert_allclose(dofs, np.geomspace(dofs[0], 30.0, 6), rtol=1e-3)


def test_one_direction_needs_one_lam():
    assert paths.scan(np.ones(1), None, np.geomspace(10, 0.1, 9), 0.75, 2.0).tolist() == [10]
