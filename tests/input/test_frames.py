"""Dataframes in, names out."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import LIBRARIES, N, mixed

import rpkrr


def select(table, names):
    return table[names] if isinstance(table, pd.DataFrame) else table.select(names)


@pytest.fixture
def frame(rng):
    return mixed(rng)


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
        rpkrr.sketch_gram(frame[["a", "site"]])


def test_prediction_at_times(frame):
    fit = rpkrr.kernel_ridge(frame["when"], frame["wait"].dt.days + frame["a"])
    assert fit.predict([datetime.datetime(2020, 2, 1)])[0] == pytest.approx(31, abs=1)
    with pytest.raises(TypeError, match="x holds number values, but the fit datetimes"):
        fit.predict([5.0])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("start", [2**24 + 1, 1_700_000_001, 2**52 + 1])
def test_long_integers_beside_floats_keep_every_digit(rng, library, start):
    steps, z = np.arange(N), rng.normal(size=N)
    y = steps + z + rng.normal(0, 1e-3, N)
    table = LIBRARIES[library](pd.DataFrame({"stamp": start + steps, "z": z, "y": y}))
    fit = rpkrr.gam("y ~ stamp + z", table)
    assert fit.coef[0] == pytest.approx(1, abs=1e-5)
    assert_allclose(fit.predict(table), y, rtol=0, atol=5e-3)
