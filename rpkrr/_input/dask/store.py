"""Keep the partitions' coded rows between passes, if there is room for them."""

from collections.abc import Hashable, Sequence
from typing import Any

from dask.delayed import Delayed, delayed

from rpkrr._input.dask import scheduling
from rpkrr._input.dask.coded import CodedPart
from rpkrr._runtime.workers import Workers

#: The share of the workers' memory limits that a call may fill. A worker spills to disk at 60%, and
#: must also hold the partitions that it is converting and whatever the caller has persisted.
CLUSTER_SHARE = 0.25
#: The most that a call keeps where no limit is stated, as under a local scheduler. Dask is chosen
#: to save memory, so this is an eighth of a small laptop's. It holds 13 million rows of 10 columns.
LOCAL_BYTES = 2**30


class Shelf:
    """One partition's coded rows, for each call that shares the scan. Dask cannot see into it."""

    def __init__(self, parts: dict[Hashable, CodedPart]) -> None:
        self.parts = parts

    def __sizeof__(self) -> int:
        """A cluster goes by this when it places tasks and when it spills."""
        return sum(part.nbytes for part in self.parts.values())


def budget(partitions: int) -> float:
    """The bytes that may be kept. Each partition lies on one worker, which may be the smallest."""
    client = scheduling.active_client()
    if client is None:
        return LOCAL_BYTES
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [worker["memory_limit"] for worker in workers]
    shares = sorted(CLUSTER_SHARE * limit if limit else LOCAL_BYTES for limit in limits)
    return sum(shares[:partitions])


class Store:
    """The `shelves` of the calls in `owners`, on a cluster's workers or else in this process.

    It is open until it has been offered rows or released, and so is filled once at most.
    """

    def __init__(self) -> None:
        self.is_open = True
        self.owners: frozenset[Hashable] = frozenset()
        self.shelves: list[Delayed] = []
        self._futures: list[Any] = []
        self._local: list[Shelf] = []

    @property
    def is_here(self) -> bool:
        return bool(self._local)

    def fill(self, owners: Sequence[Hashable], tasks: list[Delayed], workers: Workers) -> None:
        """Run the tasks, each of which makes a shelf."""
        client = scheduling.active_client()
        if client is None:
            self._local = list(scheduling.compute(tasks, workers))
            self.shelves = [delayed(shelf, traverse=False) for shelf in self._local]
        else:
            self.shelves = client.persist(tasks)
            self._futures = client.futures_of(self.shelves)
        self.owners = frozenset(owners)

    def release(self) -> None:
        """Free the rows now, although a traceback may still refer to the shelves."""
        for future in self._futures:
            future.release()
        for shelf in self._local:
            shelf.parts = {}
        self.is_open = False
        self.owners = frozenset()
        self.shelves = []
        self._futures = []
        self._local = []
