"""The loops that read columns agree with NumPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from rpkrr._ext import reading


@pytest.mark.parametrize("n", [0, 1, 128, 300])
def test_side_by_side(rng, n):
    wide = rng.normal(size=(n, 40))
    matrices = [np.asfortranarray(wide), wide[::-1, ::-3], np.broadcast_to(2.0, (n, 1))]
    assert_array_equal(reading.side_by_side(matrices), np.hstack(matrices))


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "i8"])
def test_codes_as_floats(dtype):
    codes = np.array([3, 0, -1, 9, 127, 1], dtype)[::2]
    assert_array_equal(reading.codes_as_floats(codes), [[3], [np.nan], [127]])


def test_add_counts(rng):
    levels, counts = rng.integers(7, size=99), np.ones(7, np.int64)
    reading.add_counts(levels * 1.0, counts)
    assert_array_equal(counts, 1 + np.bincount(levels))
    for outside in -1, 7, np.nan:
        with pytest.raises(ValueError, match="out of range"):
            reading.add_counts(np.array([outside], float), counts)


@pytest.mark.parametrize("size", [0, 1, 4096])
def test_key_table(rng, size):
    keys = rng.integers(2**64, size=size + 50, dtype=np.uint64)
    chosen, places = rng.integers(len(keys), size=20_000), np.empty(20_000)
    absent = reading.KeyTable(keys[:size]).find(keys[chosen], places)
    assert_array_equal(places, np.where(chosen < size, chosen, -1))
    assert absent == np.sum(chosen >= size)


def test_sparse_extremes(rng):
    dense = rng.normal(3, 1, (30, 4)) * (rng.random((30, 4)) < [0, 0.5, 1, 1]) * [1, 1, 1, -1]
    matrix = scipy.sparse.csr_array(dense)
    for dtype in np.int32, np.int64:
        found = reading.sparse_extremes(matrix.indices.astype(dtype), matrix.data, 30, 4)
        assert_array_equal(found, [dense.min(axis=0), dense.max(axis=0)])
    with pytest.raises(ValueError, match="out of range"):
        reading.sparse_extremes(matrix.indices, matrix.data, 30, 3)
    matrix.data[5] = np.inf
    assert reading.sparse_extremes(matrix.indices, matrix.data, 30, 4) is None


def test_integers_and_codes_are_converted_as_they_are_joined(rng):
    numbers, floats = rng.integers(-9, 9, (300, 5))[:, ::2], rng.random((300, 2))
    found = reading.side_by_side([numbers, floats, numbers[:, :1]], [False, False, True])
    codes = np.where(numbers[:, :1] < 0, np.nan, numbers[:, :1])
    np.testing.assert_array_equal(found, np.hstack([numbers, floats, codes]))
