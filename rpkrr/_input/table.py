"""Rows of all the arguments together, read a block at a time."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._ext.attributes import BlockValues
from rpkrr._input.groups import Clusters
from rpkrr._input.held import Held, Shelf, Value
from rpkrr._input.reader import Reader
from rpkrr._input.sparse import SparseRows
from rpkrr._runtime.types import Array


def _finite_rows(matrix: Any) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.isfinite(matrix).all(axis=1))
    finite = np.ones(matrix.shape[0], bool)
    entries = np.flatnonzero(~np.isfinite(matrix.data))
    finite[np.searchsorted(matrix.indptr, entries, "right") - 1] = False
    return finite


def _is_finite(matrix: Any) -> bool:
    return bool(np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all())


def _stack(matrices: list[Any]) -> Any:
    if isinstance(matrices[0], np.ndarray):
        return np.concatenate(matrices)
    return scipy.sparse.vstack(matrices, "csr")


class Deferred(Mapping[str, Array]):
    """Some `rows` of some arguments. Each is `read` when first asked for, which may be never."""

    def __init__(
        self, arguments: Collection[str], rows: range, read: Callable[[str, slice | Array], Array]
    ) -> None:
        self.rows = rows
        self._arguments = arguments
        self._read = read
        self._found: dict[str, Array] = {}

    def __getitem__(self, argument: str) -> Array:
        if argument not in self._found:
            self._found[argument] = self._read(argument, slice(self.rows.start, self.rows.stop))
        return self._found[argument]

    def __contains__(self, argument: object) -> bool:
        return argument in self._arguments

    def __iter__(self) -> Iterator[str]:
        return iter(self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def between(self, start: int, stop: int) -> "Deferred":
        return Deferred(self._arguments, self.rows[start:stop], self._read)

    def at(self, places: Array) -> dict[str, Array]:
        """Only these rows are read."""
        return {name: self._read(name, self.rows.start + places) for name in self._arguments}


class Block(BlockValues):
    """Complete rows: one float64 matrix for each argument, which is a CSR array if that is sparse.

    `position` counts the complete rows before this block, so that nothing depends on where
    the omitted rows were or on how the data are partitioned. Rows that are not neighbours have
    a position each. Work on them can be kept for the next pass, if they have a `shelf`.
    """

    __slots__ = ()

    def __getitem__(self, rows: slice | Array) -> "Block":
        if isinstance(rows, slice) and isinstance(self.position, int):
            position: Any = self.position + (rows.start or 0)
        else:
            position = self.positions[rows]
        return Block({name: v[rows] for name, v in self.values.items()}, position)

    def take(self, places: Array) -> "Block":
        """The rows at a few ascending places."""
        if isinstance(self.values, Deferred):
            return Block(self.values.at(places), self.position + places)
        return self[places]

    def recall(self, owner: Hashable, make: Callable[["Block"], Value]) -> Value:
        """`make` of these rows, unless an earlier pass has found it for this owner."""
        if self.shelf is None:
            return make(self)
        return self.shelf.held.recall(owner, self.shelf.rows, partial(make, self))

    def without_y(self) -> "Block":
        """To be sliced cheaply, since a slice of a sparse matrix is a copy."""
        values = {name: self.values[name] for name in self.values if name != "y"}
        return Block(values, self.position, self.shelf)

    def split(self, size: int) -> "list[Block]":
        """Into blocks of about equal length, which is at most this."""
        length = len(self)
        if 0 < length <= size:
            return [self]
        size, blocks = -(-length // max(-(-length // size), 1)), []
        for start in range(0, length, size or 1):
            if isinstance(self.values, Deferred):
                piece = Block(self.values.between(start, start + size), self.position + start)
            else:
                piece = self[start : start + size]
            shelf = self.shelf and self.shelf.part(start, size)
            blocks.append(Block(piece.values, piece.position, shelf))
        return blocks

    def complete(self) -> Array:
        """Mark the rows that are finite in every argument, and whose weight is not 0."""
        complete = np.logical_and.reduce([_finite_rows(v) for v in self.values.values()])
        return complete if self.weights is None else complete & (self.weights != 0)

    def is_finite(self) -> bool:
        """Whether no value is missing or infinite."""
        return all(map(_is_finite, self.values.values()))


def join(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return Block(blocks[0].values)
    return Block({k: _stack([b.values[k] for b in blocks]) for k in blocks[0].values})


@dataclass(frozen=True)
class Span:
    """Rows start to stop of the input; `count` of them are complete, the first at `position`."""

    start: int
    stop: int
    position: int
    count: int

    @property
    def clean(self) -> bool:
        return self.count == self.stop - self.start


@dataclass(frozen=True)
class Numbering:
    """The final numbers of levels and clusters, which the survey of the complete rows decides.

    `levels[argument][j]` maps column j's positions to those among the levels that remain, if
    any have left.
    """

    levels: dict[str, dict[int, Array]] = field(default_factory=dict)
    clusters: tuple[Clusters, ...] = ()

    def of(self, argument: str, matrix: Array) -> Array:
        if argument in self.levels:
            matrix = matrix.copy()
            for j, positions in self.levels[argument].items():
                matrix[:, j] = positions[matrix[:, j].astype(np.intp)]
        if argument == "groups" and self.clusters:
            found = [
                one.index(np.ascontiguousarray(keys))
                for one, keys in zip(self.clusters, matrix.T, strict=True)
            ]
            return found[0][:, None] if len(found) == 1 else np.column_stack(found)
        return matrix

    def apply(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return {argument: self.of(argument, matrix) for argument, matrix in values.items()}


@dataclass(frozen=True)
class Part:
    """The rows that one task reads. Row `first` of the input is the readers' row 0.

    `check` raises if the call has been cancelled.
    """

    readers: Mapping[str, Reader | SparseRows]
    spans: Sequence[Span]
    first: int
    block_rows: int
    check: Callable[[], None]
    numbering: Numbering
    held: Held | None = None

    @property
    def span(self) -> Span:
        first, count = self.spans[0], sum(map(attrgetter("count"), self.spans))
        return Span(first.start, self.spans[-1].stop, first.position, count)

    def _read(self, rows: slice | Array) -> dict[str, Array]:
        read = methodcaller("read", rows)
        return dict(zip(self.readers, map(read, self.readers.values()), strict=True))

    def _numbered(self, argument: str, rows: slice | Array) -> Array:
        return self.numbering.of(argument, self.readers[argument].read(rows))

    def _cuts(self, start: int, stop: int) -> Iterator[slice]:
        """The readers' rows in each block. They are the same whichever spans share a part."""
        starts = range(start - self.first, stop - self.first, self.block_rows)
        return map(slice, starts, [*starts[1:], starts.stop])

    def raw(self) -> Iterator[Block]:
        """Every row, complete or not, before `numbering`; `position` is its place in the input."""
        for rows in self._cuts(self.spans[0].start, self.spans[-1].stop):
            self.check()
            yield Block(self._read(rows), rows.start + self.first)

    def _complete(self, span: Span) -> Iterator[Block]:
        position = span.position
        for rows in self._cuts(span.start, span.stop):
            self.check()
            if span.clean:
                deferred = Deferred(self.readers, range(rows.start, rows.stop), self._numbered)
                block = Block(deferred, position)
            else:
                raw = Block(self._read(rows))
                block = Block(self.numbering.apply(raw[raw.complete()].values), position)
            yield block
            position += len(block)

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """The complete rows, at most `size` at a time."""
        for span in self.spans:
            for complete in self._complete(span):
                name = complete.position, len(complete)
                shelf = None if self.held is None else Shelf(self.held, name)
                shelved = Block(complete.values, complete.position, shelf)
                for block in shelved.split(size or self.block_rows):
                    self.check()
                    yield block

    def take(self, positions: Array) -> list[Block]:
        """Those of the ascending positions that fall in this part."""
        span = self.span
        if span.clean:
            rows = offsets(positions, span.position, span.count) + span.start - self.first
            return [Block(self.numbering.apply(self._read(rows)))]
        return [block[offsets(positions, block.position, len(block))] for block in self.blocks()]


def offsets(positions: Array, start: int, count: int) -> Array:
    """Those of the ascending positions that lie among `count` from `start`, counted from it."""
    low, high = np.searchsorted(positions, [start, start + count])
    return positions[low:high] - start
