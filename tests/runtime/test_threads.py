"""BLAS's limits, and the default number of threads."""

import math
import operator
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_limits

from rpkrr._runtime import processors
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.threads import libraries, serial_blas
from rpkrr._runtime.workers import Workers, start_workers


def limits():
    return {library.num_threads for library in libraries()}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that ends, so that none of the test's own controls OpenBLAS."""
    if not libraries():
        pytest.skip("threadpoolctl controls no BLAS here")
    with threadpool_limits(None):
        pass
    before = {library.prefix: library.num_threads for library in libraries()}

    def set_elsewhere(wanted):
        thread = threading.Thread(target=threadpool_limits, args=[wanted, "blas"])
        thread.start()
        thread.join()

    set_elsewhere(2)
    yield
    set_elsewhere(before)


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_calls_restore_the_limit(two_blas_threads, first_out):
    calls = [serial_blas(), serial_blas()]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = one, other
        allowed = [threads[i].submit(calls[i].__enter__).result() for i in (0, 1)]
        assert allowed[0] == allowed[1]
        for i in (first_out, 1 - first_out):
            assert threads[i].submit(limits).result() == {1}
            threads[i].submit(calls[i].__exit__, None, None, None).result()
        assert limits() == {2}
        # The threads that called are still alive, and must not have kept control of OpenBLAS.
        with threadpool_limits(1):
            assert limits() == {1}
        assert limits() == {2}


def test_a_call_inside_the_callers_block_leaves_the_block_its_limit(two_blas_threads):
    with threadpool_limits(3, "blas"):
        with serial_blas():
            assert limits() == {1}
        assert limits() == {3}
    assert limits() == {2}


V1 = "2:memory:/x\n1:cpu,cpuacct:/docker/a\n0::/\n"


@pytest.mark.parametrize(
    "groups, files, expected",
    [
        (None, {}, math.inf),
        ("0::/\n", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/\n", {"cpu.max": "1 0"}, math.inf),
        ("0::/pod/a\n", {"pod/a/cpu.max": "8 2", "pod/cpu.max": "6 2", "b/cpu.max": "1 2"}, 3),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "50", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 0.5),
        (
            V1,
            {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "9"},
            math.inf,
        ),
    ],
)
def test_cpu_quota(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert processors.cpu_quota(tmp_path) == expected


@pytest.mark.parametrize("quota, expected", [(0.5, 1), (2.5, 3), (math.inf, 16)])
def test_the_default_obeys_the_quota(monkeypatch, quota, expected):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(processors, "processors", lambda: 16)
    monkeypatch.setattr(processors, "cpu_quota", lambda: quota)
    assert processors.default_threads() == expected
    with start_workers(None) as workers:
        assert workers.threads <= expected


def test_an_items_own_items_do_not_wait_for_it():
    with Workers(2) as workers:
        sums = workers.map(lambda n: sum(workers.map(abs, range(n))), [3, 4, 5, 6])
        assert list(sums) == [3, 6, 10, 15]


def test_threads_that_compute_a_cached_value_together_get_the_same_one():
    both = threading.Barrier(2, timeout=30)

    class Shared:
        @cached_property
        def value(self):
            both.wait()
            return object()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(operator.attrgetter("value"), [Shared()] * 2)
    assert first is second
