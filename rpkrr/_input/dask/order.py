"""Whether the order of a lazy frame's rows is certain.

Dask promises no order after a shuffle, a join or a `groupby`. It also reads neighbouring files as
one partition when few columns are taken, which changes the order that some steps give. So an
order counts as certain only if the shape of the graph or the rows themselves show it to be.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from rpkrr._input.dask.graphs import Lineage
from rpkrr._input.dask.scheduling import compute
from rpkrr._runtime.types import Data
from rpkrr._runtime.workers import Workers

#: Checksums are of 64-bit hashes, and wrap round as those do.
_MODULUS = 2**64


@dataclass(frozen=True)
class _Key:
    """An index or a column, over some partitions that hold rows. It rises in each of its `runs`."""

    length: int = 0
    partitions: int = 0
    runs: int = 0
    first: Any = None
    last: Any = None
    is_integer: bool = False
    is_named: bool = False

    def __add__(self, later: "_Key") -> "_Key":
        if not self.length or not later.length:
            return self if self.length else later
        goes_on = self.last is not None and later.first is not None and self.last < later.first
        return _Key(
            length=self.length + later.length,
            partitions=self.partitions + later.partitions,
            runs=self.runs + later.runs - int(goes_on),
            first=self.first,
            last=later.last,
            is_integer=self.is_integer,
            is_named=self.is_named,
        )

    @property
    def may_be_row_numbers(self) -> bool:
        """A join or `reset_index` numbers rows as they come, and so does a running count."""
        if not self.is_integer:
            return False
        is_count = self.runs == 1 and int(self.last) - int(self.first) == self.length - 1
        return is_count or not self.is_named


def _key(values: Any) -> _Key:
    """Summarise a pandas index or series. Only numbers, times and text without gaps can rise."""
    from pandas import StringDtype

    if not len(values):
        return _Key()
    is_comparable = values.dtype.kind in "iufmM" or isinstance(values.dtype, StringDtype)
    if not is_comparable or values.hasnans:
        return _Key(length=len(values), partitions=1, runs=len(values))
    array = values.array
    return _Key(
        length=len(array),
        partitions=1,
        runs=1 + int(np.sum(np.asarray(array[1:] <= array[:-1]))),
        first=array[0],
        last=array[-1],
        is_integer=values.dtype.kind in "iu",
        is_named=values.name is not None,
    )


def identifies_rows(index: Any) -> bool:
    """Whether a pandas index tells rows apart, and does more than count them as they come."""
    return index is not None and index.is_unique and not _key(index).may_be_row_numbers


#: By source and then by partition, what `keys_of` found.
Keys = Mapping[str, Sequence[list[_Key]]]


def keys_of(partition: Data) -> list[_Key]:
    """A partition's index, and then each of its columns. An array has no index that could rise."""
    if hasattr(partition, "iloc"):
        columns = (
            [column for _, column in partition.items()] if partition.ndim == 2 else [partition]
        )
        return list(map(_key, [partition.index, *columns]))
    if hasattr(partition, "is_unique"):
        return [_key(partition)]
    length = partition.shape[0]
    return [_Key(length=length, partitions=1, runs=length)]


@dataclass(frozen=True)
class _Checksum:
    """The sum of some rows' hashes, plain and with each multiplied by its position."""

    length: int
    plain: int
    weighted: int

    def __add__(self, later: "_Checksum") -> "_Checksum":
        return _Checksum(
            length=self.length + later.length,
            plain=(self.plain + later.plain) % _MODULUS,
            weighted=(self.weighted + later.weighted + self.length * later.plain) % _MODULUS,
        )


def _checksum(column: Data) -> _Checksum:
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(column, index=False).to_numpy()
    positions = np.arange(len(hashes), dtype=np.uint64)
    return _Checksum(len(hashes), int(hashes.sum()), int(hashes @ positions))


def _total_checksum(partitions: list[Delayed], workers: Workers) -> _Checksum:
    parts = compute([delayed(_checksum)(partition) for partition in partitions], workers)
    return reduce(_Checksum.__add__, parts)


class FrameOrder:
    """The order of some series and frames that are read together, in so many `parts`."""

    def __init__(self, arguments: Mapping[str, Data], parts: int, workers: Workers) -> None:
        self._arguments = arguments
        self._parts = parts
        self._workers = workers

    def _whole_keys(self, keys: Keys) -> list[_Key]:
        """The first argument's index, and then every column, each over all the partitions."""
        whole = [
            [sum(pieces, _Key()) for pieces in zip(*keys[source], strict=True)]
            for source in self._arguments
        ]
        return [whole[0][0], *(column for _, *columns in whole for column in columns)]

    def _without_shuffle(self) -> tuple[Data, Lineage]:
        """An argument that takes its sources in turn, which `y - y.mean()` does not; else any."""
        for argument in self._arguments.values():
            lineage = Lineage(argument.to_delayed(optimize_graph=False))
            if lineage.takes_sources_in_turn:
                break
        return argument, lineage

    def _merging_keeps_order(self, argument: Data) -> bool:
        """Compare one column under a plan that merges partitions with the same as it is written."""
        column = argument[argument.columns[0]] if argument.ndim == 2 else argument
        merged = column.to_delayed()
        written = column.to_delayed(optimize_graph=False)
        if len(merged) == len(written):
            return False
        return _total_checksum(merged, self._workers) == _total_checksum(written, self._workers)

    def is_certain(self, keys: Keys) -> bool:
        """The cheapest proof comes first: the graph alone, the keys, and then two more reads."""
        argument, lineage = self._without_shuffle()
        partitions = argument.npartitions
        # No plan takes fewer columns than the index's, so none merges more partitions.
        narrowest = argument.to_frame().index if argument.ndim == 1 else argument.index
        may_merge = min(narrowest.optimize().npartitions, self._parts) < partitions
        if lineage.takes_sources_in_turn and not may_merge:
            return True
        index, *columns = self._whole_keys(keys)
        for key in [index, *columns]:
            # Dask numbers each partition from zero, so numbers that rise through several are older.
            is_from_source = key.partitions > 1 and lineage.ends_are_apart
            if key.runs <= 1 and (is_from_source or not key.may_be_row_numbers):
                return True
        if lineage.has_one_source_each and index.is_integer and index.runs == partitions:
            return True  # Each file's rows still stand in the order of their numbers in it.
        return lineage.takes_sources_in_turn and self._merging_keeps_order(argument)
