"""Hold BLAS to one thread while our own threads run, and put it back as it was found.

A BLAS keeps its limit either for each thread (MKL, and OpenBLAS under OpenMP) or for the whole
process (OpenBLAS as NumPy and SciPy ship it). So, as threadpoolctl prescribes, the limit is set
both on the calling thread and on each worker. Overlapping calls share a process-wide limit: the
first one in lowers it, and the last one out restores it.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

from rpkrr._runtime.processors import default_threads


@functools.cache
def _controller() -> Any:
    """Finding the loaded libraries costs milliseconds, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _no_libraries() -> Any:
    return _controller().select(user_api=[])


@functools.cache
def libraries() -> list[Any]:
    """NumPy's and SciPy's BLAS."""
    return _controller().lib_controllers


@functools.cache
def _per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set_limits(limits: dict[Any, int]) -> None:
    """Set some libraries' limits, and leave any thread free to set them again.

    From version 3.8, threadpoolctl gives OpenBLAS to the first thread that sets its limit, and
    ignores other threads until that one leaves its outermost `with` block. A block over no
    libraries gives up that control and restores nothing. If another thread has the control, the
    limit is set past it, so that the other keeps it and can still restore its own limit.
    """
    with _no_libraries().limit():
        for library, threads in limits.items():
            library.set_num_threads(threads)
            if library.num_threads != threads and hasattr(library, "_real_set_num_threads"):
                library._real_set_num_threads(threads)


@dataclass
class _Calls:
    """How many calls are running, and the limits that the first of them found."""

    running: int = 0
    found: dict[Any, int] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


_calls = _Calls()


def _after_fork() -> None:
    """The parent's calls do not run in a forked child."""
    global _calls
    if _calls.running:
        _set_limits(_calls.found)
    _calls = _Calls()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def limit_this_thread() -> None:
    """Limit the libraries whose setting a new thread does not inherit."""
    for library in filter(_per_thread, libraries()):
        library.set_num_threads(1)


@contextmanager
def serial_blas() -> Iterator[int]:
    """Limit BLAS to one thread, and yield the number of threads that the caller allows."""
    calls, own, lowered = _calls, {}, {}
    with calls.lock:
        for library in libraries():
            threads = library.num_threads or 1
            if not calls.running:
                calls.found[library] = threads
            # Beside a running call, a limit of 1 is that call's and not the caller's.
            own[library] = threads if threads > 1 else calls.found[library]
            if threads > 1:
                lowered[library] = 1
        calls.running += 1
    try:
        with calls.lock:
            _set_limits(lowered)
        yield min([default_threads(), *own.values()])
    finally:
        with calls.lock:
            calls.running -= 1
            restored = {}
            for library, threads in own.items():
                if _per_thread(library):
                    restored[library] = threads
                # A limit that is no longer 1 was set by another thread meanwhile, and stays.
                elif not calls.running and library.num_threads == 1:
                    restored[library] = calls.found[library]
            _set_limits(restored)
