"""An argument's rows as the numbers that sweeps read, in a temporary file.

Each column of each piece has the narrowest type that holds it exactly.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rpkrr._input.lazy.source import PIECE_ROWS
from rpkrr._input.lazy.spool import Spool
from rpkrr._input.reader import Reader
from rpkrr._runtime.types import Array

#: A column of a piece: the places of its bytes in the file, and its type.
Stored = tuple[range, np.dtype[Any]]

#: So many values show most types to be too narrow, at no cost.
_GLANCE = 64


def _narrowest(column: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in np.uint8, np.int16, np.float32:
            for values in column[:_GLANCE], column:
                narrow = values.astype(dtype)
                if not ((narrow == values) | ((values != values) & (narrow != narrow))).all():
                    break
            else:
                return narrow
    return np.ascontiguousarray(column)


def stored(matrix: Array, spool: Spool) -> list[Stored]:
    """Write one piece's rows."""
    return [(spool.append(column.data), column.dtype) for column in map(_narrowest, matrix.T)]


class CodedFile(Reader):
    """Reads the `pieces` that were `stored`, of which all but the last have `PIECE_ROWS` rows."""

    def __init__(self, pieces: Sequence[list[Stored]], spool: Spool, length: int) -> None:
        self._pieces, self._spool, self._length = pieces, spool, length

    def _columns(self, start: int, stop: int) -> Iterator[Array]:
        """Of rows within one piece."""
        piece, first = divmod(start, PIECE_ROWS)
        for places, dtype in self._pieces[piece]:
            own = places[first * dtype.itemsize : (first + stop - start) * dtype.itemsize]
            yield np.frombuffer(self._spool.read(own), dtype)

    def _between(self, start: int, stop: int) -> Array:
        found = np.empty((stop - start, len(self._pieces[0])))
        inner = range((start // PIECE_ROWS + 1) * PIECE_ROWS, stop, PIECE_ROWS)
        for a, b in itertools.pairwise([start, *inner, stop]):
            for j, column in enumerate(self._columns(a, b)):
                found[a - start : b - start, j] = column
        return found

    def _at(self, rows: Array) -> Array:
        """They ascend."""
        found = np.empty((len(rows), len(self._pieces[0])))
        edges = np.flatnonzero(np.diff(rows // PIECE_ROWS, prepend=-1, append=-1))
        for a, b in itertools.pairwise(edges.tolist()):
            for j, column in enumerate(self._columns(int(rows[a]), int(rows[b - 1]) + 1)):
                found[a:b, j] = column[rows[a:b] - rows[a]]
        return found

    def read(self, rows: slice | Array) -> Array:
        if isinstance(rows, slice):
            return self._between(*rows.indices(self._length)[:2])
        return self._at(rows)
