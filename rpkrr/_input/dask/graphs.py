"""Which tasks of a Dask graph feed which.

A task is known only by its key, and a key only by whether it equals another. Nothing here asks
what a step is called or what it does, so a step that Dask adds or renames is judged like any other.
"""

import operator
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from graphlib import TopologicalSorter
from typing import Any

from dask.core import get_dependencies
from dask.delayed import Delayed

from rpkrr._runtime.caching import cached_property


def _inputs(graph: Mapping[Any, Any], key: Any) -> set[Any]:
    """The tasks that one needs. A result that a cluster holds refers to its own key."""
    return {other for other in get_dependencies(graph, key) if other in graph and other != key}


def branches(graph: Mapping[Any, Any]) -> bool:
    """Whether any task has several inputs, or is an input of several."""
    inputs = [_inputs(graph, key) for key in graph]
    uses = Counter(key for keys in inputs for key in keys)
    return any(len(keys) > 1 for keys in inputs) or any(count > 1 for count in uses.values())


class Lineage:
    """The tasks behind the partitions of one collection. A source is a task without inputs."""

    def __init__(self, partitions: Sequence[Delayed]) -> None:
        graph = dict(partitions[0].__dask_graph__())
        self._partitions = [partition.key for partition in partitions]
        self._inputs: dict[Hashable, set[Hashable]] = {}
        pending: list[Hashable] = list(self._partitions)
        while pending:
            key = pending.pop()
            if key not in self._inputs:
                self._inputs[key] = _inputs(graph, key)
                pending.extend(self._inputs[key])
        self._inputs_first = list(TopologicalSorter(self._inputs).static_order())

    def _shared(self) -> set[Hashable]:
        """The nearest tasks that serve several partitions, as a mean or a shuffle's pieces do."""
        shared: set[Hashable] = set()
        visited: set[Hashable] = set()
        levels: list[set[Hashable]] = [{key} for key in self._partitions]
        while any(levels):
            levels = [{other for key in level for other in self._inputs[key]} for level in levels]
            uses = Counter(key for level in levels for key in level)
            shared.update(key for key, count in uses.items() if count > 1)
            levels = [level - shared - visited for level in levels]
            visited.update(uses)
        return shared

    @cached_property
    def _origin_of(self) -> dict[Hashable, Hashable]:
        shared = self._shared()
        origin_of: dict[Hashable, Hashable] = {}
        for key in self._inputs_first:
            origins = {origin_of[other] for other in self._inputs[key] - shared}
            origin_of[key] = origins.pop() if len(origins) == 1 else key
        return origin_of

    @property
    def origins(self) -> tuple[Hashable, ...]:
        """For each partition, the earliest task that all its rows come through.

        Collections with equal origins are made from the same rows, a partition at a time.
        """
        return tuple(self._origin_of[key] for key in self._partitions)

    @property
    def inputs_share_origins(self) -> bool:
        """Whether all the inputs of each partition have one origin."""
        return all(
            len({self._origin_of[other] for other in self._inputs[key]}) == 1
            for key in self._partitions
        )

    @cached_property
    def _sources_of(self) -> dict[Hashable, int]:
        """The sources behind each task, as the bits of an integer, since sets would be large."""
        sources_of: dict[Hashable, int] = {}
        next_bit = 1
        for key in self._inputs_first:
            if self._inputs[key]:
                behind = [sources_of[other] for other in self._inputs[key]]
                sources_of[key] = reduce(operator.or_, behind)
            else:
                sources_of[key] = next_bit
                next_bit <<= 1
        return sources_of

    @cached_property
    def _sources(self) -> list[int]:
        return [self._sources_of[key] for key in self._partitions]

    @property
    def ends_are_apart(self) -> bool:
        """Whether the first and last partitions' rows have no source in common.

        They have one after a shuffle, and after a running count.
        """
        origins = self.origins
        return not self._sources_of[origins[0]] & self._sources_of[origins[-1]]

    @property
    def has_one_source_each(self) -> bool:
        return all(sources.bit_count() == 1 for sources in self._sources)

    @property
    def takes_sources_in_turn(self) -> bool:
        """Whether each partition adds one source to those before it, or is a piece of one.

        That holds after a filter, a lag or a running sum, and never after a shuffle. Small tables
        that all the partitions look up do not count, if each is a single source.
        """
        looked_up = reduce(operator.and_, self._sources)
        for sources in self._sources_of.values():
            if sources.bit_count() > 1 and not sources & ~looked_up:
                return False
        seen = looked_up
        for sources in self._sources:
            if sources.bit_count() > 1 and (sources & ~seen).bit_count() != 1:
                return False
            seen |= sources
        return True
