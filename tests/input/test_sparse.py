"""A sparse argument is read as its dense copy would be, but stays sparse and is not changed."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from rpkrr._input import rows, sparse
from rpkrr._input.opening import open_rows
from rpkrr._input.rows import concatenate
from rpkrr._input.table import join
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import survey


def in_pieces(dense):
    """COO in no order, with each value stored as two that add up to it."""
    row, column = np.nonzero(dense)
    values = np.r_[dense[row, column] - 1, np.ones(len(row))]
    order = np.random.default_rng(0).permutation(len(values))
    cells = np.tile(row, 2)[order], np.tile(column, 2)[order]
    return scipy.sparse.coo_array((values[order], cells), dense.shape)


def unsorted_csr(dense):
    pieces = in_pieces(dense)
    order = np.argsort(pieces.row)
    edges = np.searchsorted(pieces.row[order], np.arange(len(dense) + 1))
    return scipy.sparse.csr_array((pieces.data[order], pieces.col[order], edges), dense.shape)


FORMATS = {
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "csr matrix of float32": lambda dense: scipy.sparse.csr_matrix(dense, dtype=np.float32),
    "csc matrix": scipy.sparse.csc_matrix,
    "coo by row": scipy.sparse.coo_matrix,
    "coo by column": lambda dense: scipy.sparse.csc_array(dense).tocoo(),
    "coo in pieces": in_pieces,
    "unsorted csr": unsorted_csr,
    "unsorted csc": lambda dense: unsorted_csr(dense.T).T,
    "lil": scipy.sparse.lil_array,
}


def read(x, y, nan_policy="raise"):
    """The survey, and all the rows as later passes read them."""
    with start_workers(2) as workers:
        seen = survey(open_rows({"x": x, "y": y}, workers, sparse=["y"]), nan_policy)
        return seen, join(seen.rows.reduce(lambda part: list(part.blocks()), concatenate, ""))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", FORMATS)
def test_rows_ranges_and_pilot(rng, monkeypatch, name, gaps):
    for module in rows, sparse:
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 5000)
    n = 20_000
    x, dense = rng.random(n), rng.poisson([0, 0.1, 0.5, 30, 30, 0], (n, 6)) * [1.0, 1, -1, 1, -1, 1]
    if gaps:
        x[3000:5000], dense[[0, 7, 7, n - 1], [1, 1, 2, 0]] = np.nan, np.inf
    matrix = FORMATS[name](dense)
    before = pickle.dumps(matrix.data)
    (seen, block), (expected, expected_block) = read(x, matrix, "omit"), read(x, dense, "omit")
    assert list(seen.rows.sparse) == ["y"] and seen.n == expected.n
    assert_array_equal(seen.ranges["y"], expected.ranges["y"])
    for found, wanted in (block, expected_block), (seen.pilot, expected.pilot):
        y = found.values["y"]
        assert isinstance(y, scipy.sparse.csr_array) and y.has_canonical_format
        assert y.dtype == np.float64
        assert_array_equal(y.toarray(), wanted.values["y"])
        assert_array_equal(found.x, wanted.x)
    assert pickle.dumps(matrix.data) == before


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("dense", [np.zeros((9, 2), int), np.eye(9, dtype=bool)], ids=["0", "eye"])
def test_empty_and_boolean_matrices(layout, dense):
    _, block = read(np.arange(9), scipy.sparse.coo_array(dense).asformat(layout))
    assert_array_equal(block.values["y"].toarray(), dense)


def test_one_dimension():
    seen, block = read(np.arange(3), scipy.sparse.coo_array(np.array([0, 2, 0])))
    assert seen.rows.encodings["y"].flat
    assert_array_equal(block.values["y"].toarray(), [[0], [2], [0]])


def test_refusals():
    x, y = np.arange(9), scipy.sparse.eye_array(9, format="csr")
    for arguments, message in [
        ((x, y * 1j), "y is complex"),
        ((x, y * np.nan), "y has 9 missing"),
        ((x, y[:, :0]), "y has no columns"),
        ((x[1:], y), "y has 9 rows, but x has 8"),
        ((y, y), "x is a sparse matrix"),
        ((da.from_array(x), y), "y is a sparse matrix, which cannot go with Dask"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            read(*arguments)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_the_matrix_is_not_copied(rng, monkeypatch, layout):
    for module in rows, sparse:
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 2**15)
    n, stored = 200_000, 10
    columns = np.arange(stored) * 100 + rng.integers(100, size=(n, stored))
    arrays = np.ones(n * stored), columns.ravel(), np.arange(n + 1) * stored
    x, y = rng.random(n), scipy.sparse.csr_array(arrays).asformat(layout)
    tracemalloc.start()
    try:
        with start_workers(1) as workers:
            survey(open_rows({"x": x, "y": y}, workers, sparse=["y"]), "raise")
        assert tracemalloc.get_traced_memory()[1] < y.data.nbytes / 2
    finally:
        tracemalloc.stop()


def test_some_columns_of_some_rows_are_taken_without_holding_the_others(monkeypatch):
    monkeypatch.setattr(sparse, "BLOCK_ENTRIES", 10_000)
    monkeypatch.setattr(sparse, "HELD_ENTRIES", 0)
    dense, wanted = np.arange(1.0, 1e6 + 1).reshape(1000, 1000), np.arange(1000) < 10
    narrow = sparse.sparse_rows(scipy.sparse.csr_array(dense)).only(wanted)
    tracemalloc.start()
    taken = narrow.read(np.arange(0, 1000, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(taken.toarray(), dense[::2] * wanted)
    assert peak < 1e6  # The whole rows take 6 MB.
