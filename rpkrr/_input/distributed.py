"""Rows held in Dask collections. Tasks read partitions where they are and return summaries."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np

from rpkrr._input.encoding import Description
from rpkrr._input.reader import Reader
from rpkrr._input.rows import Rows, Rules, is_dask
from rpkrr._input.table import Part, Span
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array, Data
from rpkrr._runtime.workers import Workers

Value = TypeVar("Value")
_delayed: Any = dask.delayed  # type: ignore[attr-defined]


def _partitions(value: Data) -> list[Any]:
    if not hasattr(value, "chunks"):
        return list(value.to_delayed())
    if value.ndim == 2 and len(value.chunks[1]) > 1:
        return [_delayed(np.hstack)(list(row)) for row in value.to_delayed()]
    return list(value.to_delayed().ravel())


def _describe(rules: Rules, name: str, partition: Data) -> Description:
    return rules.describe(name, rules.parse(name, partition))


def _cut(value: Data, start: int, stop: int) -> Data:
    return (value.iloc if hasattr(value, "iloc") else value)[start:stop]


def _stitch(*pieces: Data) -> Data:
    if hasattr(pieces[0], "iloc"):
        import pandas

        return pandas.concat(pieces)
    masked = any(map(np.ma.isMaskedArray, pieces))
    return np.ma.concatenate(pieces) if masked else np.concatenate(pieces)


class _Job:
    """One pass, opaque to Dask, which would otherwise search its arrays for collections."""

    def __init__(self, function: Callable[[Part], Any], rows: "DaskRows") -> None:
        self.function, self.encodings, self.block_rows = function, rows.as_read, rows.block_rows
        self.rules, self.numbering = rows.rules, rows.numbering

    def run(self, bounds: tuple[int, int, int, int], values: dict[str, Data]) -> Any:
        parsed = {name: self.rules.parse(name, value) for name, value in values.items()}
        span = Span(*bounds)
        for name, columns in parsed.items():
            if columns.length != span.stop - span.start:
                raise ValueError(f"{name} changed length between passes; persist it first")
        if fault := self.rules.different_indexes(parsed):
            raise ValueError(fault)
        readers = {name: Reader(parsed[name], self.encodings[name]) for name in parsed}
        with serial_blas():
            return self.function(
                Part(readers, span, span.start, self.block_rows, lambda: None, self.numbering)
            )


class DaskRows(Rows):
    """Parts follow the first Dask argument; the others are cut to match it."""

    distributed = True

    def __init__(
        self,
        arguments: dict[str, Data],
        workers: Workers,
        rules: Rules,
    ) -> None:
        self._workers = workers
        for name, value in arguments.items():
            if is_dask(value) and value.ndim not in (1, 2):
                raise ValueError(f"{name} must have one or two dimensions; got {value.ndim}")
        lazy = {name: _partitions(value) for name, value in arguments.items() if is_dask(value)}
        tasks = {
            k: [_delayed(partial(_describe, rules))(k, part) for part in parts]
            for k, parts in lazy.items()
        }
        measured = self._compute(_delayed(tasks), "measuring partitions")
        found = {
            k: measured.get(k) or [_describe(rules, k, value)] for k, value in arguments.items()
        }
        edges = {
            k: np.cumsum([0] + [one.length for one in v], dtype=np.int64) for k, v in found.items()
        }
        super().__init__(found, rules)
        self.rules, self.as_read = rules, self.encodings
        bounds = list(itertools.pairwise(np.unique(edges[next(iter(lazy))]).tolist()))
        self.spans = [Span(a, b, a, b - a) for a, b in bounds]
        self._values = [
            {
                name: self._slice(lazy[name], edges[name], a, b)
                if name in lazy
                else _delayed(_cut(value, a, b), traverse=False)
                for name, value in arguments.items()
            }
            for a, b in bounds
        ]

    @staticmethod
    def _slice(partitions: list[Any], edges: Array, start: int, stop: int) -> Any:
        pieces = []
        for i in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
            low, high = int(edges[i]), int(edges[i + 1])
            if start <= low < high <= stop:
                pieces.append(partitions[i])
            elif low < high:
                pieces.append(_delayed(_cut)(partitions[i], max(start - low, 0), stop - low))
        return pieces[0] if len(pieces) == 1 else _delayed(_stitch)(*pieces)

    def _compute(self, task: Any, label: str) -> Any:
        """Run on the active scheduler. Only the local ones report each finished task."""
        from dask.callbacks import Callback

        def advance(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            self._workers.check()
            done = len(state["finished"])
            left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
            self._workers.bar.show(label, done, done + left)

        self._workers.check()
        self._workers.bar.show(label, 0, 1)
        scheduler = dask.base.get_scheduler(collections=[task])
        if getattr(scheduler, "__module__", "") not in ("dask.threaded", "dask.local"):
            return task.compute()
        callbacks = [*Callback.active, Callback(posttask=advance)._callback]
        threads = dask.config.get("num_workers", None) or self._workers.threads
        return task.compute(callbacks=callbacks, num_workers=threads)

    def reduce(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
        *,
        sum_bytes: int = 0,
        ordered: bool = False,
    ) -> Value:
        job = _delayed(_Job(function, self), traverse=False)
        tasks = [
            _delayed(_Job.run)(job, (span.start, span.stop, span.position, span.count), values)
            for span, values in zip(self.spans, self._values, strict=True)
        ]
        while len(tasks) > 1:
            pairs = [tasks[i : i + 2] for i in range(0, len(tasks), 2)]
            tasks = [_delayed(combine)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return self._compute(tasks[0], label)
