"""Rows of all the arguments together, read a block at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._input.groups import Clusters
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


def _count_bad(matrix: Any) -> int:
    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return stored.size - int(np.count_nonzero(np.isfinite(stored)))


def _stack(matrices: list[Any]) -> Any:
    if isinstance(matrices[0], np.ndarray):
        return np.concatenate(matrices)
    return scipy.sparse.vstack(matrices, "csr")


@dataclass(frozen=True)
class Block:
    """Complete rows: one float64 matrix for each argument, which is a CSR array if that is sparse.

    `position` counts the complete rows before this block, so that nothing depends on where
    the omitted rows were or on how the data are partitioned. Rows that are not neighbours have
    a position each.
    """

    values: dict[str, Array]
    position: Any = 0

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Array) -> "Block":
        if isinstance(rows, slice) and isinstance(self.position, int):
            position: Any = self.position + (rows.start or 0)
        else:
            position = self.positions[rows]
        return Block({name: v[rows] for name, v in self.values.items()}, position)

    @property
    def positions(self) -> Array:
        if isinstance(self.position, np.ndarray):
            return self.position
        return self.position + np.arange(len(self), dtype=np.int64)

    @property
    def x(self) -> Array:
        return self.values["x"]

    @property
    def weights(self) -> Array | None:
        return self.values["weights"][:, 0] if "weights" in self.values else None

    @property
    def has_sparse_y(self) -> bool:
        return scipy.sparse.issparse(self.values.get("y"))

    def without_y(self) -> "Block":
        """To be sliced cheaply, since a slice of a sparse matrix is a copy."""
        return Block({k: v for k, v in self.values.items() if k != "y"}, self.position)

    def responses(self, columns: slice | Array) -> Array:
        """Some columns of y, which are dense even if y is sparse."""
        y: Any = self.values["y"][:, columns]
        return y if isinstance(y, np.ndarray) else y.toarray()

    def split(self, size: int) -> Iterator["Block"]:
        for start in range(0, len(self), size):
            yield self if len(self) <= size else self[start : start + size]

    def complete(self) -> Array:
        """Mark the rows that are finite in every argument, and whose weight is not 0."""
        complete = np.logical_and.reduce([_finite_rows(v) for v in self.values.values()])
        return complete if self.weights is None else complete & (self.weights != 0)

    def bad_counts(self) -> dict[str, int]:
        """The number of missing or infinite values in each argument."""
        return {argument: _count_bad(matrix) for argument, matrix in self.values.items()}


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

    def apply(self, values: dict[str, Array]) -> dict[str, Array]:
        values = dict(values)
        for argument, columns in self.levels.items():
            matrix = values[argument] = values[argument].copy()
            for j, positions in columns.items():
                matrix[:, j] = positions[matrix[:, j].astype(np.intp)]
        if self.clusters:
            found = [
                one.index(np.ascontiguousarray(keys))
                for one, keys in zip(self.clusters, values["groups"].T, strict=True)
            ]
            values["groups"] = found[0][:, None] if len(found) == 1 else np.column_stack(found)
        return values


@dataclass(frozen=True)
class Part:
    """The rows that one task reads. Row `first` of the input is the readers' row 0.

    `check` raises if the call has been cancelled.
    """

    readers: Mapping[str, Reader | SparseRows]
    span: Span
    first: int
    block_rows: int
    check: Callable[[], None]
    numbering: Numbering

    def _read(self, rows: slice | Array) -> dict[str, Array]:
        return {name: reader.read(rows) for name, reader in self.readers.items()}

    def without_groups(self) -> "Part":
        """For a pass that has no use for them. They are still read where they mark gaps."""
        if "groups" not in self.readers or not self.span.clean:
            return self
        readers = {name: reader for name, reader in self.readers.items() if name != "groups"}
        return replace(self, readers=readers, numbering=replace(self.numbering, clusters=()))

    def raw(self) -> Iterator[Block]:
        """Every row, complete or not, before `numbering`; `position` is its place in the input."""
        for start in range(self.span.start, self.span.stop, self.block_rows):
            self.check()
            stop = min(start + self.block_rows, self.span.stop)
            yield Block(self._read(slice(start - self.first, stop - self.first)), start)

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """The complete rows, at most `size` at a time."""
        position = self.span.position
        for raw in self.raw():
            kept = raw if self.span.clean else raw[raw.complete()]
            numbered = Block(self.numbering.apply(kept.values), position)
            for block in numbered.split(size or self.block_rows):
                self.check()
                yield block
            position += len(kept)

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
