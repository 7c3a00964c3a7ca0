"""Growth of the process's own memory during a call, each in a new process. Linux only."""

import multiprocessing
import re
import sys
import threading
import time
from functools import partial
from pathlib import Path

import inputs
import numpy as np
import pytest

import rpkrr

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def anonymous_megabytes():
    """Resident memory without the pages of mapped files."""
    return (
        int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


def on_normals(function, n, d, options):
    rng = inputs.generator()
    return partial(function, rng.normal(size=(n, d)), rng.normal(size=n), **options)


def on_a_map(path):
    return partial(rpkrr.distance_test, *np.load(path, mmap_mode="r"))


def on_a_column(law):
    return partial(rpkrr.distance_test, *inputs.column(10**7, law))


def on_a_table(family, law):
    return partial(rpkrr.additive_model, inputs.table(10**7, 8, family, law), "y", family=family)


def on_spots(genes, errors):
    x, y, offset = inputs.spots(10**5, genes)
    return partial(rpkrr.distance_test, x, y, family="poisson", offset=offset, errors=errors)


def measure(prepare, *arguments):
    call = prepare(*arguments)
    readings, done = [anonymous_megabytes()], threading.Event()

    def watch():
        while not done.wait(0.002):
            readings.append(anonymous_megabytes())

    threading.Thread(target=watch).start()
    start = time.perf_counter()
    try:
        call(n_threads=2)
    finally:
        done.set()
    return max(readings) - readings[0], f"{time.perf_counter() - start:.1f} s"


def in_new_process(*arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def of_worst_law(*arguments):
    figures = {law: in_new_process(*arguments, law) for law in inputs.LAWS}
    law = max(figures, key=figures.get)
    megabytes, detail = figures[law]
    return megabytes, f"{detail}, {law}"


def test_dense(record):
    options = {"kernel": rpkrr.Gaussian(), "sketch": "gaussian", "sketch_size": 100}
    record(
        "MB: dense, n = 1e5, s = 100",
        *in_new_process(on_normals, rpkrr.sketch_gram, 10**5, 3, options),
        most=400,
    )


def test_one_column(record):
    record("MB: n = 1e7, d = 1", *of_worst_law(on_a_column), most=200)


def test_three_columns(record):
    figure = in_new_process(on_normals, rpkrr.distance_test, 10**7, 3, {})
    record("MB: n = 1e7, d = 3", *figure, most=200)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_additive_model(record, family):
    record(f"MB: additive_model, {family}, n = 1e7", *of_worst_law(on_a_table, family), most=300)


@pytest.mark.parametrize("genes, errors", [(2000, "iid"), (20_000, "iid"), (2000, "auto")])
def test_sparse_counts(record, genes, errors):
    name = f"MB: 1e5 spots, {genes:,} genes, {'default' if errors == 'auto' else errors}"
    record(name, *in_new_process(on_spots, genes, errors), most=300)


def test_memory_map(record, tmp_path):
    path, rng = tmp_path / "rows.npy", np.random.default_rng(1)
    rows = np.lib.format.open_memmap(path, "w+", np.float64, (2, 10**8))
    rng.random(out=rows[0])
    rng.standard_normal(out=rows[1])
    rows.flush()
    figure = in_new_process(on_a_map, path)
    path.unlink()
    record("MB: n = 1e8 from a memory map", *figure, most=300)
