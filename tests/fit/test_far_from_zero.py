"""Linear terms whose columns lie far from zero, against least squares in 80 digits."""

import decimal
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
DECIMALS = np.frompyfunc(decimal.Decimal, 1, 1)


def table(rng, n=120):
    data = pd.DataFrame({"lat": 48.2 + 0.01 * rng.random(n), "lon": 16.4 + 0.01 * rng.random(n)})
    data["year"] = rng.integers(2012, 2023, n).astype(float)
    data["since"] = data.year - 2017
    data["date"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(500, size=n), "D")
    data["start"] = 1.7e9 + 3e7 * rng.random(n)
    data["end"] = data.start + 600 * rng.random(n)
    data["a"] = rng.choice(["p", "q", "r"], n)
    data["b"] = rng.choice(["u", "v"], n)
    data["x"] = rng.random(n)
    data["y"] = rng.normal(data.since * (data.b == "v") / 5)
    return data


def column_of(data, coefficient):
    """The column that R gives a coefficient of this name."""
    column = DECIMALS(np.ones(len(data)))
    for name in coefficient.split(":"):
        if name == "Intercept":
            continue
        if "=" in name:
            factor, level = name.split("=")
            values = data[factor] == level
        elif name == "date":
            values = (data.date - data.date.min()).dt.total_seconds()
        else:
            values = data.eval(name.removeprefix("I"), engine="python")
        column = column * DECIMALS(values.to_numpy(float))
    return column


def inverse(matrix):
    """By Gauss and Jordan's elimination."""
    size = len(matrix)
    both = np.hstack([matrix, DECIMALS(np.eye(size))])
    for i in range(size):
        pivot = both[i] / both[i, i]
        both = both - np.outer(both[:, i], pivot)
        both[i] = pivot
    return both[:, size:]


@pytest.mark.parametrize(
    "terms",
    [
        "lat * lon * year",
        "a * b * year",
        "a * lat * lon",
        "b * (year + I(year**2) + I(year**3))",
        "I(year**3) + I(year**2) + year",
        "a + a:year",
        "lat + lat:lon",
        "b * date * lat",
        "start + end",
    ],
)
def test_coefficients_and_rows_are_those_of_the_raw_columns(rng, terms):
    data = table(rng)
    fit = pickle.loads(pickle.dumps(rpkrr.gam(f"y ~ {terms}", data, errors="iid")))
    found = fit.coefficients()
    owners = found.term.map(lambda name: re.sub(r"=\w", "", name))
    with decimal.localcontext(prec=80):
        x = np.column_stack([column_of(data, name) for name in found.term])
        y = DECIMALS(data.y.to_numpy())
        unscaled = inverse(x.T @ x)
        coef = unscaled @ (x.T @ y)
        fitted = x @ coef
        dof = len(y) - len(coef)
        covariance = unscaled * ((y - fitted) @ (y - fitted) / dof)
        logs = []
        for name in fit.table.column:
            own = np.flatnonzero(owners == name)
            wald = coef[own] @ inverse(covariance[np.ix_(own, own)]) @ coef[own]
            logs.append(scipy.stats.f.logsf(float(wald) / len(own), len(own), dof))
    assert_allclose(found.estimate, coef.astype(float), 1e-6)
    assert_allclose(found.std_error**2, covariance.diagonal().astype(float), 1e-6)
    assert_allclose(fit.predict(data), fitted.astype(float), atol=1e-7)
    assert_allclose(fit.table.effect_log_pvalue, logs, 1e-5)


@pytest.mark.parametrize("copy", ["I(2 * year + 1)", "I((year - 2000)**2)", "decades"])
def test_only_a_collinear_term_is_left_out(rng, copy):
    data = table(rng)
    data["decades"] = (data.year / 10).round(9) + 1e-10 * rng.normal(size=len(data))
    fit = rpkrr.gam(f"y ~ x + year + I(year**2) + {copy}", data)
    assert np.isnan(fit.coef).tolist() == [False, False, False, True]
    assert fit.table.effect_pvalue.isna().tolist()[::3] == [False, True]
    assert fit.deviance == pytest.approx(smf.ols("y ~ x + since + I(since**2)", data).fit().ssr)


@pytest.mark.parametrize(
    "formula, options, n",
    [
        ("y ~ s(x) + re(a) + b * {0}", {"errors": "iid"}, 120),
        ("y ~ a:{0} | a", {}, 120),
        ("I(y > 0) ~ b * {0}", {"family": "binomial"}, 120),
        ("y ~ b * {0} + I({0}**2) + I({0}**3)", {}, 9000),
    ],
)
def test_the_last_term_does_not_depend_on_the_origin(rng, formula, options, n):
    data = table(rng, n)
    far = rpkrr.gam(formula.format("year"), data, **options)
    near = rpkrr.gam(formula.format("since"), data, **options)
    assert_allclose(far.predict(data), near.predict(data), atol=1e-6)
    assert_allclose(*(fit.table.effect_log_pvalue.iloc[-1] for fit in (far, near)), 1e-4)


def test_a_coefficient_of_the_year_that_varies(rng):
    data = table(rng, 400)
    data["y"] = rng.normal(np.sin(5 * data.x) + data.since * np.cos(4 * data.x) / 4)
    data["date"] = pd.Timestamp("2020") + pd.to_timedelta(data.since, "D")
    near = rpkrr.gam("y ~ s(x) + s(x, by=since)", data)
    assert near.table.effect_pvalue[1] < 1e-10
    for by in "year", "date":
        far = rpkrr.gam(f"y ~ s(x) + s(x, by={by})", data)
        assert_allclose(far.predict(data), near.predict(data), atol=0.02)
        assert_allclose(far.table.effect_log_pvalue[1], near.table.effect_log_pvalue[1], 0.02)
    trend = rpkrr.gam("y ~ s(x, by=year)", data.assign(y=rng.normal(data.since / 8)))
    assert trend.table.effect_pvalue[0] < 1e-6


@pytest.mark.parametrize("terms", ["a:b", "a:b + a:b:year"])
def test_the_intercept_and_a_cell_give_that_cells_line(rng, terms):
    data = table(rng)
    found = rpkrr.gam(f"y ~ {terms}", data).coefficients().set_index("term").estimate
    assert found.index[found.isna()].tolist() == ["a=r:b=v"]
    for (a, b), cell in data.groupby(["a", "b"]):
        at_zero = np.polyfit(cell.year, cell.y, int("year" in terms))[-1]
        assert found["Intercept"] + found.fillna(0)[f"a={a}:b={b}"] == pytest.approx(at_zero)
