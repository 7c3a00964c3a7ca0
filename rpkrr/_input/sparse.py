"""Read rows of a SciPy sparse matrix as float64 CSR arrays, without making it dense.

The matrix is not copied whole if it is CSR, CSC with sorted indices, or COO sorted by row or by
column. Any other is converted to CSR first.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._runtime.types import Array

#: Stored values that are handled at once. The work for each column must be small beside them.
BLOCK_ENTRIES = 2**19
#: Some of the columns are copied out, to be read faster, if they store at most this: 25 MB.
HELD_ENTRIES = 2**21


def only_columns(matrix: Any, wanted: Array) -> Any:
    """A CSR array of the same shape, with nothing stored but in the columns marked as wanted."""
    entries = np.flatnonzero(wanted.take(matrix.indices))
    edges = np.searchsorted(entries, matrix.indptr).astype(matrix.indptr.dtype)
    arrays = matrix.data.take(entries), matrix.indices.take(entries), edges
    return scipy.sparse.csr_array(arrays, matrix.shape)


def _bisected(ascending: Array, low: Array, high: Array, value: int) -> Array:
    """In each run from `low` to `high`, the first entry that is not below the value."""
    for _ in range(int((high - low).max(initial=0)).bit_length()):
        middle = low + (high - low) // 2
        is_below = (ascending[np.minimum(middle, len(ascending) - 1)] < value) & (low < high)
        low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
    return low


def _in_runs(first: Array, counts: Array) -> Array:
    """The places of so many entries from each first one on."""
    entries = np.repeat(first - (np.cumsum(counts) - counts), counts)
    entries += np.arange(len(entries))
    return entries


class SparseRows(ABC):
    """A sparse matrix, in whose fullest row `fullest` values are stored."""

    def __init__(self, shape: tuple[int, int], row_counts: Array) -> None:
        self.shape = shape
        self.fullest = int(row_counts.max(initial=0))
        self._step = max(BLOCK_ENTRIES // max(self.fullest, 1), 1)

    @abstractmethod
    def _between(self, start: int, stop: int) -> Any: ...

    @abstractmethod
    def _at(self, rows: Array) -> Any: ...

    def read(self, rows: slice | Array) -> Any:
        """Some ascending rows. No cell is stored twice, and the column indices are sorted."""
        if not isinstance(rows, slice):
            return self._at(rows)
        start, stop, _ = rows.indices(self.shape[0])
        return self._between(start, stop)

    @abstractmethod
    def _only(self, wanted: Array) -> "SparseRows": ...

    def only(self, wanted: Array) -> "SparseRows":
        """The same matrix, in which the columns not marked as wanted read as zeros."""
        if not wanted.any():
            return _ByRow(scipy.sparse.csr_array(self.shape))
        narrow, pieces = self._only(wanted), list[Any]()
        for start in range(0, self.shape[0], self._step):
            pieces.append(narrow.read(slice(start, start + self._step)))
            if sum(piece.nnz for piece in pieces) > HELD_ENTRIES:
                return narrow
        return _ByRow(scipy.sparse.vstack(pieces, "csr"))


def _canonical(matrix: Any) -> Any:
    """In float64, with no cell stored twice. The arrays of `matrix` are not written to.

    Duplicates are summed in the matrix's own type, as by `toarray`: True and True make True.
    """
    values = np.require(matrix.data, None, ["C", "A"])
    columns = np.require(matrix.indices, None, ["C", "A"])
    result = scipy.sparse.csr_array((values, columns, matrix.indptr), matrix.shape)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    result.data = result.data.astype(np.float64, copy=False)
    return result


class _ByRow(SparseRows):
    def __init__(self, matrix: Any, wanted: Array | None = None) -> None:
        super().__init__(matrix.shape, np.diff(matrix.indptr))
        self._matrix, self._wanted = matrix, wanted

    def _only(self, wanted: Array) -> SparseRows:
        if self._matrix.has_sorted_indices:
            return _ByRange(self._matrix, wanted)
        return _ByRow(self._matrix, wanted)

    def _finished(self, rows: Any) -> Any:
        return _canonical(rows if self._wanted is None else only_columns(rows, self._wanted))

    def _between(self, start: int, stop: int) -> Any:
        edges = self._matrix.indptr[start : stop + 1]
        entries = slice(edges[0], edges[-1])
        arrays = self._matrix.data[entries], self._matrix.indices[entries], edges - edges[0]
        return self._finished(scipy.sparse.csr_array(arrays, (stop - start, self.shape[1])))

    def _at(self, rows: Array) -> Any:
        # In steps, since whole rows are copied before the unwanted columns are dropped.
        steps = np.split(rows, range(self._step, len(rows), self._step))
        return scipy.sparse.vstack([self._finished(self._matrix[some]) for some in steps], "csr")


class _ByRange(SparseRows):
    """Some columns of a CSR matrix with sorted indices. Only the range that holds them is read."""

    def __init__(self, matrix: Any, wanted: Array) -> None:
        marked, starts, stops = np.flatnonzero(wanted), matrix.indptr[:-1], matrix.indptr[1:]
        self._first = _bisected(matrix.indices, starts, stops, marked[0])
        self._counts = _bisected(matrix.indices, self._first, stops, marked[-1] + 1) - self._first
        self._matrix, self._wanted = matrix, None if np.ptp(marked) < len(marked) else wanted
        super().__init__(matrix.shape, self._counts)

    def _only(self, wanted: Array) -> SparseRows:
        return _ByRange(self._matrix, wanted)

    def _between(self, start: int, stop: int) -> Any:
        return self._at(np.arange(start, stop))

    def _at(self, rows: Array) -> Any:
        counts, matrix = self._counts[rows], self._matrix
        entries, edges = _in_runs(self._first[rows], counts), np.append(0, np.cumsum(counts))
        arrays = matrix.data[entries], matrix.indices[entries], edges.astype(matrix.indptr.dtype)
        found = scipy.sparse.csr_array(arrays, (len(rows), self.shape[1]))
        return _canonical(found if self._wanted is None else only_columns(found, self._wanted))


class _ByRun(SparseRows):
    """Entries in runs, within each of which the rows ascend. Run r starts at edges[r].

    Without `columns`, run r is column r.
    """

    def __init__(self, matrix: Any, rows: Array, columns: Array | None, edges: Array) -> None:
        counts = np.zeros(matrix.shape[0], np.int64)
        for start in range(0, len(rows), BLOCK_ENTRIES):
            np.add.at(counts, rows[start : start + BLOCK_ENTRIES], 1)
        super().__init__(matrix.shape, counts)
        self._values, self._rows, self._columns = matrix.data, rows, columns
        self._edges = edges.astype(np.int64)
        self._runs = np.arange(len(edges) - 1, dtype=rows.dtype)
        self._wanted: Array | None = None

    def _only(self, wanted: Array) -> SparseRows:
        narrow = copy.copy(self)
        if self._columns is None:
            narrow._runs = np.flatnonzero(wanted).astype(self._rows.dtype)
        else:
            narrow._wanted = wanted
        return narrow

    def _first_entries(self, row: int) -> Array:
        """In each run, the first entry at or below a row."""
        low, high = self._edges[self._runs], self._edges[self._runs + 1]
        return _bisected(self._rows, low, high, row)

    def _between(self, start: int, stop: int) -> Any:
        first = self._first_entries(start)
        counts = self._first_entries(stop) - first
        entries = _in_runs(first, counts)
        if self._columns is None:
            columns = np.repeat(self._runs, counts)
        else:
            if self._wanted is not None:
                entries = entries[self._wanted[self._columns[entries]]]
            columns = self._columns[entries]
        cells, shape = (self._rows[entries] - start, columns), (stop - start, self.shape[1])
        return _canonical(scipy.sparse.csr_array((self._values[entries], cells), shape))

    def _at(self, rows: Array) -> Any:
        pieces = [
            self._between(int(some[0]), int(some[-1]) + 1)[some - some[0]]
            for some in np.split(rows, np.flatnonzero(np.diff(rows // self._step)) + 1)
            if len(some)
        ]
        return scipy.sparse.vstack(pieces or [self._between(0, 0)], "csr")


def _run_edges(rows: Array, most: int) -> Array | None:
    """Where the runs of ascending rows start, and last where they end; None if over `most`."""
    edges = [0]
    for start in range(1, len(rows), BLOCK_ENTRIES):
        some = rows[start - 1 : start + BLOCK_ENTRIES]
        edges += (start + np.flatnonzero(some[1:] < some[:-1])[:most]).tolist()
        if len(edges) > most:
            return None
    return np.array([*edges, len(rows)], np.int64)


def sparse_rows(matrix: Any) -> SparseRows:
    """Choose how to read a sparse matrix of two dimensions."""
    if matrix.format == "csc" and matrix.has_sorted_indices:
        return _ByRun(matrix, matrix.indices[: matrix.nnz], None, matrix.indptr)
    if matrix.format == "coo" and (edges := _run_edges(matrix.row, matrix.shape[1])) is not None:
        return _ByRun(matrix, matrix.row, matrix.col, edges)
    return _ByRow(matrix.tocsr())
