"""A lazy frame gives what its computed copy gives, or is refused; it never mixes up rows."""

import itertools
import threading

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import rpkrr

N, PARTITIONS = 3000, 4
#: With all of these given, the result does not depend on the order of the rows.
FIXED = {"kernel": rpkrr.Sobolev(2), "sketch_size": 20, "lam": 1e-5}

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def table(n=N):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n), "key": rng.integers(100, size=n)})
    data["z"], data["w"] = rng.normal(size=n), rng.uniform(0.5, 2, n)
    data["site"] = rng.choice(list("abc"), n)
    return data.assign(y=0.5 * np.sin(6 * data.x) + data.z + rng.standard_normal(n))


def lookup():
    return dd.from_pandas(pd.DataFrame({"key": range(90), "bonus": np.linspace(0, 1, 90)}), 3)


def reshuffled(frame):
    """A source that gives each partition's rows in a new order at each read."""
    seeds = itertools.count()
    return frame.map_partitions(
        lambda part: part.sample(frac=1, random_state=next(seeds)).reset_index(drop=True),
        meta=frame.dtypes.to_dict(),
    )


STEPS = {
    "set_index": lambda f: f.set_index("key", drop=False),
    "merge": lambda f: f.merge(lookup(), on="key"),
    "merge and derive": lambda f: f.merge(lookup(), on="key").assign(y=lambda t: t.y + t.bonus),
    "sort with ties": lambda f: f.sort_values("key"),
    "shuffle": lambda f: f.shuffle("key", ignore_index=True),
    "shuffle and filter": lambda f: f.shuffle("site").query("z > -1"),
    "filter and repartition": lambda f: f[f.key > 20].repartition(npartitions=3),
    "concat": lambda f: dd.concat([f[f.key < 50].shuffle("key"), f[f.key >= 50]]),
    "drop_duplicates": lambda f: dd.concat([f, f]).drop_duplicates(split_out=3),
    "new order at each read": reshuffled,
}


def five_arguments(data):
    return rpkrr.distance_test(
        data.x,
        data.y - data.y.mean(),
        covariates=data[["z", "site"]],
        weights=2 * data.w,
        errors="cluster",
        groups=data.key,
        **FIXED,
    )


def assert_same(result, expected):
    assert result.n == expected.n
    assert_allclose(result.log_pvalue, expected.log_pvalue, rtol=1e-6)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    folder = tmp_path_factory.mktemp("cluster")
    with (
        LocalCluster(n_workers=2, local_directory=folder, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield
        return
    settings = {"scheduler": request.getfixturevalue("client"), "dataframe.shuffle.method": "p2p"}
    with dask.config.set(settings):
        yield


@pytest.mark.parametrize(
    "scheduler, step",
    [("threads", step) for step in STEPS]
    + [("cluster", step) for step in ("set_index", "merge and derive", "sort with ties")],
    indirect=["scheduler"],
)
def test_rows_stay_paired(scheduler, step):
    lazy = STEPS[step](dd.from_pandas(table(), PARTITIONS))
    expected = five_arguments(lazy.compute())
    assert expected.pvalue < 1e-8
    assert_same(five_arguments(lazy), expected)


def test_more_rows_than_the_pilot_holds():
    """The pilot is then other rows, and so the landmarks differ a little."""
    lazy = dd.from_pandas(table(20_000), 6).set_index("key")
    result, expected = (rpkrr.distance_test(t.x, t.y) for t in (lazy, lazy.compute()))
    assert result.log_pvalue == pytest.approx(expected.log_pvalue, rel=1e-3)


@pytest.mark.parametrize("filesystem", ["fsspec", "arrow"])
@pytest.mark.parametrize("step", ["set_index", "filter and repartition"])
def test_parquet(tmp_path, filesystem, step):
    dd.from_pandas(table(), PARTITIONS).to_parquet(tmp_path)
    lazy = STEPS[step](dd.read_parquet(tmp_path, filesystem=filesystem))
    assert_same(five_arguments(lazy), five_arguments(lazy.compute()))


def test_screen_of_a_shuffled_frame(scheduler):
    lazy = STEPS["merge"](dd.from_pandas(table().assign(one=1.0), PARTITIONS))
    options = {"covariates": ["z"], "weights": "w", "columns": ["x", "one", "bonus"]} | FIXED
    result, expected = (rpkrr.screen(data, "y", **options) for data in (lazy, lazy.compute()))
    pd.testing.assert_frame_equal(result, expected, rtol=1e-6)
    assert "constant" in result.note[1]


def test_screen_of_a_table_in_memory_with_a_lazy_option():
    data = table()[["x", "z", "y"]]
    lazy = dd.from_pandas(table(), PARTITIONS)
    result, expected = (rpkrr.screen(data, "y", weights=w) for w in (lazy.w, lazy.w.compute()))
    pd.testing.assert_frame_equal(result, expected, rtol=1e-6)


def test_a_label_is_one_cluster_in_partitions_of_different_types():
    data = table().assign(g=np.arange(N) % 40)
    data.loc[[0, N - 1], "g"] = -1

    def run(t):
        groups = t.g.where(t.g >= 0).astype("category")
        return rpkrr.distance_test(t.x, t.y, errors="cluster", groups=groups, nan_policy="omit")

    assert_same(run(dd.from_pandas(data, PARTITIONS)), run(data))


def test_rows_that_change_between_passes_are_refused():
    draws = itertools.count()
    lazy = dd.from_pandas(table(), PARTITIONS)
    noisy = lazy.map_partitions(lambda t: t.assign(y=t.y + next(draws)), meta=lazy.dtypes.to_dict())
    thinned = lazy.map_partitions(lambda t: t[next(draws) % 7 :], meta=lazy.dtypes.to_dict())
    for data in noisy, thinned:
        with pytest.raises(ValueError, match="changed between passes; persist"):
            rpkrr.distance_test(data.x, data.y)
        with pytest.raises(ValueError, match="changed between passes; persist"):
            rpkrr.screen(data, "y", columns=["x", "z"])
    assert not [thread for thread in threading.enumerate() if _outlives(thread)]


def _outlives(thread):
    if thread.name == "rpkrr":
        thread.join(5)
    return thread.name == "rpkrr" and thread.is_alive()


def test_rows_that_cannot_be_matched_are_refused():
    lazy = dd.from_pandas(table(), PARTITIONS)
    shuffled, varying = STEPS["shuffle"](lazy), reshuffled(lazy)
    for x, y in [
        (shuffled.x, lazy.y),
        (shuffled.x, shuffled.y.compute().to_numpy()),
        (shuffled.x.values, shuffled.y.values),
        (varying.x, varying.y.compute().to_numpy()),
        (varying.x, reshuffled(lazy.assign(v=1)).y),
    ]:
        with pytest.raises(ValueError, match=r"cannot be matched|changed between passes"):
            rpkrr.distance_test(x, y)


def test_steps_that_need_the_order_of_the_rows():
    data = table()
    fit, lazy = rpkrr.kernel_ridge(data.x, data.y), dd.from_pandas(data, PARTITIONS)
    in_order, varying = lazy.set_index("z"), reshuffled(lazy)
    computed = in_order.compute()
    assert_allclose(fit.predict(in_order.x), fit.predict(computed.x))
    assert_same(*(rpkrr.distance_test(t.x, t.y, errors="hac") for t in (in_order, computed)))
    with pytest.raises(ValueError, match="another order at each read"):
        fit.predict(varying.x)
    with pytest.raises(ValueError, match="another order at each read"):
        rpkrr.distance_test(varying.x, varying.y, errors="hac")
