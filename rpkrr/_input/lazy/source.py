"""One read of the columns that a call uses, all together, so that their rows stay paired.

Few rows are then a table in memory like any other. Many are pieces in a temporary file.
"""

import itertools
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._input.columns import Frame, as_frame, parse
from rpkrr._input.labels import Labels
from rpkrr._input.lazy.spool import Spool
from rpkrr._input.queries import Query
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Columns of up to so many bytes are held in memory. To convert them takes as much again.
HELD_BYTES = 2**27
#: Rows in a piece. It is the same whatever batches the source gives, and so are the results.
PIECE_ROWS = 2**18


def _pieces(query: Query, names: Sequence[str], workers: Workers, label: str) -> Generator[Any]:
    """There is at least one, and all but the last are full."""
    waiting: list[Any] = []
    done = 0
    with closing(query.batches(names)) as batches:
        for batch in batches:
            workers.check()
            waiting.append(batch)
            while sum(map(len, waiting)) > PIECE_ROWS:
                table, done = query.joined(waiting), done + 1
                workers.bar.show(label, done, None)
                yield table.slice(0, PIECE_ROWS)
                waiting = [table.slice(PIECE_ROWS)]
    workers.bar.show(label, done + 1, None)
    yield query.joined(waiting)


def frame_of(table: Any, names: Sequence[str], flat: bool = False) -> Frame:
    whole = as_frame(table, "data")
    assert whole is not None
    return Frame([whole.series[whole.labels.index(name)] for name in names], list(names), flat)


def _comparable(table: Any, names: Sequence[str]) -> Iterator[Array]:
    """Arrays that are equal if the rows are, however their labels are numbered."""
    for cells in parse(frame_of(table, names), "x", "data").cells:
        if isinstance(cells, Labels):
            yield np.array([*map(hash, cells.levels), 0])[cells.codes]
        else:
            yield np.ma.getmaskarray(cells)
            yield np.ma.filled(cells, 0)


def _are_equal(first: Any, second: Any, names: Sequence[str]) -> bool:
    if first is None or second is None:
        return False
    pairs = zip(_comparable(first, names), _comparable(second, names), strict=False)
    return all(np.array_equal(a, b, equal_nan=a.dtype.kind in "fMm") for a, b in pairs)


class Source:
    """A `query`, and those of its columns that have been read for the call that is running."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self._names: list[str] = []
        self._tables: list[Any] = []
        self._spool: Spool | None = None
        self._places: list[range] = []
        self._has_order = False
        self._lock = threading.Lock()

    def hold(self, names: Sequence[str], workers: Workers) -> None:
        """Read these columns, unless they are held. They are until the workers' call ends."""
        if set(names) <= set(self._names):
            return
        self.release()
        workers.cleanups.callback(self.release)
        distinct, size = list(dict.fromkeys(names)), 0
        with closing(_pieces(self.query, distinct, workers, "reading")) as pieces:
            for piece in pieces:
                self._tables.append(piece)
                size += self.query.size(piece)
                if size > HELD_BYTES:
                    spool = self._spool = self._spool or Spool()
                    self._places += [spool.append(self.query.packed(one)) for one in self._tables]
                    self._tables.clear()
        self._names = distinct

    def release(self) -> None:
        if self._spool is not None:
            self._spool.close()
        self._names, self._tables, self._places = [], [], []
        self._spool, self._has_order = None, False

    @property
    def in_memory(self) -> Any:
        """The table of all the rows, unless they are in the file."""
        return None if self._spool else self.query.joined(self._tables)

    @property
    def piece_count(self) -> int:
        return len(self._places or self._tables)

    def piece(self, place: int) -> Any:
        if self._spool is None:
            return self._tables[place]
        return self.query.unpacked(self._spool.read(self._places[place]))

    def require_order(self, reason: str, workers: Workers) -> None:
        """Read the columns once more, and refuse them unless they come as they did."""
        with self._lock:
            if self._has_order:
                return
            held = map(self.piece, range(self.piece_count))
            with closing(_pieces(self.query, self._names, workers, "checking the order")) as again:
                pairs = itertools.zip_longest(held, again)
                if not all(_are_equal(first, second, self._names) for first, second in pairs):
                    raise ValueError(
                        f"{reason}, but data gave its rows in another order when it was read "
                        "again; sort it by a key that no two rows share, or collect it first"
                    )
            self._has_order = True


@dataclass(frozen=True)
class Selection:
    """Some columns of a source, as an argument. One alone may be `flat`."""

    source: Source
    names: tuple[str, ...]
    flat: bool

    def of(self, table: Any) -> Frame:
        return frame_of(table, self.names, self.flat)


def hold_all(values: Sequence[Any], workers: Workers) -> list[Source]:
    """Read each source once, for all of these values that are its selections."""
    wanted: dict[Source, list[str]] = {}
    for value in values:
        if isinstance(value, Selection):
            wanted.setdefault(value.source, []).extend(value.names)
    for source, names in wanted.items():
        source.hold(names, workers)
    return list(wanted)
