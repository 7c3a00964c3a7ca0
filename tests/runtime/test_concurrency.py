"""Threads, processes, Ctrl-C, progress and working memory."""

import _thread
import io
import multiprocessing
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import rpkrr
from rpkrr._runtime import progress as progress_bar


def limits():
    return [library["num_threads"] for library in threadpool_info()]


def pvalue(n_threads=None):
    x, y = rpkrr.datasets.make_beta_mixture(50_000, 0.003, rng=1)
    return rpkrr.distance_test(x, y, n_threads=n_threads).pvalue


@pytest.mark.parametrize(
    "sketch, n", [("auto", 40_000), ("sparse", 40_000), ("gaussian", 3000), ("auto", 4)]
)
@pytest.mark.parametrize("d", [1, 3])
def test_any_thread_count_gives_one_result(rng, sketch, n, d):
    x, y = rng.normal(size=(n, d)), rng.normal(size=n)
    options = {"sketch": sketch, "sketch_size": 20, "errors": "robust"}
    assert len({rpkrr.distance_test(x, y, n_threads=t, **options).pvalue for t in (1, 2, 64)}) == 1


def test_the_callers_limit_is_obeyed_and_blas_is_serial_inside(rng):
    threads, inside = set(), set()

    def null(x):
        threads.add(threading.get_ident())
        inside.update(library.num_threads for library in rpkrr._runtime.threads.libraries())
        return 0.0

    with threadpool_limits(1):
        rpkrr.distance_test(rng.random(100_000), rng.normal(size=100_000), null=null)
        assert set(limits()) <= {1}
    assert len(threads) == 1
    rpkrr.distance_test(rng.random(100_000), rng.normal(size=100_000), null=null, n_threads=2)
    assert inside <= {1}


def test_calls_from_several_threads():
    before = limits()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(pvalue, [1, 2, None, 2] * 2)) == {pvalue()}
    assert limits() == before


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_after_fork():
    expected = pvalue()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(pvalue).get(120) == expected


def test_inside_joblib_workers():
    def work():
        return rpkrr.distance_test(*rpkrr.datasets.make_polynomial(500, rng=1))

    results = joblib.Parallel(2)(joblib.delayed(work)() for _ in range(2))
    assert [result.pvalue for result in results] == pytest.approx([work().pvalue] * 2)


@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_abandons_the_work_and_restores_the_limits(rng, n_threads):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs start deaf to it.
    calls, before = [], limits()

    def kernel(a, b):
        calls.append(None)
        if len(calls) == 3:
            _thread.interrupt_main()
        time.sleep(0.02)
        return np.exp(-np.abs(a - b.T))

    x = rng.random(50_000)
    with pytest.raises(KeyboardInterrupt):
        rpkrr.sketch_gram(x, kernel=kernel, sketch="gaussian", sketch_size=2, n_threads=n_threads)
    assert limits() == before
    for thread in threading.enumerate():
        if thread.name.startswith("rpkrr"):
            thread.join()
    assert len(calls) < 100  # Of 990.


@pytest.mark.parametrize(
    "terminal, progress, shown",
    [(True, "auto", True), (False, "auto", False), (False, True, True), (True, False, False)],
)
def test_progress_bar(rng, monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress_bar, "DELAY", 0.0)
    rpkrr.distance_test(rng.random(50_000), rng.normal(size=50_000), progress=progress)
    assert ("summarising" in stream.getvalue()) == bool(stream.getvalue()) == shown


@pytest.mark.parametrize("d, errors", [(1, "iid"), (1, "auto"), (1, "hac"), (2, "iid")])
def test_input_is_never_converted_whole(rng, d, errors):
    n = 4_000_000
    x, y = rng.random((n, 2 * d), np.float32)[:, ::2], rng.integers(9, size=n, dtype=np.int8)
    tracemalloc.start()
    try:
        rpkrr.distance_test(x, y, sketch_size=12, n_threads=1, errors=errors)
        assert tracemalloc.get_traced_memory()[1] < 3 * n  # One float64 column would take 8 n.
    finally:
        tracemalloc.stop()
