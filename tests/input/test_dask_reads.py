"""Partitions are read three times if their coded rows fit, and those are freed with the call."""

import gc
import itertools
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._input.dask import coded, store

#: More rows than the pilot holds, even without the incomplete ones.
N, PARTITIONS = 9000, 3
#: The size of two coded columns.
PAIR_BYTES = 16 * N

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((N, 3)), columns=["x", "z", "gappy"])
    data["site"] = rng.choice(list("abc"), N)
    data["key"] = 7 * rng.integers(60, size=N)
    data["y"] = 0.1 * np.sin(6 * data.x) + rng.standard_normal(N)
    data["visits"] = rng.poisson(np.exp(0.2 * np.sin(6 * data.x)))
    data.loc[::50, "gappy"] = np.nan
    data.loc[::50, "site"] = "only in incomplete rows"
    return data


def _note(log, part):
    with log.open("a") as file:
        file.write(".")
    return part


class Counted:
    """A frame that counts the reads of its partitions, in whichever process they happen."""

    def __init__(self, data, folder):
        self.log = folder / "reads"
        rows = np.array_split(np.arange(N), PARTITIONS)
        parts = [dask.delayed(partial(_note, self.log, data.iloc[own]))() for own in rows]
        self.frame = dd.from_delayed(parts, meta=data[:0])

    @property
    def reads(self):
        return len(self.log.read_text()) / PARTITIONS


@pytest.fixture
def source(data, tmp_path):
    return Counted(data, tmp_path)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Its workers are in this process, so that the tests can see what they hold."""
    options = {
        "processes": False,
        "protocol": "tcp",
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    folder = tmp_path_factory.mktemp("cluster")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **options) as own,
        Client(own, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    chosen = request.getfixturevalue("client") if request.param == "cluster" else "threads"
    with dask.config.set(scheduler=chosen):
        yield


def plain(t, **options):
    return rpkrr.distance_test(t.x, t.y, **options).log_pvalue


def screened(t):
    return rpkrr.screen(t, "y", columns=["x", "z", "gappy"], nan_policy="omit").select_dtypes(float)


def additive(t, response="y", **options):
    fit = rpkrr.additive_model(t, response, columns=["x", "z", "site"], **options)
    return fit.table.select_dtypes(float)


def in_clusters(t):
    options = {"errors": "cluster", "groups": "key", "nan_policy": "omit"}
    return rpkrr.gam("y ~ s(x) + gappy + site", t, **options).table.select_dtypes(float)


def with_a_given_sketch(t):
    """The sketch has a column for each row, so the incomplete rows must be found."""
    sketch = scipy.sparse.random(9, N, 5 / N, random_state=1)
    return rpkrr.sketch_gram(t.gappy, t.y, sketch=sketch, nan_policy="omit").SKy


CALLS = {
    "distance_test": plain,
    "hac": partial(plain, errors="hac"),
    "kernel_ridge": lambda t: rpkrr.kernel_ridge(t.x, t.y).predict([0.2, 0.7]),
    "additive_model": additive,
    "family": partial(additive, response="visits", family="poisson"),
    "gam in clusters": in_clusters,
    "screen": screened,
    "given sketch": with_a_given_sketch,
}


@pytest.mark.parametrize("name", CALLS)
def test_rows_that_fit_are_read_three_times(data, source, name):
    assert_allclose(CALLS[name](source.frame), CALLS[name](data), rtol=1e-3)
    assert source.reads == 3


@pytest.mark.parametrize("name", ["distance_test", "gam in clusters", "screen", "given sketch"])
def test_rows_that_do_not_fit_are_read_at_each_pass(data, source, monkeypatch, name):
    monkeypatch.setattr(store, "LOCAL_BYTES", 0)
    assert_allclose(CALLS[name](source.frame), CALLS[name](data), rtol=1e-3)
    assert source.reads > 3


def test_the_order_of_parquet_files_costs_no_read(data, tmp_path):
    dd.from_pandas(data, 6).to_parquet(tmp_path / "table")
    rows = []
    lazy = dd.read_parquet(tmp_path / "table")
    x = lazy.x.map_partitions(lambda part: rows.append(len(part)) or part, meta=("x", float))
    rpkrr.distance_test(x, lazy.y, errors="hac")
    assert sum(rows) == 3 * N


def test_the_columns_of_a_screen_share_one_budget(data, tmp_path, monkeypatch):
    def reads(columns, room):
        monkeypatch.setattr(store, "LOCAL_BYTES", room)
        source = Counted(data, tmp_path)
        source.log.write_text("")
        rpkrr.screen(source.frame, "y", columns=columns, errors="iid")
        return source.reads

    assert reads(["x", "z"], 2 * PAIR_BYTES) == 3
    assert reads(["x", "z"], 2 * PAIR_BYTES - 1) == max(reads(["x"], 0), reads(["z"], 0)) > 3


@pytest.mark.parametrize("fits", [True, False])
def test_a_cluster_keeps_a_share_of_its_memory(data, source, client, monkeypatch, fits):
    memory = sum(one["memory_limit"] for one in client.scheduler_info()["workers"].values())
    monkeypatch.setattr(store, "CLUSTER_SHARE", (1.01 if fits else 0.99) * PAIR_BYTES / memory)
    with dask.config.set(scheduler=client):
        assert_allclose(plain(source.frame), plain(data), rtol=1e-6)
    assert (source.reads == 3) == fits


def test_other_processes(data, source):
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        dask.config.set(scheduler="processes", pool=pool),
    ):
        assert_allclose(plain(source.frame), plain(data), rtol=1e-6)
    assert source.reads == 3


def _kept_parts():
    return sum(type(one) is coded.CodedPart for one in gc.get_objects())


def assert_freed():
    """A cluster frees its results a moment after it is told to."""
    deadline = time.monotonic() + 20
    while _kept_parts():
        assert time.monotonic() < deadline
        time.sleep(0.05)
        gc.collect()


def test_rows_are_freed_when_the_call_returns(source, scheduler):
    results = rpkrr.distance_test(source.frame.x, source.frame.y), screened(source.frame)
    assert_freed()
    assert results[0].n == N


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
def test_rows_are_freed_when_the_call_fails(source, scheduler, failure):
    def null(values):
        """It is first called on the caller's side, once the rows are kept."""
        assert _kept_parts() >= PARTITIONS
        raise failure

    with pytest.raises(failure) as caught:
        plain(source.frame, null=null)
    assert_freed()
    assert caught.tb is not None


@pytest.mark.parametrize("room, shift", [(0, 1), (PAIR_BYTES, 2)])
def test_rows_that_change_at_the_third_read_are_refused(data, monkeypatch, room, shift):
    """The shifts differ, since Dask would take two equal functions for one."""
    monkeypatch.setattr(store, "LOCAL_BYTES", room)
    reads = itertools.count()
    lazy = dd.from_pandas(data[["x", "y"]], PARTITIONS).map_partitions(
        lambda t: t.assign(y=t.y + shift * (next(reads) >= 2 * PARTITIONS)),
        meta={"x": float, "y": float},
    )
    with pytest.raises(ValueError, match="changed between passes") as caught:
        plain(lazy)
    assert_freed()
    assert caught.tb is not None
