"""The compiled block diagonal algebra, against NumPy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from rpkrr._ext import blocks


@pytest.mark.parametrize("size", [1, 2, 5])
def test_against_dense_matrices(rng, size):
    roots, table = rng.normal(size=(7, size, size + 2)), rng.normal(size=(3, 7 * size)).T
    matrices = roots @ roots.swapaxes(1, 2)
    assert_allclose(blocks.times(matrices, table), scipy.linalg.block_diag(*matrices) @ table)
    assert_allclose(blocks.times(matrices[:1], table), np.kron(np.eye(7), matrices[0]) @ table)
    lower = blocks.cholesky(matrices)
    assert_allclose(lower, np.linalg.cholesky(matrices))
    assert_allclose(blocks.inverse(lower), np.linalg.inv(lower), atol=1e-12)
    with pytest.raises(ValueError, match="do not fit"):
        blocks.times(matrices[:2], table)
