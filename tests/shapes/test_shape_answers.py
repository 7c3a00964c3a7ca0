"""Shape tests, trends and turning points give right answers, in every kind of model."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from routes.analyses import ERRORS, FAMILIES, respond

import rpkrr


def hump(x):
    return 1 - 8 * (x - 0.45) ** 2


@pytest.fixture
def table(rng):
    n = 3000
    data = pd.DataFrame({"x": rng.random(n), "arm": rng.choice(["a", "b"], n)})
    data["z"] = rng.normal(data["x"], 0.4)
    data["site"] = rng.integers(60, size=n)
    noise = rng.normal(rng.normal(0, 0.5, 60)[data["site"]], 0.5)
    return data.assign(y=hump(data["x"]) + np.sin(3 * data["z"]) + noise)


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("family", [*FAMILIES, "tweedie"])
def test_every_family_and_error_model(rng, family, errors):
    data = pd.DataFrame({"x": rng.random(2500), "g": np.arange(2500) % 50})
    data["y"] = respond(rng, family.replace("tweedie", "poisson"), hump(data["x"].to_numpy()))
    options = {"family": family, "errors": errors, "groups": "g" if errors == "cluster" else None}
    options["power"] = 1.3 if family == "tweedie" else None
    fit = rpkrr.gam('y ~ s(x, shape="concave", k=16)', data, **options)
    assert fit.shape_test("x", "monotone")["pvalue"][0] < 1e-3
    assert fit.shape_test("x", "concave")["pvalue"][0] > 1e-3
    assert fit.trends("x")["direction"].drop_duplicates().tolist() == ["rises", "falls"]
    _, lower, upper = fit.maximum("x").iloc[0]
    assert 0.15 < lower < 0.45 < upper < 0.75
    assert np.diff(fit.effect("x", np.linspace(0, 1, 300))["estimate"], 2).max() < 1e-9


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(x) + s(z) | site",
        "y ~ s(x) + s(z) + (1 | site)",
        "y ~ s(x) + s(z) + ti(x, z) + C(site)",
        "y ~ s(x) + arm + ti(x, arm) + s(z)",
        "y ~ arm + s(x, by=arm) + s(z)",
        "y ~ s(exp(-x)) + s(z)",
        "y ~ x + I(x**2) + s(z)",
        "y ~ s(x, z)",
    ],
)
def test_beside_other_terms(table, formula):
    fit = rpkrr.gam(formula, table)
    assert fit.shape_test("x", "monotone")["pvalue"][0] < 1e-4
    assert fit.shape_test("x", "concave")["pvalue"][0] > 1e-3
    assert fit.shape_test("x", "increasing", between=(None, 0.45))["pvalue"][0] > 1e-3
    assert fit.shape_test("x", "increasing", between=(0.45, 1))["pvalue"][0] < 1e-4
    estimate, lower, upper = fit.maximum("x").iloc[0]
    assert 0.25 < lower <= estimate <= upper < 0.65 and lower - 0.02 < 0.45 < upper + 0.02
    assert fit.minimum("x")["upper"][0] == table["x"].max()


def test_by_group(table, rng):
    table["y"] = rng.normal(np.where(table["arm"] == "a", 2 * table["x"], hump(table["x"])))
    fit = rpkrr.gam("y ~ arm + s(x, by=arm)", table)
    tested = fit.shape_test("x", "increasing", by="arm").set_index("arm")
    assert tested["pvalue"]["a"] > 0.01 and tested["pvalue"]["b"] < 1e-8
    assert tested["distance_lower"]["a"] == 0 and tested["start"]["b"] > 0.2
    shown = fit.trends("x", by="arm").groupby("arm")["direction"].agg(set)
    assert shown.tolist() == [{"rises"}, {"rises", "falls"}]
    assert fit.maximum("x", by="arm")["upper"].round(1).tolist()[0] == 1.0
    labels = fit.plot("x", by="arm", trends=True).get_legend().get_texts()
    assert [one.get_text() for one in labels] == ["a", "b", "rises", "falls"]


@pytest.mark.parametrize("skewed", [False, True])
def test_a_step_among_many_rows_is_increasing(rng, skewed):
    """The fitted spline rings beside it, by many standard errors."""
    x = rng.lognormal(size=200_000) if skewed else rng.random(200_000)
    result = rpkrr.distance_test(x, rng.normal(2.0 * (x > 0.5), 0.3), null="increasing")
    assert result.pvalue > 0.001 and result.distance_interval(0.999)[0] == 0
    assert result.fit.trends("x")["direction"].tolist() == ["rises"]
    assert (result.fit.slope("x", np.linspace(0.4, 0.6, 400))["upper"] < 0).any()


@pytest.mark.parametrize(
    "family, level, n",
    [("gaussian", 0.0, 300), ("binomial", -3.5, 1000), ("gamma", 0.0, 300)],
)
def test_size_and_power_on_skewed_x(rng, family, level, n):
    """Of 60 true nulls, 9 or more are rejected once in 350 times."""
    x = rng.lognormal(size=n)
    eta = level + np.where(np.arange(66) < 60, 0.0, -np.clip(np.log(x), -1, 1)[:, None])
    y = respond(rng, family, eta)
    if family == "gaussian":
        y = eta + (rng.exponential(size=eta.shape) - 1) * (0.3 + np.minimum(x, 2))[:, None]
    result = rpkrr.distance_test(x, y, null="increasing", family=family, sketch_size=12)
    assert np.sum(result.pvalue[:60] < 0.05) <= 8 and np.sum(result.pvalue[60:] < 0.05) >= 5


def test_distance_test_is_the_fits_own_test(table):
    result = rpkrr.distance_test(table["x"], table["y"], given=table["z"], null="convex")
    own = result.fit.shape_test("x", "convex").iloc[0]
    assert result.log_pvalue == pytest.approx(own["log_pvalue"]) and result.pvalue < 1e-20
    assert result.distance_interval() == pytest.approx(tuple(own[3:5]))
    assert "null: convex" in repr(result) and result.to_frame().shape[0] == 1
    labels = [one.get_text() for one in result.plot(trends=True).get_legend().get_texts()]
    assert {"nearest convex", "rises", "falls"} <= set(labels)
    for share, is_rejected in (0.5, True), (1.2, False):
        tolerance = share * result.distance
        tested = result.fit.shape_test("x", "convex", tolerance=tolerance)
        assert (tested["pvalue"][0] < 0.01) == is_rejected


def test_containers_and_storage_change_nothing(table):
    def answers(fit):
        found = fit.shape_test("x", "increasing"), fit.trends("x"), fit.maximum("x")
        return np.concatenate([np.asarray(one[one.columns[-1]]) for one in found])

    fit = rpkrr.gam("y ~ s(x) + s(z)", table)
    assert answers(pickle.loads(pickle.dumps(fit))).tolist() == answers(fit).tolist()
    for other in pl.from_pandas(table), dd.from_pandas(table, 3):
        assert_allclose(answers(rpkrr.gam("y ~ s(x) + s(z)", other)), answers(fit), rtol=1e-3)


def test_aggregated_rows_and_dates(rng):
    days = pd.Series(pd.date_range("2020-01-01", periods=9, freq="30D"))
    counts = pd.DataFrame({"day": days.repeat(5), "trials": 500})
    chances = np.repeat([0.1, 0.2, 0.3, 0.4, 0.33, 0.4, 0.5, 0.6, 0.6], 5)
    counts["y"] = rng.binomial(500, chances) / 500
    fit = rpkrr.gam("y ~ s(day)", counts, family="binomial", weights="trials", noise_var=1)
    tested = fit.shape_test("day", "increasing").iloc[0]
    assert tested["pvalue"] < 0.01 and (tested["start"], tested["end"]) == (days[3], days[4])
    assert fit.maximum("day", between=("2020-01-01", "2020-05-05"))["estimate"][0] == days[3]


def test_a_flat_curve_has_no_trend_and_may_peak_anywhere(rng):
    x = rng.random(500)
    fit = rpkrr.gam("y ~ s(x)", pl.DataFrame({"x": x, "y": rng.normal(size=500)}))
    assert fit.trends("x").shape == (0, 6)
    assert fit.maximum("x").row(0)[1:] == (x.min(), x.max())


def test_refusals(table):
    x, y = table["x"], table["y"]
    fit = rpkrr.gam("y ~ s(x) + z + arm | site", table)
    for message, call in {
        "needs kernel": lambda: rpkrr.distance_test(x, y, null="convex", kernel=rpkrr.Gaussian()),
        "needs lam": lambda: rpkrr.distance_test(x, y, null="convex", lam=0.1),
        "has 2 columns": lambda: rpkrr.distance_test(table[["x", "z"]], y, null="convex"),
        "is categorical;": lambda: rpkrr.distance_test(table["arm"], y, null="monotone"),
        "too few values": lambda: rpkrr.distance_test(x > 0.5, y, null="convex"),
        "is constant": lambda: rpkrr.distance_test(x, 0 * y, null="convex"),
        "given determines x": lambda: rpkrr.distance_test(x, y, given=2 * x, null="convex"),
        "cannot be sparse": lambda: rpkrr.distance_test(
            x, scipy.sparse.csr_array(table[["y"]]), null="convex"
        ),
        "only distance_test": lambda: rpkrr.adaptive_test(x, y, null="convex"),
        "has no shape": lambda: fit.trends("arm"),
        "a line by its form": lambda: fit.shape_test("z", "convex"),
        "null must be": lambda: fit.shape_test("x", "linear"),
        "a lower and a higher": lambda: fit.maximum("x", between=(3, 4)),
        "too few values or rows between": lambda: fit.shape_test(
            "x", "convex", between=(0.5, 0.51)
        ),
        "trends are for": lambda: fit.plot("arm", trends=True),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
