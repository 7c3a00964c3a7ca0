"""The compiled loops over a table of cells, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rpkrr._ext import cells


@pytest.mark.parametrize("count", [0, 150, 2000])
def test_connected_sets(rng, count):
    table = scipy.sparse.csr_array((np.ones(count), rng.integers(300, size=(2, count))), (300, 300))
    members = rng.random(300) < 0.8
    expected = connected_components(table[members][:, members], directed=False)[1]
    found = cells.connected_sets(table.indptr, table.indices, table.data, members.view(np.uint8))
    assert (np.equal.outer(*[found[members]] * 2) == np.equal.outer(expected, expected)).all()
