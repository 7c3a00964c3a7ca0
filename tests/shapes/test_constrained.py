"""Curves that are fitted under a constraint."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore:x lies outside")
SIGNS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@pytest.fixture
def table(rng):
    n = 1500
    data = pd.DataFrame({"x": rng.lognormal(0, 0.6, n), "z": rng.normal(size=n)})
    data = data.assign(arm=rng.choice(["a", "b"], n), site=rng.integers(40, size=n))
    eta = np.sin(2.5 * data["x"]) + data["z"] / 2 + rng.normal(0, 0.3, 40)[data["site"]]
    return data.assign(y=rng.poisson(np.exp(eta)))


def beyond(arm="a"):
    return pd.DataFrame({"x": np.linspace(-3, 15, 1500), "z": 0.3, "arm": arm, "site": 7})


@pytest.mark.parametrize("shape", SIGNS)
@pytest.mark.parametrize("rest", ["+ s(z)", "+ z | site", "+ z + (1 | site)", "+ C(site)"])
def test_it_has_its_shape_also_beyond_the_data(table, shape, rest):
    family = "poisson" if SIGNS[shape][1] > 0 else "gaussian"
    fit = rpkrr.gam(f'y ~ s(x, shape="{shape}", k=14) {rest}', table, family=family)
    fit, (order, sign) = pickle.loads(pickle.dumps(fit)), SIGNS[shape]
    eta = fit.predict(beyond(), scale="link")
    assert (sign * np.diff(eta, order)).min() > -1e-9
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(table, "deviance") ** 2), rel=1e-3)
    slopes, effect = fit.slope("x"), fit.effect("x", reference=1.0)
    lower, upper = fit.interval(beyond(), scale="link")
    assert (lower < eta).all() and (eta < upper).all()
    if order == 1:
        assert (sign * slopes[["estimate", "lower", "upper"]]).min(axis=None) >= 0
        for bound in lower, upper, effect["lower"], effect["upper"]:
            assert (sign * np.diff(bound)).min() > -1e-9
    else:
        assert (sign * np.diff(slopes[["lower", "upper"]], axis=0)).min() > -1e-6
        assert (sign * np.diff(effect["upper" if sign > 0 else "lower"], 2)).min() > -1e-9


def test_each_level_has_the_shape_and_the_tests_are_the_free_curves(table):
    formula = "y ~ arm + s(x, by=arm{}) + z"
    free = rpkrr.gam(formula.format(""), table, family="poisson")
    fit = rpkrr.gam(formula.format(', shape="decreasing"'), table, family="poisson")
    for arm in "ab":
        assert np.diff(fit.predict(beyond(arm))).max() < 1e-9
        assert np.diff(fit.interval(beyond(arm), scale="link")).max() < 1e-9
    assert_allclose(fit.table["effect_log_pvalue"], free.table["effect_log_pvalue"], 0.05, 0.5)
    assert fit.deviance > free.deviance and fit.df < free.df
    assert fit.shape_test("x", "decreasing", by="arm")["pvalue"].max() < 0.01


def test_a_constraint_that_does_not_bind_changes_nothing(rng):
    data = pd.DataFrame({"x": rng.random(2000)})
    data["y"] = rng.normal(np.exp(2 * data["x"]), 0.3)
    free, fit = (rpkrr.gam(f"y ~ s(x{more})", data) for more in ("", ', shape="increasing"'))
    assert_allclose(fit.predict(data), free.predict(data), atol=1e-8)
    assert_allclose([fit.df, fit.aic], [free.df, free.aic], rtol=1e-8)


def test_a_discrete_column_may_step(rng):
    data = pd.DataFrame({"x": rng.integers(6, size=30_000)})
    data["y"] = rng.normal(1.0 * (data["x"] > 2), 0.3)
    fit = rpkrr.gam('y ~ s(x, shape="increasing")', data)
    assert_allclose(fit.predict(pd.DataFrame({"x": range(6)})), [0, 0, 0, 1, 1, 1], atol=0.02)


def test_a_flat_stretch_is_fitted_no_worse_and_is_covered(rng):
    grid = pd.DataFrame({"x": np.linspace(0.02, 0.98, 25)})
    truth, errors, held = 3 * np.minimum(grid["x"], 0.4), [], []
    for _ in range(15):
        data = pd.DataFrame({"x": rng.random(500)})
        data["y"] = rng.normal(3 * np.minimum(data["x"], 0.4))
        fits = [rpkrr.gam(f"y ~ s(x, k=15{more})", data) for more in (', shape="increasing"', "")]
        errors.append([np.mean((fit.predict(grid) - truth) ** 2) for fit in fits])
        lower, upper = fits[0].interval(grid)
        held.append((lower < truth) & (truth < upper))
    assert np.subtract(*np.mean(errors, axis=0)) < 0 and np.mean(held) > 0.88


@pytest.mark.parametrize(
    "terms, message",
    [
        ('s(x, shape="rising")', "shape must be one of"),
        ("s(x, shape=z)", "shape must be one of"),
        ('s(x, z, shape="convex")', "one column"),
        ('s(x, shape="convex", period=3)', "without a period"),
        ('s(x, shape="convex") + ti(x, z)', "the only term in x"),
        ('s(log(x), shape="convex") + x:arm', "the only term in x"),
        ('ti(x, z, shape="convex")', "does not take shape"),
    ],
)
def test_refusals(table, terms, message):
    with pytest.raises(ValueError, match=message):
        rpkrr.gam(f"y ~ {terms}", table)
