"""How many processors this process may use."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def processors() -> int:
    """Those that the scheduler may run it on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's Linux control groups, and of their ancestors.

    A line of /proc/self/cgroup is "id:controllers:path", with no controllers in version 2. A
    container may mount its own group at the top, which is among the ancestors. In version 1 the
    mount may list the controllers in another order, as on CentOS 7, but "cpu" links to it.
    """
    for line in _words(root / "proc/self/cgroup"):
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers or "cpu" in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                for mount in {controllers, "cpu"} if controllers else {""}:
                    yield root / "sys/fs/cgroup" / mount / folder


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The processors' worth of time that a container allows; infinite if there is no limit."""
    least = math.inf
    for folder in _control_groups(root):
        # Microseconds allowed, and in what period. No limit is "max" in version 2, and -1 in 1.
        words = _words(folder / "cpu.max")
        words = words or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            allowed, period = map(int, words)
            least = min(least, allowed / period)
    return least


def default_threads() -> int:
    """The fewest that the processors, a container's quota and OMP_NUM_THREADS allow."""
    threads = math.ceil(min(processors(), cpu_quota()))
    # Accelerate has no limit to read, so the variable is read here as well as by BLAS.
    variable = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(threads, int(variable)) if variable.isdecimal() and int(variable) else threads
