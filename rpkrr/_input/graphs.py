"""Put the partitions of several Dask collections into one task graph.

Dask optimises each collection apart. Two columns of one frame then get a read each, and a shuffle
each, and two shuffles do not order their rows alike. So a frame that the collections share is
optimised once, for all the columns that they take from it, and the steps above it stay as written.

This is the only module that looks inside Dask's expressions.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph

from rpkrr._runtime.types import Data

#: Dask's names for the tasks that gather rows in whatever order they arrive.
_UNORDERED_TASKS = ("diskshuffle-", "p2pshuffle-", "hashjoinp2p-")


@dataclass(frozen=True)
class Partitions:
    """Each collection's partitions, and the shuffles that decide the order of its rows."""

    tasks: dict[str, list[Delayed]]
    shuffles: dict[str, frozenset[str]]


def _steps(roots: Iterable[Any]) -> dict[str, Any]:
    """The expressions, and all that they are computed from, by name."""
    found, stack = {}, list(roots)
    while stack:
        step = stack.pop()
        if step._name not in found:
            found[step._name] = step
            stack += step.dependencies()
    return found


def _columns_taken(frame: Any, consumers: list[Any]) -> list[Any] | None:
    """The frame's columns that its consumers select; None if any does more than select."""
    from dask.dataframe.dask_expr._expr import Index, Projection

    if not all(isinstance(consumer, Projection | Index) for consumer in consumers):
        return None
    if frame.ndim != 2 or frame._meta.columns.nlevels > 1:
        return None
    selections = [consumer for consumer in consumers if isinstance(consumer, Projection)]
    taken = {label for selection in selections for label in selection.columns}
    return [label for label in frame.columns if label in taken]


def _optimised(step: Any) -> Any:
    """Push selections and filters down to the source, but keep the partitions as they are."""
    return step.simplify().lower_completely().simplify()


def _jointly_optimised(roots: Mapping[str, Any]) -> dict[str, Any]:
    """Optimise the topmost steps that are the only way to everything beneath them."""
    root_names = {root._name for root in roots.values()}
    consumers = defaultdict(list)
    for step in _steps(roots.values()).values():
        for dependency in step.dependencies():
            consumers[dependency._name].append(step)

    def is_gateway(step: Any) -> bool:
        inside = _steps([step])
        return all(
            name not in root_names and all(other._name in inside for other in consumers[name])
            for name in inside.keys() - {step._name}
        )

    rebuilt: dict[str, Any] = {}

    def rebuild(step: Any) -> Any:
        if step._name in rebuilt:
            return rebuilt[step._name]
        is_root = step._name in root_names
        columns = None if is_root else _columns_taken(step, consumers[step._name])
        if (is_root or columns) and is_gateway(step):
            result = _optimised(step if is_root else step[columns])
        else:
            dependencies = {id(dependency) for dependency in step.dependencies()}
            operands = [rebuild(one) if id(one) in dependencies else one for one in step.operands]
            changed = any(new is not old for new, old in zip(operands, step.operands, strict=True))
            result = type(step)(*operands) if changed else step
        return rebuilt.setdefault(step._name, result)

    return {name: rebuild(root).lower_completely() for name, root in roots.items()}


def _row_source(step: Any) -> Any:
    """The step whose rows these are, below all those that work on one partition at a time."""
    from dask.dataframe.dask_expr._expr import Blockwise

    while isinstance(step, Blockwise):
        frames = [dependency for dependency in step.dependencies() if dependency.ndim]
        if not frames:
            break
        step = frames[0]
    return step


def _shuffles(keys: Iterable[Any]) -> frozenset[str]:
    names = {str(key[0]) for key in keys if isinstance(key, tuple) and key}
    return frozenset(name for name in names if name.startswith(_UNORDERED_TASKS))


def _of_frames(frames: Mapping[str, Data]) -> Partitions:
    roots = _jointly_optimised({name: frame.expr for name, frame in frames.items()})
    layers = {name: step._layer() for name, step in _steps(roots.values()).items()}
    layer = "rpkrr-input-" + tokenize(list(layers))
    tasks = dict(itertools.chain.from_iterable(one.items() for one in layers.values()))
    graph = HighLevelGraph({layer: tasks}, {layer: set()})
    shuffles = {name: _shuffles(keys) for name, keys in layers.items()}
    return Partitions(
        {
            name: [Delayed(key, graph, layer=layer) for key in root.__dask_keys__()]
            for name, root in roots.items()
        },
        {
            name: frozenset().union(*(shuffles[step] for step in _steps([_row_source(root)])))
            for name, root in roots.items()
        },
    )


def _side_by_side(*chunks: Data) -> Data:
    return np.ma.hstack(chunks) if any(map(np.ma.isMaskedArray, chunks)) else np.hstack(chunks)


def _of_array(array: Data) -> list[Delayed]:
    chunks = array.to_delayed(optimize_graph=False)
    if array.ndim == 2 and chunks.shape[1] > 1:
        return [delayed(_side_by_side)(*row) for row in chunks]
    return list(chunks.ravel())


def partitions(collections: Mapping[str, Data]) -> Partitions:
    """The partitions of Dask arrays, frames and series, sharing every task that they can."""
    arrays = {name: value for name, value in collections.items() if hasattr(value, "chunks")}
    frames = _of_frames({name: value for name, value in collections.items() if name not in arrays})
    tasks = frames.tasks | {name: _of_array(array) for name, array in arrays.items()}
    shuffles = {name: _shuffles(array.__dask_graph__()) for name, array in arrays.items()}
    return Partitions({name: tasks[name] for name in collections}, frames.shuffles | shuffles)
