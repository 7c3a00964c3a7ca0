"""Dataframes in, names out, and `screen`."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import rpkrr

N = 300
LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas-arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


def select(table, names):
    return table[names] if isinstance(table, pd.DataFrame) else table.select(names)


@pytest.fixture
def frame(rng):
    a, b, hours = rng.normal(size=N), rng.normal(size=N), rng.integers(9000, size=N)
    return pd.DataFrame(
        {
            "y": a + b**2 + rng.normal(size=N),
            "a": a,
            "b": b,
            "count": pd.array([None, *hours[1:]], "Int64"),
            "flag": pd.array([None, *(hours[1:] % 2 == 0)], "boolean"),
            "when": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(hours, "h"),
            "wait": pd.to_timedelta(hours, "h"),
            "site": pd.Categorical(rng.choice(["n", "s", "e"], N)),
            "label": [f"unit {i % 50}" for i in range(N)],
            "one": 1.0,
        }
    )


@pytest.fixture(params=LIBRARIES)
def table(request, frame):
    return LIBRARIES[request.param](frame)


def test_names_come_out(frame, table):
    result = rpkrr.distance_test(select(table, ["a", "b"]), select(table, ["y"]))
    assert (result.x_names, result.y_names) == (("a", "b"), ("y",))
    assert "of y on a, b" in repr(result) and "of y on a, b" in result._repr_html_()
    plain = rpkrr.distance_test(frame[["a", "b"]].to_numpy(), frame["y"].to_numpy())
    assert result.log_pvalue[0] == pytest.approx(plain.log_pvalue)


@pytest.mark.parametrize("name", ["count", "flag", "when", "wait"])
def test_column_types(frame, table, name):
    numbers = frame["wait"].dt.total_seconds() if name[0] == "w" else frame[name].astype(float)
    expected = rpkrr.distance_test(numbers, frame["a"], nan_policy="omit")
    result = rpkrr.distance_test(table[name], table["a"], nan_policy="omit")
    assert (result.n, result.pvalue) == (expected.n, pytest.approx(expected.pvalue, rel=1e-6))


def test_categories_are_encoded(frame, table):
    dummies = pd.get_dummies(frame["site"], drop_first=True).to_numpy(float)
    options = {"errors": "cluster", "groups": np.arange(N) % 50}
    expected = rpkrr.kernel_ridge(
        frame["b"], frame["y"], covariates=np.c_[frame["a"], dummies], **options
    )
    covariates = select(table, ["site", "a"])
    options["groups"] = table["label"]
    fit = rpkrr.kernel_ridge(table["b"], table["y"], covariates=covariates, **options)
    assert fit.coef_names == ("a", "site=n", "site=s")
    assert_allclose([fit.coef, fit.coef_stderr], [expected.coef, expected.coef_stderr], rtol=1e-6)
    new = pd.DataFrame({"site": ["s"], "a": [0.5]})
    assert_allclose(fit.predict([0.1], new), expected.predict([0.1], [[0.5, 0, 1]]), rtol=1e-6)
    with pytest.raises(ValueError, match="'w', which the fit never saw"):
        fit.predict([0.1], new.assign(site="w"))


def test_mismatches_are_refused(frame):
    with pytest.raises(ValueError, match="y and x have different pandas indexes"):
        rpkrr.distance_test(frame["a"], frame["y"].sort_values())
    with pytest.raises(ValueError, match="weights and x have different pandas indexes"):
        rpkrr.kernel_ridge(frame["a"], frame["y"], weights=frame["one"][::-1])
    with pytest.raises(ValueError, match=r"x has columns \['b', 'a'\], but the fit has"):
        rpkrr.kernel_ridge(frame[["a", "b"]], frame["y"]).predict(frame[["b", "a"]])
    with pytest.raises(TypeError, match="x column 'site' holds categories"):
        rpkrr.distance_test(frame[["a", "site"]], frame["y"])


def test_prediction_at_times(frame):
    fit = rpkrr.kernel_ridge(frame["when"], frame["wait"].dt.days + frame["a"])
    assert fit.predict([datetime.datetime(2020, 2, 1)])[0] == pytest.approx(31, abs=1)
    with pytest.raises(TypeError, match="x holds number values, but the fit datetimes"):
        fit.predict([5.0])


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_screen(frame, table):
    out = rpkrr.screen(table, "y", nan_policy="omit")
    assert type(out) is type(table)
    out = (out if isinstance(out, pd.DataFrame) else out.to_pandas()).set_index("column")
    assert list(out.index) == list(frame.columns[1:])
    assert list(out["n"]) == [N, N, N - 1, N - 1, N, N, 0, 0, 0]
    direct = rpkrr.distance_test(frame["a"], frame["y"], null="linear")
    assert out["linearity_pvalue"]["a"] == pytest.approx(direct.pvalue)
    assert out["effect_adjusted"]["b"] == pytest.approx(
        6 * out["effect_pvalue"]["b"], rel=1e-6, abs=0
    )
    assert out["effect_size"]["b"] == pytest.approx(0.5, abs=0.15)
    reasons = {"flag": "linearity: nothing", "site": "holds", "label": "text", "one": "constant"}
    assert list(out["note"].dropna().index) == list(reasons)
    assert all(reason in out["note"][name] for name, reason in reasons.items())
    assert list(out["effect_pvalue"].isna()) == [False] * 6 + [True] * 3


def test_screen_takes_options_by_column_name(frame):
    options = {"errors": "cluster", "groups": "label", "covariates": ["site", "b"], "adjust": "fdr"}
    out = rpkrr.screen(frame.drop(columns=["count", "flag", "one"]), "y", **options)
    assert list(out["column"]) == ["a", "when", "wait"]
    direct = rpkrr.distance_test(
        frame["a"],
        frame["y"],
        errors="cluster",
        groups=frame["label"],
        covariates=frame[["site", "b"]],
    )
    assert out["effect_pvalue"][0] == pytest.approx(direct.pvalue)
    assert_allclose(
        out["effect_adjusted"], scipy.stats.false_discovery_control(out["effect_pvalue"])
    )


def test_screen_gathers_its_warnings(rng):
    data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"])
    data["y"] = np.repeat(rng.normal(size=200), 10)
    with pytest.warns(rpkrr.RPKRRWarning, match=r"serial correlation.*\(testing a, b\)") as caught:
        rpkrr.screen(data, "y")
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize(
    "response, options, message",
    [
        ("z", {}, "response names 'z'"),
        ("y", {"columns": ["q"]}, "columns names 'q'"),
        ("y", {}, "column 'count' as x, x has 1 missing"),
        ("label", {}, "y column 'label' holds text"),
        ("one", {"columns": ["a"]}, "response cannot be tested"),
        ("y", {"errors": "x"}, "errors must be"),
        ("y", {"adjust": "none"}, "adjust must be"),
        ("y", {"null": "zero"}, "null cannot be given"),
    ],
)
def test_screen_raises_faults_of_the_call(frame, response, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.screen(frame, response, **options)
