"""The compiled products and root of a regression, against NumPy's."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from rpkrr._ext.roots import Combinations, inverse_root


def test_the_runs_multiply_as_one_matrix(rng):
    rows = slice(9, 10), slice(0, 4), slice(10, None), slice(4, 9), slice(0, 4)
    matrices = [rng.normal(size=shape) for shape in [(1, 1), (4, 1), (2, 2), (5, 3), (4, 3)]]
    dense = np.hstack([np.eye(12)[:, own] @ one for own, one in zip(rows, matrices, strict=True)])
    matrices[3] = scipy.sparse.csr_array(matrices[3])
    runs, values = Combinations(list(zip(rows, matrices, strict=True)), 12), rng.random((3, 12)).T
    for products in values, values[:, 0], values[:, :0]:
        assert_allclose(runs.of_functions(products), dense.T @ products)
    for count in 1, 4, 7, 10:
        assert_allclose(runs.to_columns(values[:count]), dense[:, :count] @ values[:count])
    with pytest.raises(ValueError, match="mismatched"):
        runs.of_functions(values[:-1])


@pytest.mark.parametrize("intercept", [True, False])
def test_the_root_inverts_what_is_not_collinear(rng, intercept):
    x = np.c_[np.ones(30), rng.normal(size=(30, 5)) * [1e-6, 1, 1, 1e6, 1]]
    x[:, 3] = 2 * x[:, 2]
    gram, ridge = x.T @ x, np.array([0, 0, 0, 0, 0, 7.0])
    root = inverse_root(gram, ridge, gram.diagonal(), intercept, 1e-12)[1]
    assert root.shape == (6, 4 + intercept) and root[0].any() == intercept
    assert_allclose(root.T @ (gram + np.diag(ridge)) @ root, np.eye(4 + intercept), atol=1e-12)
