"""The partitions of some Dask collections, and which of them are sure to hold the same rows.

Dask plans each collection apart, and two plans of one shuffle or join do not order their rows
alike. So the columns of a frame are handed to Dask together, and it makes one plan for them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import dask.array
import numpy as np
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph

from rpkrr._input.dask.graphs import Lineage, branches
from rpkrr._input.dask.order import FrameOrder, Keys
from rpkrr._runtime.types import Data
from rpkrr._runtime.workers import Workers


@dataclass(frozen=True)
class Partitions:
    """A collection's partitions. Collections of equal `plan` give their rows in the same order.

    `has_fixed_order` says whether every other plan would give that order too. It may read the rows.
    """

    tasks: list[Delayed]
    plan: Hashable
    has_fixed_order: Callable[[Keys], bool]


def _together(*partitions: Data) -> tuple[Data, ...]:
    return partitions


def _joined(columns: Mapping[str, Data]) -> Data:
    """One collection, whose partitions are tuples of those of the columns."""
    from dask.dataframe import map_partitions

    options = {"align_dataframes": False, "enforce_metadata": False, "clear_divisions": True}
    return map_partitions(_together, *columns.values(), meta=(None, object), **options)


def _share_a_plan(joined: Data) -> bool:
    plan = joined.optimize(fuse=False).to_delayed(optimize_graph=False)
    return Lineage(plan).inputs_share_origins


def _written_origins(column: Data) -> Hashable:
    return Lineage(column.to_delayed(optimize_graph=False)).origins


def _grouped(columns: Mapping[str, Data], by: Callable[[Data], Hashable]) -> list[dict[str, Data]]:
    groups: dict[Hashable, dict[str, Data]] = defaultdict(dict)
    for name, column in columns.items():
        groups[by(column)][name] = column
    return list(groups.values())


def _of_frame(columns: Mapping[str, Data], workers: Workers) -> dict[str, Partitions]:
    """Series and frames with equally many partitions. Those of one frame share a plan."""
    joined = _joined(columns)
    if len(columns) == 1 or _share_a_plan(joined):
        parts = joined.to_delayed()
    elif len(frames := _grouped(columns, _written_origins)) == 1:
        # They are of one frame, but Dask would plan them apart, so they are run as written.
        parts = joined.to_delayed(optimize_graph=False)
    else:
        return {k: v for frame in frames for k, v in _of_frame(frame, workers).items()}
    is_certain = FrameOrder(columns, len(parts), workers).is_certain
    return {
        name: Partitions([part[j] for part in parts], tuple(columns), is_certain)
        for j, name in enumerate(columns)
    }


def _side_by_side(*chunks: Data) -> Data:
    return np.ma.hstack(chunks) if any(map(np.ma.isMaskedArray, chunks)) else np.hstack(chunks)


def _uncertain_plans(array: Data) -> frozenset[Hashable]:
    """The plans of frames that the array was made from, if they may have moved the rows.

    An array's own steps go by position, and each is a layer of the graph. A frame's whole plan,
    already optimised, is one layer that depends on no other.
    """
    graph = HighLevelGraph.merge(array.__dask_graph__())
    first_layers = [name for name, needed in graph.dependencies.items() if not needed]
    plans = {name for name in first_layers if branches(dict(graph.layers[name]))}
    if array.numblocks[0] == 1 and np.isnan(array.shape[0]):
        # A frame that was merged into one partition shows no sign of a sort or a join.
        plans.add("one chunk of unknown length")
    return frozenset(plans)


def _of_array(array: Data) -> Partitions:
    chunks = array.to_delayed(optimize_graph=False)
    is_split = array.ndim == 2 and chunks.shape[1] > 1
    tasks = [delayed(_side_by_side)(*row) for row in chunks] if is_split else list(chunks.ravel())
    plans = _uncertain_plans(array)
    return Partitions(tasks, plans, lambda keys: not plans)


def partitions(collections: Mapping[str, Data], workers: Workers) -> dict[str, Partitions]:
    """The partitions of Dask arrays, frames and series. Those of one frame share each read."""
    found = {k: _of_array(v) for k, v in collections.items() if isinstance(v, dask.array.Array)}
    columns = {name: value for name, value in collections.items() if name not in found}
    for group in _grouped(columns, lambda column: column.npartitions):
        found |= _of_frame(group, workers)
    return {name: found[name] for name in collections}
