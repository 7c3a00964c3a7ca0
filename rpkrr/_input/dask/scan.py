"""Read the partitions of some collections once, and run any number of jobs on each."""

import itertools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from rpkrr._input.columns import Frame, is_dask
from rpkrr._input.dask import plans, scheduling
from rpkrr._input.dask.coded import CodedPart
from rpkrr._input.dask.order import Keys, keys_of
from rpkrr._input.dask.store import Shelf, Store, budget
from rpkrr._runtime.errors import DataError
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Data
from rpkrr._runtime.workers import Workers


@dataclass(frozen=True)
class Coding:
    """Another way to do a job: `make` each part's coded rows, and then `use` them.

    Jobs with one `owner` make the same rows, which take `nbytes` in all.
    """

    owner: Hashable
    nbytes: int
    make: Callable[[int, dict[str, Data]], CodedPart]
    use: Callable[[CodedPart], Any]


@dataclass(frozen=True)
class Job:
    """One pass. `function` takes a part's number and the sources' rows in that part.

    Until the partitions are `measured`, part i holds partition i of each lazy source that has one.
    Afterwards it holds the same rows of every source.
    """

    function: Callable[[int, Any], Any]
    combine: Callable[[Any, Any], Any]
    label: str
    measured: bool = True
    coding: Coding | None = None


class _Progress:
    """Counts the parts of a pass as the threads of a local scheduler finish them."""

    def __init__(self, label: str, total: int, workers: Workers) -> None:
        self._label = label
        self._total = total
        self._workers = workers
        self._done = 0
        self._lock = threading.Lock()

    def advance(self) -> None:
        self._workers.check()
        with self._lock:
            self._done += 1
            self._workers.bar.show(self._label, self._done, self._total)


class _Batch:
    """Jobs that share a read. Dask cannot see into it, and would search its arrays if it could.

    A fault in one job's data takes the place of its result, so that the others go on.
    """

    def __init__(self, jobs: Sequence[Job], progress: _Progress | None) -> None:
        self.jobs = jobs
        self.progress = progress

    def run(self, i: int, values: dict[str, Data] | Shelf) -> list[Any]:
        results = []
        with serial_blas():
            for job in self.jobs:
                try:
                    results.append(job.function(i, values))
                except DataError as error:
                    if len(self.jobs) == 1:
                        raise
                    results.append(error.with_traceback(None))
        if self.progress:
            self.progress.advance()
        return results

    def combine(self, firsts: list[Any], seconds: list[Any]) -> list[Any]:
        results = []
        for job, first, second in zip(self.jobs, firsts, seconds, strict=True):
            faults = [one for one in (first, second) if isinstance(one, DataError)]
            results.append(faults[0] if faults else job.combine(first, second))
        return results


def _lengths(i: int, values: dict[str, Data]) -> list[dict[str, int]]:
    return [{source: value.shape[0] for source, value in values.items()}]


def _keys(i: int, values: dict[str, Data]) -> list[dict[str, Any]]:
    return [{source: keys_of(value) for source, value in values.items()}]


def _shelve(
    makers: Mapping[Hashable, Callable[..., CodedPart]], i: int, values: dict[str, Data]
) -> Shelf:
    return Shelf({owner: make(i, values) for owner, make in makers.items()})


def _only(results: list[Shelf]) -> Shelf:
    return results[0]


def _from_shelf(owner: Hashable, use: Callable[[CodedPart], Any], i: int, shelf: Shelf) -> Any:
    return use(shelf.parts[owner])


def _cut(value: Data, start: int, stop: int) -> Data:
    if isinstance(value, Frame):
        index = None if value.index is None else value.index[start:stop]
        return replace(value, series=[_cut(one, start, stop) for one in value.series], index=index)
    return (value.iloc if hasattr(value, "iloc") else value)[start:stop]


def _stitch(first: Data, *others: Data) -> Data:
    if isinstance(first, np.ndarray):
        masked = any(map(np.ma.isMaskedArray, [first, *others]))
        return (np.ma.concatenate if masked else np.concatenate)([first, *others])
    if first.ndim == 1:
        return _stitch_column([first, *others])
    import pandas as pd

    pieces = [first, *others]
    columns = [
        _stitch_column([piece.iloc[:, j] for piece in pieces]) for j in range(first.shape[1])
    ]
    return pd.concat(columns, axis=1).set_axis(first.columns, axis=1)


def _stitch_column(pieces: list[Data]) -> Data:
    """Pieces of a series or an index. `pd.concat` drops a categorical type whose levels differ."""
    import pandas as pd

    if isinstance(pieces[0], pd.Index):
        return pieces[0].append(pieces[1:])
    if isinstance(pieces[0].dtype, pd.CategoricalDtype):
        levels = pd.concat([piece.cat.categories.to_series() for piece in pieces]).unique()
        pieces = [piece.cat.set_categories(levels) for piece in pieces]
    return pd.concat(pieces)


def _rows_between(partitions: list[Any], edges: list[int], start: int, stop: int) -> Any:
    """The task that gives rows start to stop, of partitions that begin at `edges`."""
    pieces = []
    for i in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
        low, high = edges[i], edges[i + 1]
        if start <= low < high <= stop:
            pieces.append(partitions[i])
        elif low < high:
            pieces.append(delayed(_cut)(partitions[i], max(start - low, 0), stop - low))
    return pieces[0] if len(pieces) == 1 else delayed(_stitch)(*pieces)


class Scan:
    """Sources of the same rows, of which at least one is a Dask collection.

    The parts are the partitions of the first lazy source, and other sources are cut to match.
    """

    def __init__(self, sources: Mapping[str, Data], workers: Workers) -> None:
        self.sources, self._workers = sources, workers
        lazy = {source: value for source, value in sources.items() if is_dask(value)}
        self._lazy = scheduling.planned(partial(plans.partitions, lazy, workers), workers)
        self._partitions = {source: found.tasks for source, found in self._lazy.items()}
        #: The first row of each partition of each lazy source, and last its length.
        self._edges: dict[str, list[int]] = {}
        self._parts: list[dict[str, Any]] = []
        self._keys: Keys = {}
        self._is_fixed: dict[Hashable, bool] = {}
        self.store = Store()

    def has_fixed_order(self, source: str) -> bool:
        if source not in self._lazy:
            return True
        found = self._lazy[source]
        if found.plan not in self._is_fixed:
            proof = partial(found.has_fixed_order, self._keys)
            self._is_fixed[found.plan] = scheduling.planned(proof, self._workers)
        return self._is_fixed[found.plan]

    def are_aligned(self, *sources: str) -> bool:
        """Whether one plan gives the rows of them all, or else the order of each is fixed."""
        found = {self._lazy[source].plan if source in self._lazy else None for source in sources}
        return len(found) == 1 or all(map(self.has_fixed_order, sources))

    @property
    def is_cut(self) -> bool:
        """Whether any source is cut by row numbers, which needs partitions of fixed length."""
        first, *others = self._edges.values()
        return len(self._edges) < len(self.sources) or any(edges != first for edges in others)

    @property
    def bounds(self) -> list[tuple[int, int]]:
        """The first row of each part, and the first beyond it."""
        edges = next(iter(self._edges.values()))
        return list(itertools.pairwise(sorted(set(edges)) if self.is_cut else edges))

    def _unmeasured_parts(self) -> list[dict[str, Any]]:
        return [
            {source: tasks[i] for source, tasks in self._partitions.items() if i < len(tasks)}
            for i in range(max(map(len, self._partitions.values())))
        ]

    def _rows(self, source: str, start: int, stop: int) -> Any:
        if source in self._partitions:
            return _rows_between(self._partitions[source], self._edges[source], start, stop)
        return delayed(_cut(self.sources[source], start, stop), traverse=False)

    def _measured_parts(self) -> list[dict[str, Any]]:
        if not self.is_cut:
            return self._unmeasured_parts()
        if not self._parts:
            self._parts = [
                {source: self._rows(source, start, stop) for source in self.sources}
                for start, stop in self.bounds
            ]
        return self._parts

    def _tasks(
        self, jobs: Sequence[Job], parts: Sequence[Any], here: bool = False
    ) -> tuple[Delayed, list[Delayed]]:
        """The jobs as a batch, and for each part the task that runs it."""
        label = jobs[0].label
        self._workers.bar.show(label, 0, len(parts))
        is_local = here or scheduling.is_local()
        progress = _Progress(label, len(parts), self._workers) if is_local else None
        batch = delayed(_Batch(jobs, progress), traverse=False)
        return batch, [delayed(_Batch.run)(batch, i, values) for i, values in enumerate(parts)]

    def _pass(self, jobs: Sequence[Job], parts: Sequence[Any], here: bool = False) -> list[Any]:
        batch, tasks = self._tasks(jobs, parts, here)
        while len(tasks) > 1:
            pairs = [tasks[i : i + 2] for i in range(0, len(tasks), 2)]
            tasks = [
                delayed(_Batch.combine)(batch, *pair) if len(pair) == 2 else pair[0]
                for pair in pairs
            ]
        return scheduling.compute(tasks, self._workers, here)[0]

    def _measure(self, jobs: Sequence[Job]) -> list[Any]:
        """Run the first jobs, and note the partitions' lengths and keys on the way."""
        ruler = Job(_lengths, list.__add__, "measuring partitions", measured=False)
        keyer = replace(ruler, function=_keys)
        lengths, *results, keys = self._pass([ruler, *jobs, keyer], self._unmeasured_parts())
        self._parts = []
        self._keys = {k: [part[k] for part in keys if k in part] for k in self._partitions}
        for source in self._partitions:
            sizes = [part[source] for part in lengths if source in part]
            self._edges[source] = list(itertools.accumulate(sizes, initial=0))
        return results

    def _offer(self, codings: Sequence[Coding]) -> None:
        """Keep the rows of all the calls or of none, since any call left out would read for all."""
        self.store.is_open = False
        parts = self._measured_parts()
        if sum(coding.nbytes for coding in codings) > budget(len(parts)):
            return
        makers = {coding.owner: coding.make for coding in codings}
        _, tasks = self._tasks([Job(partial(_shelve, makers), list.__add__, "keeping rows")], parts)
        self.store.fill(list(makers), [delayed(_only)(task) for task in tasks], self._workers)

    def _run_measured(self, jobs: Sequence[Job]) -> list[Any]:
        """Run the jobs on the rows that are kept, or else on a new read."""
        codings = [job.coding for job in jobs if job.coding]
        if self.store.is_open and len(codings) == len(jobs):
            self._offer(codings)
        if sum(coding.owner in self.store.owners for coding in codings) < len(jobs):
            return self._pass(jobs, self._measured_parts())
        on_shelves = [
            Job(partial(_from_shelf, coding.owner, coding.use), job.combine, job.label)
            for job, coding in zip(jobs, codings, strict=True)
        ]
        return self._pass(on_shelves, self.store.shelves, self.store.is_here)

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """Each job's result, or the `DataError` that stopped it."""
        first = [job for job in jobs if not job.measured]
        later = [job for job in jobs if job.measured]
        laters = iter(self._run_measured(later) if later else [])
        firsts = iter(self._measure(first) if first else [])
        return [next(laters if job.measured else firsts) for job in jobs]
