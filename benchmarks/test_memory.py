"""Growth of the process's own memory during a call, each in a new process. Linux only."""

import multiprocessing
import re
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import rpkrr

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def anonymous_megabytes():
    """Resident memory without the pages of mapped files."""
    return (
        int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


def measure(function, n, d, options, path=None):
    rng = np.random.default_rng(1)
    x, y = np.load(path, mmap_mode="r") if path else (rng.normal(size=(n, d)), rng.normal(size=n))
    readings, done = [anonymous_megabytes()], threading.Event()

    def watch():
        while not done.wait(0.002):
            readings.append(anonymous_megabytes())

    threading.Thread(target=watch).start()
    start = time.perf_counter()
    try:
        function(x, y, n_threads=2, **options)
    finally:
        done.set()
    return max(readings) - readings[0], f"{time.perf_counter() - start:.1f} s"


def in_new_process(*arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def test_dense(record):
    options = {"kernel": rpkrr.Gaussian(), "sketch": "gaussian", "sketch_size": 100}
    record(
        "MB: dense, n = 1e5, s = 100",
        *in_new_process(rpkrr.sketch_gram, 10**5, 3, options),
        most=400,
    )


@pytest.mark.parametrize("d", [1, 3])
def test_linear(record, d):
    record(f"MB: n = 1e7, d = {d}", *in_new_process(rpkrr.distance_test, 10**7, d, {}), most=200)


def test_memory_map(record, tmp_path):
    path, rng = tmp_path / "rows.npy", np.random.default_rng(1)
    rows = np.lib.format.open_memmap(path, "w+", np.float64, (2, 10**8))
    rng.random(out=rows[0])
    rng.standard_normal(out=rows[1])
    rows.flush()
    figure = in_new_process(rpkrr.distance_test, 10**8, 1, {}, path)
    path.unlink()
    record("MB: n = 1e8 from a memory map", *figure, most=300)
