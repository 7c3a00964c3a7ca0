"""Products of matrices that are mostly zeros, such as the identity of a factor's many levels."""

from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._runtime.types import Array

#: A function is collinear if what the others leave of its squared length is below this share.
COLLINEAR = 1e-12
#: A sparse product costs 30 times as much for each number, and has the overhead of this many.
_DENSE_SPEED, _OVERHEAD = 30, 10_000


def compact(matrix: Array) -> Any:
    """The matrix, made sparse if its products are then faster. Its first rows decide."""
    if matrix.size < _OVERHEAD:
        return matrix
    first = matrix[: _OVERHEAD // matrix.shape[1] + 1]
    if _DENSE_SPEED * np.count_nonzero(first) > first.size:
        return matrix
    # SciPy's own conversion takes five times as long.
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return scipy.sparse.csr_array((matrix[rows, columns], columns, starts), matrix.shape)
