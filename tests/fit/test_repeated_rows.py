"""A table that a join has repeated gives the clean table's result."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._input.groups import pair_keys
from rpkrr._sweep import repeats

DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: 1 * (rng.logistic(size=len(eta)) < eta),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta))),
    "gamma": lambda rng, eta: np.exp(eta) * rng.gamma(2, 0.5, len(eta)),
}
OFTEN = "some rows occur very often"


def table(rng, family="gaussian", n=400, signal=1.0):
    data = pd.DataFrame({"a": rng.random(n), "b": rng.lognormal(size=n), "w": rng.random(n) + 0.5})
    data["eta"], data["g"] = signal * np.sin(6 * data.a), rng.integers(30, size=n)
    return data.assign(y=DRAWS[family](rng, data.eta))


def joined(data, copies):
    return data.loc[data.index.repeat(copies)].reset_index(drop=True)


@pytest.mark.filterwarnings("ignore:the residuals of y show serial correlation")
@pytest.mark.parametrize("family", DRAWS)
@pytest.mark.parametrize("errors", ["iid", "cluster"])
def test_the_penalties_are_those_of_the_distinct_rows(rng, family, errors):
    data = table(rng, family)
    options = {"family": family, "errors": errors, "groups": "g" if errors == "cluster" else None}
    clean, found = (rpkrr.gam("y ~ s(a) + s(b)", one, **options) for one in (data, joined(data, 5)))
    # The knots are quantiles, and differ a little.
    assert_allclose(found.table.df, clean.table.df, atol=0.4)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("rest, weights", [("", None), ("", "w"), ("| g", None)])
def test_the_default_errors_are_those_of_the_clean_table(rng, family, rest, weights):
    data, formula = table(rng, family), f"y ~ s(a) + s(b) {rest}"
    clean, found = (
        rpkrr.gam(formula, one, family=family, weights=weights) for one in (data, joined(data, 5))
    )
    # As for any clusters, one curve may be smoothed a little further.
    assert_allclose(found.table.df, clean.table.df, 0.25, 0.5)
    ratios = found.standard_error(data) / clean.standard_error(data)
    assert np.median(ratios) == pytest.approx(1, abs=0.12)
    assert found.table.effect_pvalue[0] < 1e-3
    assert_allclose(found.table.effect_size, clean.table.effect_size, 0.2, 0.01)


def test_curves_beside_random_effects_ignore_copies_and_a_warning_names_them(rng):
    data = table(rng, signal=0.0)
    with pytest.warns(rpkrr.RPKRRWarning, match="copies of others"):
        fit = rpkrr.gam("y ~ s(a) + s(b) + (1 | g)", joined(data, 8))
    assert fit.table.df[:2].max() < 6


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("signal", [0.0, 1.0])
def test_curves_do_not_follow_rows_of_very_many_copies(rng, monkeypatch, family, counted, signal):
    """Most of 6,000 rows occur once or twice, and twenty occur 150 times."""
    if not counted:
        monkeypatch.setattr(repeats, "_MOST_COUNTED", 0)
    data = table(rng, family, 6000, signal)
    copies = np.append(np.full(20, 150), rng.integers(1, 3, 5980))
    with pytest.warns(rpkrr.RPKRRWarning, match=OFTEN):
        fit = rpkrr.gam("y ~ s(a, k=40) + s(b, k=40)", joined(data, copies), family=family)
    assert fit.df < (16 if signal else 8)
    assert (fit.table.effect_pvalue[0] < 1e-3) == bool(signal)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("law", ["resample", "join", "zipf"])
def test_estimated_counts_serve_the_penalties_of_a_long_table(rng, law):
    data = table(rng, "binomial", 9000)
    copies = {
        "resample": rng.poisson(size=9000) * 2,
        "join": 40 * (np.arange(9000) < 400),
        "zipf": np.minimum(rng.zipf(2, 9000), 300),
    }[law]
    options = {"family": "binomial", "errors": "cluster", "groups": "g"}
    clean, found = (
        rpkrr.gam("y ~ s(a) + s(b)", one, **options)
        for one in (data[copies > 0], joined(data, copies))
    )
    assert 4 < found.df < clean.df + 3


@pytest.mark.filterwarnings(f"ignore:{OFTEN}")
def test_one_common_row_does_not_flatten_a_curve(rng):
    data = table(rng, n=1000).assign(y=lambda rows: rows.y - rows.eta + np.sin(25 * rows.a))
    data.loc[0, "y"] = np.sin(25 * data.a[0])
    fit = rpkrr.gam("y ~ s(a) + s(b)", joined(data, np.append(1500, np.ones(999, int))))
    assert np.std(fit.predict(data) - np.sin(25 * data.a)) < 0.25


@pytest.mark.parametrize("container", [lambda t: dd.from_pandas(t, 3), pl.from_pandas])
def test_many_copies_of_every_row_are_no_evidence(rng, container):
    data = table(rng, "binomial", 300, signal=0.0)
    clean = rpkrr.gam("y ~ s(a) + s(b)", data, family="binomial")
    with pytest.warns(rpkrr.RPKRRWarning, match="9,000 rows count as about 300"):
        found = rpkrr.gam("y ~ s(a) + s(b)", container(joined(data, 30)), family="binomial")
    assert_allclose(found.table["effect_log_pvalue"], clean.table.effect_log_pvalue, 0.2, 0.2)
    assert found.df == pytest.approx(clean.df, abs=0.5)


def test_a_caller_may_say_that_many_copies_are_observations_without_noise(rng):
    x = np.arange(40).repeat(20)
    fit = rpkrr.kernel_ridge(x, x % 2, errors="robust")
    assert_allclose(fit.predict(x), x % 2, atol=0.05)


@pytest.mark.parametrize("copies", [5, 20])
def test_a_factor_that_determines_y_is_found(copies):
    place = np.arange(100).repeat(copies)
    assert rpkrr.independence_test(pd.Categorical(place), pd.Categorical(place % 7)).pvalue < 1e-20


def test_a_common_row_among_discrete_ones_is_no_copy(rng):
    x, y = np.zeros((2, 6000))
    x[:300], y[:300] = rng.integers(1, 13, 300), rng.integers(5, size=300)
    assert rpkrr.distance_test(x, y).pvalue == rpkrr.distance_test(x, y, errors="robust").pvalue


def test_a_null_model_does_not_follow_copies(rng):
    z = rng.random(400)
    x = rng.normal(z, 0.3)
    y, rows = rng.normal(np.sin(5 * z) + 0.5 * x, 0.5), np.arange(400).repeat(8)
    for test in rpkrr.independence_test, rpkrr.distance_test:
        clean, found = test(x, y, given=z), test(x[rows], y[rows], given=z[rows])
        assert np.log(found.pvalue) == pytest.approx(np.log(clean.pvalue), rel=0.3)


def test_buckets_estimate_the_copies_of_a_long_table(rng):
    """Ten common rows, among 200,000 that occur one to three times."""
    copies = np.append(np.full(10, 500), rng.integers(1, 4, 200_000))
    keys = pair_keys(*rng.random((2, len(copies))))
    counts = np.bincount(repeats._buckets(keys), copies, repeats._BUCKETS)
    found = repeats.BucketedCopies().finish(counts)
    assert_allclose(found.of(keys[:10]), 500, atol=20)
    assert np.median(found.of(keys)) == pytest.approx(14 / 6, rel=0.03)
    assert found.typical == pytest.approx(copies @ copies / copies.sum(), rel=0.03)
