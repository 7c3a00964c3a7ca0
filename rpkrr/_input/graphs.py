"""The partitions of some Dask collections, and what decides the order of their rows.

Dask plans each collection apart, and two plans of one shuffle or join do not order their rows
alike. So the columns of a frame are handed to Dask together, and it makes one plan for them.

This is the only module that looks at Dask's expressions. It reads them, and changes none.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.core import istask
from dask.delayed import Delayed, delayed

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Data

#: Dask's names for the steps that order rows by their arrival, or by how the source was split.
_SHUFFLE = re.compile(r"(disk|p2p|task|simple)shuffle-|hashjoinp2p-|broadcastjoin-")


def _is_blockwise(step: Any) -> bool:
    """Whether a step works on one partition at a time, and is not a source."""
    from dask.dataframe.dask_expr._expr import Blockwise

    return isinstance(step, Blockwise) and any(one.ndim for one in step.dependencies())


def _inputs(step: Any) -> list[Any]:
    """The expressions whose rows a step takes, and not those that it only looks up."""
    tables = [one for one in step.dependencies() if one.ndim]
    if _is_blockwise(step):
        return [max(tables, key=lambda one: (one.npartitions, one.ndim))]
    return tables


def _row_source(step: Any) -> str:
    """Name the step below all those that work on one partition at a time."""
    while _is_blockwise(step):
        [step] = _inputs(step)
    return step._name


def _reorders(step: Any) -> bool:
    kind = type(step).__name__
    if kind == "BlockwiseMerge":  # A look-up in one small table keeps the order of the left.
        return step.right.npartitions > 1 or step.how not in ("left", "inner", "leftsemi")
    if kind == "TreeReduce":  # Groups come in the order of the partitions that first hold them.
        return not step.aggregate_kwargs.get("sort")
    if kind == "SortIndexBlockwise":
        return bool(_reorderings(step.frame))
    # A persisted frame has no inputs, but keeps the name of its last step.
    return kind == "SortValuesBlockwise" or bool(_SHUFFLE.match(step._name) and _inputs(step))


def _reorderings(plan: Any) -> dict[str, Any]:
    """The last steps of a plan that put its rows in a new order, by name."""
    found, seen, stack = {}, set(), [plan]
    while stack:
        step = stack.pop()
        if step._name not in seen:
            seen.add(step._name)
            if _reorders(step):
                found[step._name] = step
            else:
                stack += _inputs(step)
    return found


def _has_ties(partition: Data, by: Any) -> bool:
    return partition.index.has_duplicates if by is None else partition.duplicated(by).any()


def _sorts_without_ties(step: Any) -> bool:
    """This reads a sorted frame once. A sort puts equal keys in the same partition."""
    kind = type(step).__name__
    if kind not in ("SortIndexBlockwise", "SortValuesBlockwise"):
        return False
    from dask.dataframe.dask_expr import new_collection  # type: ignore[attr-defined]

    by = step.sort_kwargs["by"] if kind == "SortValuesBlockwise" else None
    parts = new_collection(step).to_delayed(optimize_graph=False)
    return not delayed(any)([delayed(_has_ties)(part, by) for part in parts]).compute()


@dataclass(frozen=True)
class Partitions:
    """A collection's partitions, and the steps that reorder its rows; of an array, their names."""

    tasks: list[Delayed]
    reorderings: Mapping[str, Any]

    @cached_property
    def has_fixed_order(self) -> bool:
        """Whether every plan gives the rows in the same order, provided that the source does."""
        return all(map(_sorts_without_ties, self.reorderings.values()))


def _together(*partitions: Data) -> tuple[Data, ...]:
    return partitions


def _by_source(columns: Mapping[str, Data], plans: list[Any]) -> dict[str, Partitions]:
    """Read together the series and frames whose plans take the rows from the same step."""
    frames: dict[tuple[str, int], dict[str, Data]] = defaultdict(dict)
    for (name, value), plan in zip(columns.items(), plans, strict=True):
        frames[_row_source(plan), plan.npartitions][name] = value
    return {name: found for one in frames.values() for name, found in _of_frame(one).items()}


def _of_frame(columns: Mapping[str, Data]) -> dict[str, Partitions]:
    from dask.dataframe import map_partitions

    options = {"align_dataframes": False, "enforce_metadata": False, "clear_divisions": True}
    frame = map_partitions(_together, *columns.values(), meta=(None, object), **options)
    plans = frame.optimize(fuse=False).expr.dependencies()
    if len(set(map(_row_source, plans))) > 1:  # Dask splits a frame that a function takes whole.
        return _by_source(columns, plans)
    parts = frame.to_delayed()
    return {
        name: Partitions([part[j] for part in parts], _reorderings(plan))
        for j, (name, plan) in enumerate(zip(columns, plans, strict=True))
    }


def _side_by_side(*chunks: Data) -> Data:
    return np.ma.hstack(chunks) if any(map(np.ma.isMaskedArray, chunks)) else np.hstack(chunks)


def _computes(task: Any) -> bool:
    """Persisted partitions, and their aliases, do not."""
    return istask(task) and type(task).__name__ != "Alias"


def _of_array(array: Data) -> Partitions:
    chunks = array.to_delayed(optimize_graph=False)
    is_split = array.ndim == 2 and chunks.shape[1] > 1
    tasks = [delayed(_side_by_side)(*row) for row in chunks] if is_split else list(chunks.ravel())
    graph = array.__dask_graph__().items()
    names = {str(key[0]) for key, task in graph if isinstance(key, tuple) and _computes(task)}
    # A frame's TreeReduce leaves one partition. Beside several, it only made a scalar.
    steps = [k for k in names if _SHUFFLE.match(k) or ("-tree-" in k and len(tasks) == 1)]
    return Partitions(tasks, dict.fromkeys(steps))


def partitions(collections: Mapping[str, Data]) -> dict[str, Partitions]:
    """The partitions of Dask arrays, frames and series. Those of one frame share each read."""
    # By the type, since a frame has an attribute for each of its columns.
    arrays = {k: _of_array(v) for k, v in collections.items() if hasattr(type(v), "chunks")}
    columns = {name: value for name, value in collections.items() if name not in arrays}
    found = arrays | _by_source(columns, [value.expr for value in columns.values()])
    return {name: found[name] for name in collections}
