"""The threads of one call.

A per-call pool, unlike OpenMP, survives a fork. Work is cut into items that do not depend on
the number of threads and results come back in order, so sums are always taken the same way.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import TypeVar

from rpkrr._runtime import checks, forks  # noqa: F401  (it must be loaded before any fork)
from rpkrr._runtime.processors import processors
from rpkrr._runtime.progress import Bar
from rpkrr._runtime.threads import limit_this_thread, serial_blas
from rpkrr._runtime.types import Progress

Item = TypeVar("Item")
Value = TypeVar("Value")

#: Each thread that a call starts keeps that call's `Workers.check`.
_call = threading.local()


def stop_if_cancelled() -> None:
    """For long algebra that has no workers at hand. It comes before each costly LAPACK call."""
    if check := getattr(_call, "check", None):
        check()


def _result(future: Future[Value]) -> Value:
    """Wait in short steps: on Windows, Ctrl-C cannot break an endless wait."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def _join_pool(thread: threading.local, check: Callable[[], None]) -> None:
    thread.in_pool, _call.check = True, check
    limit_this_thread()


class Workers:
    """Runs items of work on a fixed number of threads until cancelled.

    Workers for `one_of_many` calls that run side by side have one thread, whatever the machine,
    so their work need not be cut up. Those `within` others are cancelled with them.
    """

    def __init__(
        self,
        threads: int = 1,
        progress: Progress = False,
        one_of_many: bool = False,
        within: "Workers | None" = None,
    ) -> None:
        self.threads, self.one_of_many = 1 if one_of_many else threads, one_of_many
        self.bar = Bar(progress)
        #: What must be undone when the call ends, however it ends.
        self.cleanups = ExitStack()
        self._within = within
        self._cancelled = False
        self._pool: ThreadPoolExecutor | None = None
        self._thread = threading.local()

    def check(self) -> None:
        """Long items call this between blocks, so that Ctrl-C takes effect promptly."""
        if self._cancelled:
            raise CancelledError
        if self._within is not None:
            self._within.check()

    def map(
        self, function: Callable[[Item], Value], items: Sequence[Item], label: str = ""
    ) -> Iterator[Value]:
        """Yield results in order, holding only a few at a time.

        An item's own items run on its thread, since they would otherwise wait for it.
        """
        nested = getattr(self._thread, "in_pool", False)
        serial = self.threads == 1 or len(items) == 1 or nested
        pending: deque[Future[Value]] = deque()
        for done, item in enumerate(items):
            self.check()
            if not nested:
                self.bar.show(label, done, len(items))
            if serial:
                yield function(item)
                continue
            if self._pool is None:
                joining = self._thread, self.check
                self._pool = ThreadPoolExecutor(self.threads, "rpkrr", _join_pool, joining)
            for ahead in items[done + len(pending) : done + 3 * self.threads]:
                pending.append(self._pool.submit(function, ahead))
            yield _result(pending.popleft())

    def run(self, function: Callable[[Item], object], items: Sequence[Item], label: str) -> None:
        """Like `map`, for a function that fills the caller's arrays."""
        deque(self.map(function, items, label), maxlen=0)

    def run_in_turn(
        self, function: Callable[[tuple[int, int]], object], pairs: Sequence[tuple[int, int]]
    ) -> None:
        """Like `run`, but pairs that share a member run one after another, in their order."""
        finished = [threading.Event() for _ in pairs]
        last: dict[int, threading.Event] = {}
        earlier = []
        for pair, event in zip(pairs, finished, strict=True):
            earlier.append([last[member] for member in pair if member in last])
            last.update(dict.fromkeys(pair, event))

        def turn(i: int) -> None:
            try:
                for event in earlier[i]:
                    while not event.wait(0.1):
                        self.check()
                function(pairs[i])
            finally:
                finished[i].set()

        self.run(turn, range(len(pairs)), "")

    def interruptible(self, function: Callable[[], Value]) -> Value:
        """Run work whose LAPACK calls may take seconds on a thread that Ctrl-C can abandon."""
        future: Future[Value] = Future()

        def work() -> None:
            _call.check = self.check
            limit_this_thread()
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

        # Not a daemon: BLAS frees its buffers at exit, under any call still running.
        threading.Thread(target=work, name="rpkrr").start()
        return _result(future)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, failure: type | None, *details: object) -> None:
        """Unless the work has failed, more may follow on one thread, as a deferred fit does."""
        self._cancelled, self.threads = failure is not None, 1
        with self.cleanups:
            self.bar.close()
            if self._pool is not None:
                self._pool.shutdown(wait=False, cancel_futures=True)


def start_workers(n_threads: int | None, progress: Progress = False) -> Workers:
    """Those of one call, for a `with` statement. BLAS is held to one thread until that ends."""
    if n_threads is not None:
        checks.integer("n_threads", n_threads, 1)
    if not (isinstance(progress, bool) or (isinstance(progress, str) and progress == "auto")):
        checks.choice("progress", progress, ["auto"], "True or False")
    workers = Workers(1, progress)
    allowed = workers.cleanups.enter_context(serial_blas())
    workers.threads = min(n_threads, processors()) if n_threads else allowed
    return workers
