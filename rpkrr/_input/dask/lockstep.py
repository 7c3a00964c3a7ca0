"""Run several calls on the same Dask rows, so that their passes share each read.

Each call runs as if alone, on a thread of its own, but only one thread runs at a time. When a call
asks for a pass it waits, and the next call has its turn. Once all wait, one scan serves them.
"""

import queue
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from rpkrr._runtime.types import Data
from rpkrr._runtime.workers import Workers

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Call(Generic[Value]):
    """A function, and its arguments that have a value for each row."""

    function: Callable[..., Value]
    arguments: Mapping[str, Data]


@dataclass(frozen=True)
class _Request:
    job: Any
    reply: Future[Any]


class Lockstep:
    """Passes the turn between the calls' threads and the caller's, which runs the scan."""

    def __init__(self, scan: Any) -> None:
        self.scan = scan
        #: What the running call did with its turn: asked for a pass, ended (None), or failed.
        self._turns: queue.SimpleQueue[_Request | BaseException | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._unanswered: set[Future[Any]] = set()
        self._closed = False

    def submit(self, job: Any) -> Any:
        """Wait, on a call's thread, for the job's result."""
        request = _Request(job, Future())
        with self._lock:
            if self._closed:
                raise CancelledError
            self._unanswered.add(request.reply)
        self._turns.put(request)
        return request.reply.result()

    def _await_turn(self) -> list[_Request]:
        """Wait in short steps: on Windows, Ctrl-C cannot break an endless wait."""
        while True:
            try:
                turn = self._turns.get(timeout=0.1)
            except queue.Empty:
                continue
            if isinstance(turn, BaseException):
                raise turn
            return [turn] if turn else []

    def run(self, functions: Sequence[Callable[[], Value]]) -> list[Value]:
        results: dict[int, Value] = {}

        def work(i: int) -> None:
            try:
                results[i] = functions[i]()
            except BaseException as error:
                self._turns.put(error)
            else:
                self._turns.put(None)

        try:
            waiting = []
            for i in range(len(functions)):
                threading.Thread(target=work, args=(i,), name="rpkrr").start()
                waiting += self._await_turn()
            while waiting:
                served, waiting = waiting, []
                replies = self.scan.run([request.job for request in served])
                for request, reply in zip(served, replies, strict=True):
                    request.reply.set_result(reply)
                    self._unanswered.discard(request.reply)
                    waiting += self._await_turn()
        finally:
            self._close()
        return [results[i] for i in range(len(functions))]

    def _close(self) -> None:
        with self._lock:
            self._closed = True
            for reply in self._unanswered:
                reply.cancel()


@dataclass(frozen=True)
class Shared:
    """Stands in for an argument that is read, as `source`, by the scan of a lockstep."""

    lockstep: Lockstep
    source: str


def run_together(calls: Mapping[Key, Call[Value]], workers: Workers) -> dict[Key, Value]:
    """The calls' results. An object that is an argument of several is read once for all."""
    from rpkrr._input.dask.scan import Scan

    values = [value for call in calls.values() for value in call.arguments.values()]
    sources = {str(id(value)): value for value in values}
    lockstep = Lockstep(Scan(sources, workers))

    def bound(call: Call[Value]) -> Callable[[], Value]:
        shared = {name: Shared(lockstep, str(id(value))) for name, value in call.arguments.items()}
        return lambda: call.function(**shared)

    try:
        results = lockstep.run([bound(call) for call in calls.values()])
    finally:
        lockstep.scan.store.release()
    return dict(zip(calls, results, strict=True))
