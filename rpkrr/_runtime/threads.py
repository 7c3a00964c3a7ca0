"""Hold BLAS to one thread while our own threads run, and put it back as it was found."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


@functools.cache
def libraries() -> list[Any]:
    """NumPy's and SciPy's BLAS. Finding them costs milliseconds, so it is done once."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


class _Hold:
    """OpenBLAS's limit is process-wide, so overlapping calls share one count of holders."""

    lock = threading.Lock()
    holders = 0
    found: tuple[int, ...] = ()


def _after_fork() -> None:
    """The holders do not exist in a forked child."""
    if _Hold.holders:
        for library, threads in zip(libraries(), _Hold.found, strict=True):
            library.set_num_threads(threads)
    _Hold.lock, _Hold.holders = threading.Lock(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def processors() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def limit_this_thread() -> None:
    """Limit the libraries whose setting a new thread does not inherit."""
    for library in filter(_per_thread, libraries()):
        library.set_num_threads(1)


@contextmanager
def serial_blas() -> Iterator[int]:
    """Limit BLAS to one thread, and yield the number of threads that the caller allows."""
    with _Hold.lock:
        seen = tuple(library.num_threads or 1 for library in libraries())
        if not _Hold.holders:
            _Hold.found = seen
        before = [now if now > 1 else first for now, first in zip(seen, _Hold.found, strict=True)]
        _Hold.holders += 1
    try:
        for library in libraries():
            library.set_num_threads(1)
        # Accelerate has no limit to read, so the variable is read here too.
        variable = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        asked = [int(variable)] if variable.isdecimal() and int(variable) else []
        yield min([processors(), *before, *asked])
    finally:
        with _Hold.lock:
            _Hold.holders = max(_Hold.holders - 1, 0)
            for library, mine, first in zip(libraries(), before, _Hold.found, strict=True):
                if _per_thread(library):
                    library.set_num_threads(mine)
                elif not _Hold.holders:
                    library.set_num_threads(first)
