"""A covariate whose levels are absorbed, against a column for each level."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.api as sm

import rpkrr
from rpkrr._terms import elimination

COVARIATES = ["z", "firm", "site"]


def panel(rng, n=2500, levels=80):
    firm = rng.integers(levels, size=n)
    effect = rng.normal(size=levels)[firm]
    data = pd.DataFrame({"x": effect + rng.normal(size=n), "z": effect + rng.normal(size=n)})
    data["firm"], data["site"] = pd.Categorical(firm), rng.choice(list("abc"), n)
    data["eta"] = 0.4 * effect + 0.2 * data.z + 0.2 * np.sin(data.x) + 0.3 * (data.site == "b")
    return data.assign(w=rng.uniform(1, 2, n))


def response(rng, data, family):
    if family == "gaussian":
        return data.eta + rng.normal(size=len(data)) / np.sqrt(data.w)
    if family == "binomial":
        return rng.random(len(data)) < scipy.special.expit(data.eta)
    mean = np.exp(data.eta + 1)
    return rng.poisson(mean) if family == "poisson" else rng.negative_binomial(3, 3 / (3 + mean))


def both(monkeypatch, call):
    absorbed = call()
    monkeypatch.setattr(elimination, "MOST_DUMMIES", 2000)
    return absorbed, call()


@pytest.mark.parametrize("n", [2500, 9000])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_fit_is_that_of_dummies(rng, monkeypatch, family, n):
    data = panel(rng, n)
    y, weights = response(rng, data, family), data.w if family == "gaussian" else None
    options = {
        "covariates": data[COVARIATES],
        "family": family,
        "weights": weights,
        "errors": "iid",
    }
    options |= {"noise_var": 1.0} if family == "binomial" else {}
    found, expected = both(monkeypatch, lambda: rpkrr.kernel_ridge(data.x, y, lam=1e-3, **options))
    found, new = pickle.loads(pickle.dumps(found)), (data.x[:50], data[COVARIATES][:50])
    tolerance = {"rel": 1e-8, "abs": 1e-8} if family == "gaussian" else {"rel": 1e-6, "abs": 1e-8}
    assert found.coef_names == expected.coef_names
    for name in ("coef", "coef_stderr", "df", "noise_var"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), **tolerance)
    assert found.predict(*new) == pytest.approx(expected.predict(*new), **tolerance)
    assert found.standard_error(*new) == pytest.approx(expected.standard_error(*new), **tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": rpkrr.Sobolev(), "sketch": "nystrom", "lam": 1e-4},
        {"kernel": rpkrr.Gaussian(), "sketch": "gaussian", "sketch_size": 9, "lam": 1e-3},
        {"null": "linear", "sketch_size": 20},
        {"family": "poisson", "sketch_size": 20},
        {"family": "negative_binomial", "sketch_size": 20},
    ],
)
@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_the_test_is_that_of_dummies(rng, monkeypatch, options, errors):
    data, options = panel(rng), options | {"errors": errors}
    y = np.column_stack([response(rng, data, options.get("family", "gaussian")) for _ in range(2)])
    found, expected = both(
        monkeypatch, lambda: rpkrr.distance_test(data.x, y, covariates=data[COVARIATES], **options)
    )
    close = 1e-8 if "lam" in options else 2e-3
    np.testing.assert_allclose(found.log_pvalues, expected.log_pvalues, rtol=close, atol=close)
    for one, other in zip(found.plot().lines[:2], expected.plot().lines[:2], strict=True):
        np.testing.assert_allclose(one.get_ydata(), other.get_ydata(), rtol=0.01, atol=1e-3)


def test_an_additive_model_and_given(rng, monkeypatch):
    data = panel(rng)
    data["y"] = response(rng, data, "gaussian")

    def calls():
        fit = rpkrr.additive_model(data, "y", columns=["x", "z"], covariates=["firm"])
        test = rpkrr.distance_test(data.x, data.y, given=data.z, covariates=data.firm)
        logs = fit.table["effect_log_pvalue"]
        return np.r_[logs, test.log_pvalue, fit.predict(data), fit.plot("x").lines[0].get_ydata()]

    np.testing.assert_allclose(*both(monkeypatch, calls), rtol=0.02, atol=2e-3)


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "nested", "hac"])
def test_size_and_power_with_two_rows_to_a_level(rng, errors):
    n, firm = 1000, np.arange(1000) // 2
    effect = rng.normal(size=(500, 151))[firm]
    x, y = effect[:, 0] + rng.normal(size=n), 3 * effect[:, :1] + effect + rng.normal(size=(n, 151))
    y[:, 0] += np.sin(x)
    groups = {"cluster": rng.integers(100, size=n), "nested": firm // 5}.get(errors)
    options = {"errors": "cluster" if errors == "nested" else errors, "groups": groups}
    pvalues = rpkrr.distance_test(x, y, covariates=pd.Categorical(firm), **options).pvalue
    if errors == "hac":  # A level's rows are neighbours, so restoring them overstates the variance.
        assert pvalues[0] < 1e-4
        assert np.mean(pvalues[1:] < 0.2) < 0.3 and np.mean(pvalues[1:] < 0.5) > 0.06
    else:
        assert pvalues[0] < 1e-6
        assert np.mean(pvalues[1:] < 0.2) == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize("errors", ["robust", "cluster"])
@pytest.mark.parametrize("n", [3000, 12_000])
def test_sandwich_standard_errors_with_three_rows_to_a_level(rng, errors, n):
    firm, z = np.arange(n) // 3, rng.normal(size=n)
    covariates = pd.DataFrame({"z": z, "firm": pd.Categorical(firm)})
    options = {"errors": errors, "groups": firm // 4 if errors == "cluster" else None}
    fit = rpkrr.kernel_ridge(rng.random(n), rng.normal(size=n), covariates=covariates, **options)
    assert fit.coef_stderr[0] == pytest.approx((2 * n / 3) ** -0.5, rel=0.15)


def test_levels_without_events_warn_and_carry_no_information(rng):
    data = panel(rng, 1500, 300)
    y = rng.poisson(np.exp(data.eta - 1.5))
    live = (pd.Series(y).groupby(data.firm, observed=True).transform("sum") > 0).to_numpy()
    assert not live.all()
    options = {"covariates": data[["z", "firm"]], "family": "poisson", "lam": 1e9, "errors": "iid"}
    with pytest.warns(rpkrr.RPKRRWarning, match="separation"):
        fit = rpkrr.kernel_ridge(data.x, y, **options)
    dummies = pd.get_dummies(data.firm[live].astype(int)).to_numpy(float)
    expected = sm.GLM(y[live], np.c_[data.z[live], dummies], sm.families.Poisson()).fit(scale="X2")
    assert fit.coef[0] == pytest.approx(expected.params[0], rel=1e-5)
    fletcher = np.mean(y[live] / expected.mu)
    assert fit.coef_stderr[0] == pytest.approx(expected.bse[0] / np.sqrt(fletcher), rel=1e-5)
    assert fit.predict(data.x, data[["z", "firm"]])[~live].max() < 1e-20


def test_what_is_constant_within_levels(rng, monkeypatch):
    data = panel(rng)
    y, size = response(rng, data, "gaussian"), rng.normal(size=80)[data.firm.astype(int)]
    for options in {}, {"kernel": rpkrr.Sobolev()}:
        with pytest.raises(ValueError, match="nothing is left to test"):
            rpkrr.distance_test(size, y, covariates=data.firm, **options)
    with pytest.warns(rpkrr.RPKRRWarning, match="coefficient of size is aliased"):
        fit = rpkrr.kernel_ridge(data.x, y, covariates=data[["z", "firm"]].assign(size=size))
    expected = rpkrr.kernel_ridge(data.x, y, covariates=data[["z", "firm"]])
    assert np.delete(fit.coef, 1) == pytest.approx(expected.coef, rel=1e-5, abs=1e-7)
    assert np.delete(fit.coef_stderr, 1) == pytest.approx(expected.coef_stderr, rel=1e-5)


@pytest.mark.parametrize("errors", ["iid", "robust"])
def test_many_levels_large_effects_and_dask(rng, errors):
    data = panel(rng, 30_000, 6000).drop(columns="w")
    data["y"] = data.eta + rng.normal(size=len(data))
    data["huge"] = data.y + 1e7 * rng.normal(size=6000)[data.firm.astype(int)]
    lazy = dd.from_pandas(data, 3)
    plain, *others = (
        rpkrr.distance_test(t.x, t[y], covariates=t[COVARIATES], errors=errors).log_pvalue
        for t, y in [(data, "y"), (data, "huge"), (lazy, "y")]
    )
    assert plain < -20 and others == pytest.approx([plain, plain], rel=1e-2)


@pytest.mark.filterwarnings("ignore:separation")
def test_many_dummies_warn_of_their_bias_and_absorbed_ones_have_none(rng):
    firm, x = np.arange(600) // 4, rng.normal(size=600)
    y = rng.logistic(x + 0.5 * rng.normal(size=150)[firm]) > 0
    data = pd.DataFrame({"x": x, "y": y, "firm": pd.Categorical(firm)})
    with pytest.warns(rpkrr.RPKRRWarning, match="cover too seldom; absorb"):
        assert rpkrr.gam("y ~ x + firm", data, family="binomial").coef[0] > 1.15
    fit = rpkrr.kernel_ridge(rng.random(600), y, covariates=data[["x", "firm"]], family="binomial")
    assert abs(fit.coef[0] - 1) < 2.5 * fit.coef_stderr[0]


def test_small_levels_draw_no_false_warning_and_hide_no_serial_correlation(rng):
    firm = np.repeat(np.arange(600), rng.integers(1, 12, 600))
    x, noise = firm + rng.normal(size=len(firm)), rng.normal(size=len(firm))
    rpkrr.distance_test(x, noise, covariates=pd.Categorical(firm))
    with pytest.warns(rpkrr.RPKRRWarning, match="serial correlation"):
        smooth = np.convolve(noise, np.ones(4), "same")
        rpkrr.distance_test(rng.permutation(x), smooth, covariates=pd.Categorical(firm))
