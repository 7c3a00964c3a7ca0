"""Run Dask's tasks on the active scheduler, in a forked process too.

Dask keeps a pool of threads for each thread that calls it. A forked child inherits the pool without
its threads, and would wait on it for ever. So no work here is left to a pool that Dask has kept.
"""

import contextvars
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask.base
from dask.base import get_scheduler
from dask.delayed import Delayed

from rpkrr._runtime import forks
from rpkrr._runtime.workers import Workers

Value = TypeVar("Value")


def is_local() -> bool:
    """Whether tasks run in this process. None is the default, which is the threads."""
    local = [get_scheduler(scheduler=name) for name in ("threads", "synchronous")]
    return get_scheduler() in (None, *local)


def active_client() -> Any:
    """The client of the cluster that runs the tasks, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def compute(tasks: Sequence[Delayed], workers: Workers, here: bool = False) -> tuple[Any, ...]:
    """Tasks whose rows are `here` run in this process, rather than send the rows to another."""
    workers.check()
    if is_local():
        if dask.config.get("pool", None):
            return dask.base.compute(*tasks)
        return _on_new_pool(tasks, workers, None)
    return _on_new_pool(tasks, workers, "threads") if here else dask.base.compute(*tasks)


def _on_new_pool(
    tasks: Sequence[Delayed], workers: Workers, scheduler: str | None
) -> tuple[Any, ...]:
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or workers.threads, "rpkrr")
    try:
        return dask.base.compute(*tasks, scheduler=scheduler, pool=pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def planned(function: Callable[[], Value], workers: Workers) -> Value:
    """Make plans on a new thread, since Dask computes a sort's quantiles itself, with no `pool`."""
    if forks.inherited_client is not None and get_scheduler() == forks.inherited_client.get:
        raise RuntimeError(
            "the Dask client was opened before this process was forked, and cannot be used in it; "
            'start processes with "spawn", or use dask.config.set(scheduler="threads") in the child'
        )
    context = contextvars.copy_context()
    return workers.interruptible(lambda: context.run(function))
