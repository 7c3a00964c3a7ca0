"""Labels are compared by value, exactly, and a declared order of levels is kept."""

import datetime
import decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._input import groups

N = 600
RNG = np.random.default_rng(4)
G = RNG.integers(60, size=N)
X, Y = RNG.random(N), RNG.normal(size=60)[G] + RNG.normal(size=N)

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def clustered(labels):
    return rpkrr.distance_test(X, Y, errors="cluster", groups=labels).log_pvalue


SPELLINGS = {
    "long": G // 10 * 10**17 + G % 10,
    "both ends of int64": np.where(G % 2, 2**63 - 1 - G, -(2**63) + G),
    "uint64": np.uint64(2**64 - 1) - G.astype(np.uint64),
    "beyond 64 bits": [10**30 + int(g) for g in G],
    "long among floats": [2**60 + int(g) if g else 0.5 for g in G],
    "long decimals": [decimal.Decimal(f"1.{g:025}") for g in G],
    "neighbouring floats": 1 + G * 2.0**-52,
    "tiny and huge floats": 10.0 ** (10 * G - 300),
    "signed zero": np.where(np.arange(N) % 2, -1, 1) ** (G == 0) * G.astype(float),
    "nanoseconds": np.datetime64("2024-01-01", "ns") + G.astype("m8[ns]"),
    "text beside numbers": [str(g // 2) if g % 2 else g // 2 for g in G.tolist()],
    "one value in several types": [
        (int, float, decimal.Decimal)[i % 3](g) for i, g in enumerate(G.tolist())
    ],
    "nullable long": pd.array(2**62 + G, "Int64"),
    "lazy long": da.from_array(2**62 + G, 170),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_clusters_do_not_depend_on_the_spelling_of_their_labels(name):
    assert clustered(SPELLINGS[name]) == pytest.approx(clustered(G), rel=1e-8)


def test_a_key_depends_on_the_value_alone():
    for array, levels in [
        (np.array([1, 2**60 + 1, -5]), [1.0, 2**60 + 1, decimal.Decimal(-5)]),
        (np.array([2**60], np.uint64), [2.0**60]),
        (np.array(["2020-01-02"], "M8[ns]"), [datetime.date(2020, 1, 2)]),
    ]:
        assert groups.array_keys(array).tolist() == groups.level_keys(levels).tolist()


ARMS = ["placebo", "low", "high"]
ARM = np.array(ARMS)[G % 3]


@pytest.mark.parametrize(
    "arm",
    [
        pd.Series(pd.Categorical(ARM, ["none", *ARMS]), name="arm"),
        pl.Series("arm", ARM, pl.Enum(ARMS)),
        pa.table({"arm": pa.DictionaryArray.from_arrays(G % 3, ARMS)}),
        dd.from_pandas(pd.DataFrame({"arm": pd.Categorical(ARM, ARMS)}), 3),
    ],
    ids=["pandas", "polars", "arrow", "dask"],
)
def test_a_declared_order_sets_the_baseline(arm):
    assert rpkrr.kernel_ridge(X, Y, covariates=arm).coef_names == ("arm=low", "arm=high")


def test_other_levels_are_sorted():
    for arm in pd.Series(ARM, name="arm"), pl.Series("arm", ARM, pl.Categorical):
        assert rpkrr.kernel_ridge(X, Y, covariates=arm).coef_names == ("arm=low", "arm=placebo")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("cause", ["gap", "weight"])
def test_a_level_with_no_complete_row_leaves_the_model(cause, lazy):
    data = pd.DataFrame({"x": X, "y": Y + 5 * (ARM == "placebo"), "arm": ARM, "w": 1.0})
    kept = data[ARM != "high"]
    data.loc[ARM == "high", "y" if cause == "gap" else "w"] = np.nan if cause == "gap" else 0
    data = dd.from_pandas(data, 3) if lazy else data
    fit = rpkrr.kernel_ridge(data.x, data.y, covariates=data.arm, weights=data.w, nan_policy="omit")
    expected = rpkrr.kernel_ridge(kept.x, kept.y, covariates=kept.arm)
    assert fit.coef_names == ("arm=placebo",)
    assert_allclose([fit.coef, fit.coef_stderr], [expected.coef, expected.coef_stderr], rtol=1e-6)
    with pytest.raises(ValueError, match="'high', which the fit never saw"):
        fit.predict([0.5], ["high"])
