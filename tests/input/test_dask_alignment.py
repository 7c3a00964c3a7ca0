"""Dask's plans order rows differently. Rows are paired, and predicted, only if that is certain."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr

N = 900
#: With all of these given, the result does not depend on the order of the rows.
FIXED = {"kernel": rpkrr.Sobolev(2), "sketch_size": 12, "lam": 1e-4}
SHOPS = pd.DataFrame({"shop": range(150), "rent": np.linspace(1, 2, 150)})

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.fixture(scope="module")
def sales():
    """So wide that Dask joins a number of files that depends on the columns taken."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.random((N, 12)), columns=["x", "z", *"abcdefghij"])
    return data.assign(
        y=np.cos(5 * data.x) + 0.3 * rng.normal(size=N),
        shop=rng.integers(150, size=N),
        day=rng.integers(3, size=N),
        time=pd.date_range("2024", periods=N, freq="min"),
    )


@pytest.fixture(scope="module")
def stored(sales, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sales")
    dd.from_pandas(sales, 9).to_parquet(folder)
    return dd.read_parquet(folder)


@pytest.fixture(scope="module")
def fit(sales):
    return rpkrr.kernel_ridge(sales.x, sales.y)


def joined(frame, **options):
    return frame.merge(dd.from_pandas(SHOPS, 2), on="shop", **options)


def counted(frame):
    """The usual way to an index that runs through all the partitions."""
    frame = frame.assign(row=1)
    return frame.assign(row=frame.row.cumsum()).set_index("row", sorted=True)


def busy_shops(frame):
    means = frame.groupby("shop").mean(numeric_only=True).reset_index()
    return means[means.z > 0.4]


IN_ORDER = {
    "as stored": lambda f: f,
    "filter": lambda f: f[f.day > 0],
    "look-up": lambda f: f.merge(SHOPS, on="shop"),
    "resample": lambda f: f.set_index("time")[["x", "y", "z"]].resample("4min").mean(),
    "centred": lambda f: f.assign(x=f.x - f.x.mean()),
    "set_index": lambda f: f.set_index("a"),
    "sort by x": lambda f: f.sort_values("x"),
}
UNCERTAIN = {
    "groups": busy_shops,
    "merge": joined,
    "broadcast merge": lambda f: joined(f, broadcast=True),
    "counted merge": lambda f: counted(joined(f, broadcast=True)),
    "merge by tasks": lambda f: joined(f, shuffle_method="tasks"),
    "right look-up": lambda f: dd.from_pandas(SHOPS, 1).merge(f, on="shop"),
    "sort with ties": lambda f: f.sort_values("day"),
    "index with ties": lambda f: f.set_index("day"),
}
STEPS = IN_ORDER | UNCERTAIN


def assert_as_computed(call, lazy):
    result, expected = call(lazy), call(lazy.compute())
    assert result.n == expected.n and expected.pvalue < 1e-3
    assert_allclose(result.log_pvalue, expected.log_pvalue, rtol=1e-6)


@pytest.mark.parametrize("step", ["as stored", "look-up", "resample", *UNCERTAIN])
def test_columns_of_one_frame(stored, step):
    def call(t):
        covariates = t[["z"]] - t[["z"]].mean()
        return rpkrr.distance_test(np.exp(t.x), t.y - t.y.mean(), covariates=covariates, **FIXED)

    assert_as_computed(call, STEPS[step](stored))


@pytest.mark.parametrize("step", ["filter", "look-up", "set_index"])
def test_an_array_in_memory_beside_a_frame_in_order(stored, step):
    lazy = STEPS[step](stored)
    y = lazy.compute().y.to_numpy()
    assert_as_computed(lambda t: rpkrr.distance_test(t.x, y, **FIXED), lazy)


def test_values_beside_a_frame_as_read_or_persisted(stored):
    for lazy in stored[stored.day > 0], joined(stored).persist():
        assert_as_computed(lambda t: rpkrr.distance_test(t.x, t.y.values, **FIXED), lazy)


@pytest.mark.parametrize("step", UNCERTAIN)
def test_an_array_beside_a_frame_of_uncertain_order_is_refused(stored, step):
    lazy = STEPS[step](stored)
    with pytest.raises(ValueError, match=r"rows of y and x cannot be matched.*one frame"):
        rpkrr.distance_test(lazy.x, lazy.compute().y.to_numpy(), n_threads=1)


@pytest.mark.parametrize("step", ["groups", "broadcast merge", "merge by tasks", "right look-up"])
def test_arrays_of_a_frame_of_uncertain_order_must_be_one_array(stored, step):
    lazy = STEPS[step](stored)
    x = lazy[["x", "z", "a", "b"]].values[:, 0]
    with pytest.raises(ValueError, match="cannot be matched"):
        rpkrr.distance_test(x, lazy.y.values)
    both = lazy[["x", "y"]].values
    assert_as_computed(lambda t: rpkrr.distance_test(t[:, 0], t[:, 1], **FIXED), both)


def test_known_lengths_do_not_vouch_for_an_array_s_order(stored):
    lazy = joined(stored, broadcast=True)
    x = lazy.x.values.compute_chunk_sizes()
    with pytest.raises(ValueError, match="cannot be matched"):
        rpkrr.distance_test(x, lazy.compute().y.to_numpy())


def test_a_sort_that_dask_merges_into_one_partition(sales, fit, tmp_path):
    dd.from_pandas(sales, 2).to_parquet(tmp_path)
    with pytest.raises(ValueError, match="another order"):
        fit.predict(dd.read_parquet(tmp_path).sort_values("day").x.values)


@pytest.mark.parametrize("step", IN_ORDER)
def test_predictions_are_in_the_computed_order(stored, fit, step):
    lazy = STEPS[step](stored)
    assert_allclose(fit.predict(lazy.x), fit.predict(lazy.compute().x))


@pytest.mark.parametrize("step", UNCERTAIN)
def test_an_uncertain_order_is_refused_until_it_is_persisted(stored, fit, step):
    lazy = STEPS[step](stored)
    with pytest.raises(ValueError, match=r"x may give its rows in another order.*persist"):
        fit.predict(lazy.x, n_threads=1)
    held = lazy.persist()
    assert_allclose(fit.predict(held.x), fit.predict(held.compute().x))


def test_hac_on_files_without_an_index(sales, tmp_path):
    def call(t):
        return rpkrr.distance_test(t.x, t.y, errors="hac", **FIXED)

    dd.from_pandas(sales, 6).to_parquet(tmp_path, write_index=False)
    lazy = dd.read_parquet(tmp_path)
    assert_as_computed(call, lazy)
    with pytest.raises(ValueError, match="x may give its rows in another order"):
        call(joined(lazy, broadcast=True))


def test_an_index_matches_rows_only_if_it_names_them(stored):
    x = stored.groupby("a").x.mean()
    y = stored.groupby("a").y.mean()
    result = rpkrr.distance_test(x, y, **FIXED)
    assert_allclose(result.log_pvalue, rpkrr.distance_test(stored.x, stored.y, **FIXED).log_pvalue)
    with pytest.raises(ValueError, match="cannot be matched"):
        rpkrr.distance_test(x.reset_index(drop=True), y.reset_index(drop=True))


def test_labels_are_kept_when_partitions_are_cut_to_match(sales):
    data = sales.sort_values("day", ignore_index=True)
    other = dd.from_pandas(data, 4)
    covariates = other[["day", "z"]].astype({"day": "category"})
    lazy = dd.from_pandas(data, 2)
    result = rpkrr.distance_test(lazy.x, lazy.y, covariates=covariates, **FIXED)
    expected = rpkrr.distance_test(data.x, data.y, covariates=covariates.compute(), **FIXED)
    assert_allclose(result.log_pvalue, expected.log_pvalue, rtol=1e-6)


def test_columns_with_their_own_steps(stored):
    def call(t):
        return rpkrr.distance_test(t.x, t.y, covariates=t.z.cumsum(), weights=t.index + 1, **FIXED)

    assert_as_computed(call, stored)


def test_a_function_of_whole_partitions_beside_a_column(stored, sales):
    def call(t):
        return rpkrr.distance_test(t.x, t.map_partitions(lambda part: part.y), **FIXED)

    expected = rpkrr.distance_test(sales.x, sales.y, **FIXED)
    for lazy in stored, joined(stored):
        assert_allclose(call(lazy).log_pvalue, expected.log_pvalue, rtol=1e-6)


def test_a_column_may_be_named_chunks(sales):
    data = sales[["x", "z", "y"]].rename(columns={"z": "chunks"})
    lazy = dd.from_pandas(data, 3)
    assert_as_computed(lambda t: rpkrr.distance_test(t[["x", "chunks"]], t.y), lazy)
