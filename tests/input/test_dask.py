"""Dask input gives the in-memory result, however it is partitioned."""

import multiprocessing
import os
import signal
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import rpkrr

N = 12_000


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame(rng.normal(size=(N, 4)), columns=["a", "b", "z", "y"])
    return frame.assign(
        w=rng.uniform(0.9, 1.1, N), site=rng.choice(list("nsew"), N), g=np.arange(N) // 90
    )


def assert_same(result, expected):
    assert result.n == expected.n
    assert_allclose(result.statistic, expected.statistic, rtol=1e-8)
    assert_allclose(result.pvalue, expected.pvalue, rtol=1e-6)


@pytest.mark.parametrize("chunks", [1700, ((0, 1, 5000, 0, N - 5001),)])
@pytest.mark.parametrize("options", [{"errors": "iid"}, {"sketch": "sparse"}, {"errors": "hac"}])
@pytest.mark.parametrize("test", [rpkrr.distance_test, rpkrr.adaptive_test])
def test_arrays(frame, chunks, options, test):
    x, y, w = (frame[name].to_numpy() for name in "ayw")
    result = test(da.from_array(x, chunks), da.from_array(y, 5000), weights=w, **options)
    assert_same(result, test(x, y, weights=w, **options))


def test_unknown_chunks_and_column_chunks(frame):
    table = frame[["a", "b", "y"]].to_numpy()
    lazy = da.from_array(table, (2500, 1))
    kept = lazy[lazy[:, 0] > -1]
    table = table[table[:, 0] > -1]
    assert_same(
        rpkrr.distance_test(kept[:, :2], kept[:, 2]), rpkrr.distance_test(table[:, :2], table[:, 2])
    )


def test_parquet_with_gaps_labels_and_empty_partitions(frame, tmp_path):
    frame.loc[::7, "a"] = np.nan
    dd.from_pandas(frame, 6).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)

    def run(data):
        data = data[data["g"] > 50]
        options = {"covariates": data[["z", "site"]], "errors": "cluster", "groups": data["g"]}
        return rpkrr.distance_test(data[["a", "b"]], data["y"], nan_policy="omit", **options)

    result = run(lazy)
    assert_same(result, run(frame))
    assert result.x_names == ("a", "b")
    pd.testing.assert_frame_equal(
        *(rpkrr.screen(d, "y", columns=["b", "site"]) for d in (lazy, frame))
    )


def test_other_functions(rng, frame):
    x, y = frame["a"].to_numpy(), frame["y"].to_numpy()
    lazy, sketch = da.from_array(x, 2500), scipy.sparse.random(9, N, 5 / N, random_state=1)
    assert_allclose(
        rpkrr.kernel_ridge(lazy, y).predict(lazy), rpkrr.kernel_ridge(x, y).predict(x), atol=1e-9
    )
    assert_allclose(*(rpkrr.sketch_gram(v, y, sketch=sketch).SKy for v in (lazy, x)), atol=1e-12)


@pytest.mark.parametrize("errors", ["iid", "hac"])
def test_an_array_s_chunks_are_read_three_times(frame, errors):
    reads = []
    x = da.from_array(frame["a"].to_numpy(), N // 8)
    x = x.map_blocks(lambda block: reads.append(None) or block, meta=np.empty(0))
    with dask.config.set(scheduler="synchronous"):
        rpkrr.distance_test(x, frame["y"].to_numpy(), errors=errors)
    assert len(reads) == 8 * 3


@pytest.mark.parametrize("sketch", ["gaussian", "rademacher", "eigen", "exact"])
def test_dense_sketches_are_refused_by_name(sketch):
    x = da.arange(100, chunks=30)
    with pytest.raises(ValueError, match=f'sketch="{sketch}" cannot be distributed'):
        rpkrr.distance_test(x, x % 7, sketch=sketch)


def sorted_pvalue(seed):
    """Dask computes a new sort's quantiles while it plans."""
    data = pd.DataFrame(np.random.default_rng(seed).random((300, 3)), columns=["x", "y", "key"])
    lazy = dd.from_pandas(data, 3).set_index("key")
    return rpkrr.distance_test(lazy.x, lazy.y).pvalue


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_does_not_wait_on_its_parent_s_threads():
    sorted_pvalue(0)
    da.ones(40, chunks=2).sum().compute()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(sorted_pvalue, [1]).get(60) == pytest.approx(sorted_pvalue(1))


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_refuses_its_parent_s_client():
    with (
        LocalCluster(n_workers=0, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster),
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(RuntimeError, match="opened before this process was forked"),
    ):
        pool.apply_async(sorted_pvalue, [2]).get(60)


def test_the_bar_counts_partitions(frame, capsys):
    x = da.from_array(frame["a"].to_numpy(), N // 3)
    rpkrr.distance_test(x, frame["y"].to_numpy(), errors="iid", progress=True)
    assert "/3 " in capsys.readouterr().err


def test_a_worker_is_killed_in_mid_run(frame, tmp_path):
    x, y, marker = frame["a"].to_numpy(), frame["y"].to_numpy(), tmp_path / "killed"
    caller = os.getpid()

    def null(values):
        """Only the main pass calls this on a worker; the first to do so dies."""
        if os.getpid() != caller:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return 0.0
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return 0.0

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(local_directory=tmp_path, **options) as cluster, Client(cluster):
        result = rpkrr.distance_test(da.from_array(x, 1000), da.from_array(y, 1000), null=null)
    assert marker.exists()
    assert_same(result, rpkrr.distance_test(x, y, null="zero"))
