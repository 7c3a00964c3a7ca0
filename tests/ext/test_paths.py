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
