"""Formulas: their terms against other routes and peers, their containers, and their mistakes."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: rng.logistic(eta) > 0,
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(rng.gamma(4, np.exp(eta) / 4)),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    "tweedie": lambda rng, eta: rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
}


@pytest.fixture
def data(rng):
    n = 1500
    data = pd.DataFrame({"a": rng.random(n), "b": rng.random(n), "net pay": rng.lognormal(size=n)})
    data = data.assign(hour=rng.integers(24, size=n), arm=rng.choice(["drug", "placebo"], n))
    data = data.assign(
        code=rng.integers(3, size=n), site=rng.integers(75, size=n), day=rng.integers(30, size=n)
    )
    data["of_site"] = rng.normal(0, 0.6, 75)[data.site]
    return data.assign(y=rng.normal(np.sin(5 * data.a) + data.of_site))


def test_a_formula_gives_the_numbers_of_additive_model(data):
    found = rpkrr.gam(
        "y ~ s(a) + s(hour, period=24) + arm + ti(a, hour) + b + offset(of_site) | site", data
    )
    expected = rpkrr.additive_model(
        data.astype({"site": "category"}),
        "y",
        columns=["a", "hour", "arm"],
        covariates=["b", "site"],
        offset="of_site",
        interactions=[("a", "hour")],
        kernels={"hour": rpkrr.PeriodicSobolev(domain=(0, 24))},
    )
    names = ["effect_log_pvalue", "linearity_log_pvalue", "df", "effect_distance_upper"]
    assert_allclose(found.table[names][:4], expected.table[names], 1e-4)
    assert_allclose(found.interval(data), expected.interval(data), atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "a * b + C(code)",
        "arm * C(code) * a",
        "a + arm:b",
        "np.log(b) + I(a**2) + I(arm == 'drug'):b",
        "code:a + C(code)",
    ],
)
def test_linear_terms_are_those_of_statsmodels(data, terms):
    formula = f"np.exp(y / 3) ~ {terms}"
    fit = rpkrr.gam(formula, data, errors="iid")
    peer = smf.ols(formula.replace("I(arm == 'drug')", "I(1 * (arm == 'drug'))"), data).fit()
    found = fit.coefficients().sort_values("estimate")
    assert_allclose(found.estimate, np.sort(peer.params), atol=1e-9)
    assert_allclose(found.std_error, peer.bse[peer.params.sort_values().index])
    assert_allclose(fit.residuals(data[:9]), peer.resid[:9], atol=1e-9)


def test_the_row_of_a_linear_term_is_its_f_test(data):
    fit = rpkrr.gam("y ~ a + b", data, errors="iid")
    peer = smf.ols("y ~ a + b", data).fit()
    assert_allclose(fit.table.effect_log_pvalue, np.log(peer.pvalues[1:]), 1e-5)


def test_effects_are_of_the_columns_beneath_the_transforms(data):
    fit = rpkrr.gam("y ~ log(`net pay`) + a + I(a**2)", data)
    pay, line, square = fit.coef
    assert fit.effect("net pay", 4, reference=2).estimate[0] == pytest.approx(pay * np.log(2))
    assert fit.slope("a", 0.3).estimate[0] == pytest.approx(line + 0.6 * square)
    assert fit.check(data).column.tolist() == ["log(net pay):a"] and len(fit.plot().axes) == 2


def test_curves_by_group_varying_coefficients_cycles_and_surfaces(rng, data):
    wave = np.cos(2 * np.pi * data.hour / 24)
    means = {
        "s(a, by=arm)": np.where(data.arm == "drug", np.sin(5 * data.a), 1 + data.a),
        "C(code) + s(a, by=C(code))": data.code * np.sin(5 * data.a),
        "s(a, by=b)": data.b * (2 + np.sin(5 * data.a)),
        "s(hour, period=24, by=arm)": wave * (data.arm == "drug"),
        "s(a, b)": np.sin(5 * data.a * data.b) + data.a,
    }
    for terms, mean in means.items():
        fit = rpkrr.gam(f"y ~ {terms}", data.assign(y=rng.normal(mean, 0.3)))
        assert np.std(fit.predict(data) - mean) < 0.06 and fit.table.effect_pvalue.iloc[-1] < 1e-50
        assert np.isfinite(fit.standard_error(data)).all() and fit.plot().axes
    cycle = rpkrr.gam("y ~ s(hour, period=24)", data.assign(y=rng.normal(wave + data.hour / 24)))
    ends = cycle.slope("hour", [1e-3, 24 - 1e-3]).estimate
    assert ends[0] == pytest.approx(ends[1], abs=1e-2)
    assert cycle.effect("hour", 27, reference=3).estimate[0] == pytest.approx(0, abs=1e-12)
    assert rpkrr.gam("y ~ s(a, k=4)", data.assign(y=rng.normal(np.sin(40 * data.a), 0.1))).df <= 5


def test_a_random_intercept_is_the_linear_mixed_model(data):
    fit = rpkrr.gam("y ~ a + re(site)", data, errors="iid")
    peer = smf.mixedlm("y ~ a", data, groups="site").fit(method="powell", ftol=1e-12)
    assert fit.random_sd["site"] == pytest.approx(peer.cov_re.iloc[0, 0] ** 0.5, 2e-3)
    assert fit.noise_var == pytest.approx(peer.scale, 1e-3)
    assert_allclose(
        fit.coefficients()[["estimate", "std_error"]].T, [peer.fe_params, peer.bse_fe], 2e-3
    )
    assert_allclose(fit.predict(data), peer.fittedvalues, atol=2e-3)
    assert_allclose(
        fit.effect("site").estimate,
        [one.iloc[0] for one in peer.random_effects.values()],
        atol=2e-3,
    )
    new = data[:2].assign(site=-1)
    assert_allclose(fit.predict(new), peer.predict(new), atol=1e-3)
    assert (fit.standard_error(new) > fit.random_sd["site"]).all()
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(data) ** 2))
    ratio, _, count = (
        smf.ols("y ~ a + C(site)", data).fit().compare_f_test(smf.ols("y ~ a", data).fit())
    )
    assert fit.table.effect_log_pvalue[1] == pytest.approx(
        scipy.stats.f.logsf(ratio, count, 1424), 1e-4
    )


def test_crossed_random_intercepts_against_dense_reml(rng, data):
    data = data[:500].assign(y=data.y[:500] + rng.normal(0, 0.5, 30)[data.day[:500]])
    fit, x = rpkrr.gam("y ~ re(day) + a + re(site)", data), np.c_[np.ones(500), data.a]
    same = [np.equal.outer(*[data[name].values] * 2) for name in fit.random_sd]

    def criterion(variances):
        v = variances[0] * same[0] + variances[1] * same[1] + variances[2] * np.eye(500)
        solved = np.linalg.solve(v, x)
        r = data.y.values - x @ np.linalg.solve(x.T @ solved, solved.T @ data.y.values)
        return (
            np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ solved)[1] + r @ np.linalg.solve(v, r)
        )

    best = np.array([*np.square(list(fit.random_sd.values())), fit.noise_var])
    assert all(
        criterion(best) < criterion(best * (1 + step))
        for step in np.kron(np.eye(3), [[0.03], [-0.03]])
    )
    assert (fit.table.effect_pvalue < 1e-4).all() and np.isfinite(
        fit.predict(data.assign(day=99))
    ).all()
    assert rpkrr.gam("y ~ re(site)", data).random_sd["site"] == pytest.approx(0.6, abs=0.2)


@pytest.mark.parametrize("family", DRAWS)
@pytest.mark.parametrize(
    "piece, errors",
    [
        ("+ re(site)", "iid"),
        ("+ re(site)", "cluster"),
        ("| site + day", "robust"),
        ("| site + day:arm", "hac"),
    ],
)
def test_each_family_beside_random_and_absorbed_levels(rng, data, family, piece, errors):
    data["y"] = DRAWS[family](rng, np.sin(5 * data.a) + data.of_site + 0.5 * data.b)
    groups = ["site", "day"] if errors == "cluster" else None
    fit = rpkrr.gam(
        f"y ~ s(a, k=10) + b + hour {piece}", data, family=family, errors=errors, groups=groups
    )
    assert fit.table.linearity_pvalue[0] < 1e-3 and fit.table.effect_pvalue[2] > 1e-3
    assert abs(fit.coef[0] - 0.5) < 3.5 * fit.coef_stderr[0] < 1
    assert fit.random_sd.get("site", 0.6) == pytest.approx(0.6, abs=0.2)
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(data, "deviance") ** 2), 1e-4)


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda d: dd.from_pandas(d, 3)])
@pytest.mark.parametrize("piece", ["+ re(site) + re(day)", "| site + day:arm"])
def test_containers_and_pickles(data, convert, piece):
    formula = (
        f"y ~ s(a, by=arm, k=8) + log(`net pay`) + C(code) + offset(b / 2) + offset(a) {piece}"
    )
    expected, fit = (
        rpkrr.gam(formula, data),
        pickle.loads(pickle.dumps(rpkrr.gam(formula, convert(data)))),
    )
    assert_allclose(fit.table["effect_log_pvalue"], expected.table["effect_log_pvalue"], 1e-3)
    assert_allclose(fit.interval(convert(data)), expected.interval(data), atol=1e-4)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ s(a) + s(huor)", r"is it 'hour'\?\n    y ~ s\(a\) \+ s\(huor\)\n {17}\^{4}"),
        ("y ~ s(a + b", "Expected"),
        ("y ~ a b", r"Missing operator.*\n.*\n.*\^"),
        ("y ~ s(a, bs='cr')", "does not take bs"),
        ("y ~ s(a, k=2.5)", "k must be"),
        ("y ~ s(a):b", "by itself"),
        ("y ~ s(arm)", "needs numbers"),
        ("y ~ I(a^2)", r"a power is \*\*"),
        ("y ~ poly(a, 2)", "poly is not a function"),
        ("y ~ I(__import__('os').getpid() + a)", "is not a function"),
        ("y ~ log(arm)", "arithmetic on text"),
        ("y ~ log(hour)", r"where log\(hour\) is not defined"),
        ("y ~ 0 + a", "intercept"),
        ("a + b", "one response"),
        ("y ~ 1 | site", "a term to fit"),
        ("y ~ a + y", "among the terms"),
        ("y ~ a | log(b)", "must be a column"),
    ],
)
def test_mistakes_are_pointed_at(data, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rpkrr.gam(formula, data)


def test_text_in_the_data_is_never_run(data):
    data = data.assign(**{"1 / 0": np.where(data.a < 0.5, "1 / 0", "exit()")})
    assert rpkrr.gam("y ~ `1 / 0`", data).coef_names == ("1 / 0=exit()",)


def test_what_cannot_go_together_is_refused(data):
    with pytest.raises(ValueError, match="can go with one random factor"):
        rpkrr.gam("y ~ a + re(site) + re(day)", data, errors="hac")
    with pytest.raises(ValueError, match="power applies only"):
        rpkrr.gam("y ~ a", data, power=1.5)
    with pytest.raises(ValueError, match='link, for "gaussian",'):
        rpkrr.gam("y ~ a", data, link="probit")


@pytest.mark.parametrize("others, errors", [("", "auto"), ("", "iid"), ("+ re(row)", "iid")])
def test_a_large_variance_and_the_intercept_in_a_balanced_design(rng, others, errors):
    """There REML is the analysis of variance."""
    data = pd.DataFrame(np.indices((30, 10)).reshape(2, -1).T, columns=["row", "column"])
    data["y"] = rng.normal(rng.normal(size=30)[data.row] + 30 * rng.normal(size=10)[data.column])
    fit = rpkrr.gam(f"y ~ re(column) {others}", data, errors=errors)
    means = data.groupby("column").y.mean()
    assert fit.random_sd["column"] == pytest.approx(means.std(), 0.005)
    assert fit.coefficients().std_error[0] == pytest.approx(means.sem(), 0.005)


@pytest.mark.parametrize("terms", ["a + arm + re(arm)", "a + re(each)", "a + re(site) | site"])
def test_a_variance_that_the_data_cannot_give_is_refused(data, terms):
    with pytest.raises(ValueError, match=r"variance of re\(\w+\) cannot be estimated"):
        rpkrr.gam(f"y ~ {terms}", data.assign(each=range(len(data))))


def test_flags_dates_and_gaps(data):
    data = data.assign(flag=data.b > 0.5, date=pd.date_range("2020", periods=len(data)))
    for table in data, pl.from_pandas(data), dd.from_pandas(data, 2):
        fit = rpkrr.gam("y ~ flag + s(a, by=flag)", table)
        assert fit.coef_names == ("flag=True",) and fit.predict(data[~data.flag]).std() > 0.5
    with pytest.raises(ValueError, match="is in seconds"):
        rpkrr.gam("y ~ s(date, period=365)", data)
    data.loc[3, "a"] = np.nan
    fit = rpkrr.gam("y ~ a + date", data, nan_policy="omit")
    assert np.flatnonzero(np.isnan(fit.residuals(data, "quantile"))).tolist() == [3]
    moved = data.assign(a=data.a + 1)
    assert fit.contrast(moved, data, average=True).estimate[0] == pytest.approx(fit.coef[0])
    assert fit.contrast(moved, data).estimate.isna().sum() == 1
    assert fit.effect("date", "2021-01-01", reference="2021-01-01").estimate[0] == 0


def test_a_trend_and_a_cycle_in_one_column(rng):
    day = np.arange(2000.0)
    data = pd.DataFrame(
        {"day": day, "y": rng.normal(np.sin(day * 2 * np.pi / 7) + (day / 1000) ** 2)}
    )
    fit = rpkrr.gam("y ~ s(day) + s(day, period=7)", data)
    assert (fit.table.linearity_pvalue < 1e-10).all() and fit.noise_var == pytest.approx(1, abs=0.1)


def test_correlated_curves_are_tested_beside_their_interaction(rng):
    a = rng.normal(size=1500)
    data = pd.DataFrame({"a": a, "b": 0.9 * a + 0.19**0.5 * rng.normal(size=1500)})
    data["y"] = rng.normal(np.sin(a) + data.b / 2, 0.3)
    assert (rpkrr.gam("y ~ s(a) + s(b) + ti(a, b)", data).table.effect_pvalue[:2] < 1e-10).all()
