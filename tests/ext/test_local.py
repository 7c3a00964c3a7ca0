"""The loops of local bases, against dense matrices."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from rpkrr._ext import local, loops


def make_rows(rng, n, levels, numbers, splines):
    """Slots with these numbers of places each, in any order of their columns."""
    sizes = np.array([*levels, *numbers, *(places + 3 for places in splines)], int)
    order = rng.permutation(len(sizes))
    starts = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
    places = [rng.integers(count, size=n) for count in (*levels, *numbers, *splines)]
    first = (starts[:, None] + np.reshape(places, (len(sizes), n))).astype(np.int32)
    scalars, quads = rng.normal(size=(len(numbers), n)), rng.normal(size=(len(splines), n, 4))
    dense = np.zeros((n, sizes.sum()))
    values = [*np.ones((len(levels), n, 1)), *scalars[:, :, None], *quads]
    for columns, own in zip(first, values, strict=True):
        dense[np.arange(n)[:, None], columns[:, None] + np.arange(own.shape[1])] = own
    return local.Rows(first, scalars, quads, sizes.sum()), dense


BLOCKS = [
    (0, [2], [1], [2]),
    (3, [], [], []),
    (1, [2], [], [1]),
    (300, [3, 1], [1, 4, 1], [1, 57]),
    (300, [2] * 7, [1], [3]),
    (4200, [5], [1, 1, 2], [17, 6]),
    (2100, [200], [], [147]),
]


@pytest.fixture(params=BLOCKS, ids=str)
def block(request, rng):
    return make_rows(rng, *request.param)


def test_the_gram_matrix_of_one_model_and_of_lanes(isa, rng, block):
    rows, dense = block
    n, width = dense.shape
    for weights in None, rng.normal(size=(n, 1)), rng.normal(size=(n, loops.lanes())):
        each = np.ones((n, 1)) if weights is None else weights
        halves = np.ones((width, width + 1, each.shape[1]))
        local.add_gram(rows, weights, halves)
        for half, w in zip(halves[:, :width].transpose(2, 0, 1), each.T, strict=True):
            assert_allclose(half + half.T, 2 + (dense.T * w) @ dense, atol=1e-9)


@pytest.mark.parametrize("q", [0, 1, 2, 7, 8, 16, 139])
def test_cross_products(isa, rng, block, q):
    rows, dense = block
    others = rng.normal(size=(len(dense), q + 1))[:, 1:]
    for weight in None, rng.normal(size=len(dense)).round(1):
        cross = np.ones((dense.shape[1], q))
        local.add_cross(rows, weight, others, cross)
        local.add_cross(rows, weight, np.asfortranarray(others), cross)
        weighted = dense.T * (1 if weight is None else weight)
        assert_allclose(cross, 1 + 2 * weighted @ others, atol=1e-10)


def test_products_by_row(isa, rng, block):
    rows, dense = block
    assert_allclose(local.dense(rows), dense)
    for k in 0, 1, 2, 3, 4, 8, 11, 21, 27, 50:
        coef, start = rng.normal(size=(dense.shape[1], k)), rng.normal(size=k)
        expected = start + dense @ coef
        assert_allclose(local.times(rows, coef, start), expected, atol=1e-12)
        forms = local.quadratic_forms(rows, coef @ coef.T)
        assert_allclose(forms, np.sum((dense @ coef) ** 2, axis=1), atol=1e-9)
        if k == 8:
            assert_allclose(local.squared_norms(rows, coef, start), np.sum(expected**2, axis=1))


@pytest.mark.parametrize("stretch", [0, 300])
@pytest.mark.parametrize("factors", [1, 2, 3, 5])
def test_group_sums(isa, rng, block, factors, stretch):
    rows, dense = block
    group, factor = rng.integers(11, size=len(dense)), rng.normal(size=(len(dense), factors))
    group[:stretch] = 4  # So many rows of one group have a loop of their own.
    sums = np.ones((11, dense.shape[1], factors))
    expected = sums + [dense[group == g].T @ factor[group == g] for g in range(11)]
    local.scatter(rows, group, factor, sums)
    assert_allclose(sums, expected, atol=1e-11)


def test_sparse_products(rng, block):
    rows, dense = block
    matrix = scipy.sparse.csr_array(rng.poisson(0.2, (len(dense), 5)) * 1.0)
    sums = np.zeros((5, dense.shape[1]))
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    local.add_sparse(rows, starts, columns, matrix.data, sums)
    assert_allclose(sums, matrix.T @ dense, atol=1e-11)


@pytest.mark.parametrize("index", [-1, 3, 2**31 - 1])
def test_columns_and_groups_out_of_range_are_refused(isa, index):
    first, none, quads = np.array([[0, index]], np.int32), np.ones((0, 2)), np.ones((1, 2, 4))
    with pytest.raises(ValueError, match="out of range"):
        local.Rows(first, none, quads, 6)
    with pytest.raises(ValueError, match="out of range"):
        local.Rows(first, none, quads[:0], 3)
    rows = local.Rows(0 * first, none, quads, 6)
    with pytest.raises(ValueError, match="out of range"):
        local.scatter(rows, first[0].astype(np.int64), np.ones((2, 1)), np.ones((3, 6, 1)))


def test_mismatched_arrays_are_refused():
    first, none, quads = np.zeros((1, 2), np.int32), np.ones((0, 2)), np.ones((1, 2, 4))
    rows = local.Rows(first, none, quads, 6)
    for call in (
        lambda: local.Rows(first, none, np.ones((1, 1, 4)), 6),
        lambda: local.Rows(first, np.ones((1, 2)), quads, 6),
        lambda: local.times(rows, np.ones((5, 1)), np.ones(1)),
        lambda: local.add_gram(rows, np.ones((3, 1)), np.ones((6, 6, 1))),
        lambda: local.add_gram(rows, None, np.ones((6, 5, 1))),
        lambda: local.add_gram(rows, np.ones((2, 3)), np.ones((6, 6, 3))),
        lambda: local.add_cross(rows, None, np.ones((2, 1)), np.ones((5, 1))),
    ):
        with pytest.raises(ValueError, match="mismatched"):
            call()
