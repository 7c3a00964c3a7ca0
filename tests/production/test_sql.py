"""`to_sql` gives what `predict` gives, in each engine, or refuses by name."""

import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
AWKWARD = ["it's", 'a"b', "back\\slash", "'); DROP TABLE t; --", "%s ? $1 /*", "ü\n"]


def rows(seed, n, stretch=1.0):
    """With a `stretch` above 1, many lie outside the range of the others."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.uniform(-1, 1, n) * stretch, "b": rng.lognormal(0, stretch, n)})
    data["c"] = 3 * data["a"] + rng.uniform(-1, 1, n) * stretch
    data["k"] = rng.integers(-3, 9, n)
    data["f"] = rng.choice([0.1, 0.2, 0.7], n).astype(np.float32)
    data["flag"] = rng.random(n) < 0.4
    data["g"] = rng.choice(AWKWARD, n)
    data["h"] = rng.integers(7, size=n)
    data["size"] = pd.Categorical(rng.choice(list("SML"), n), list("SML"), ordered=True)
    data["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(np.rint(data["c"] * 1e9), unit="ms")
    data["id"] = 2**60 + rng.integers(1000, size=n)
    data['we`ird "name"'] = rng.random(n)
    eta = np.sin(3 * data["a"]) + np.log(data["b"]) / 4 + data["a"] * data["c"] / 4 + data["h"] / 9
    data["count"] = rng.poisson(np.exp(eta.clip(-4, 4)))
    return data.assign(y=rng.normal(eta), event=1 * (data["count"] > 1))


def run(dialect, expression, data):
    query = f"SELECT {expression} FROM t"
    if dialect == "duckdb":
        with duckdb.connect(config={"threads": 1}) as connection:
            connection.register("t", data)
            return np.array(connection.sql(query).fetchall(), float)[:, 0]
    connection = sqlite3.connect(":memory:")
    data.to_sql("t", connection, index=False)
    found = np.array(connection.execute(query).fetchall(), float)[:, 0]
    connection.close()
    return found


MODELS = [
    ("y ~ s(a) + s(b) + g + flag + k", {}),
    ("count ~ s(a, by=g, k=6) + g + s(c, by=b, k=6) + offset(log(b))", {"family": "poisson"}),
    ("event ~ s(a, k=6) + s(b, k=6) + ti(a, b, k=4)", {"family": "binomial"}),
    ("event ~ s(a, c, k=25) + s(b, k=6, by=flag)", {"family": "binomial", "link": "cloglog"}),
    ("y ~ s(a, k=6) + C(h) + ti(a, h, k=5) + s(c, period=2.5, k=8)", {}),
    ('y ~ s(a, shape="convex", k=8) + s(b, shape="increasing", k=8)', {}),
    ("y ~ s(day, k=8) + s(id, k=6) + I(day >= '2020-03-05 12:00')", {}),
    ("y ~ g * a + I(a + 2000):c + size:flag + C(f)", {}),
    ("y ~ s(a, k=6) + (1 + c | h) + (1 | g:flag)", {}),
    ("y ~ s(a, k=6) + b | g + h:size", {"offset": "c"}),
    ("y ~ I(size > 'S') + I(g == \"it's\") + I(f > 0.1) + I(flag & (a > 0) | ~(k > 2))", {}),
    ("y ~ I(k % 4) + I(k // 3) + I(k / 2) + I(b ** -0.5) + I(a**3) + I(-a**2 * flag)", {}),
    ("y ~ log2(b) + log10(b + 1) + log1p(b * b) + sqrt(b) + expm1(a) + exp(-a) + abs(c)", {}),
    ("y ~ sign(a) + sin(c) + cos(c) + tan(a / 2) + tanh(c) + arcsinh(k) + floor(c) + ceil(a)", {}),
    ("y ~ minimum(a, c) + maximum(a, 0) + clip(b, 1, 2) + where(k > 1, a, c) + power(b, a)", {}),
]


@pytest.mark.parametrize("formula, options", MODELS)
def test_every_kind_of_term(formula, options):
    data, new = rows(0, 800), rows(1, 300, 1.4)
    fit = rpkrr.gam(formula, data, **options)
    for dialect, scale in ("duckdb", "response"), ("sqlite", "response"), ("sqlite", "link"):
        found = run(dialect, fit.to_sql(dialect, scale=scale), new)
        assert_allclose(found, fit.predict(new, scale=scale), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("dialect", ["duckdb", "sqlite"])
def test_other_fits_and_awkward_names(dialect):
    data, new, name = rows(0, 800), rows(1, 300, 1.4), 'we`ird "name"'
    fit = rpkrr.additive_model(
        data, "y", columns=["a", name, "g", "flag"], covariates=["c", "size"], sketch_size=6
    )
    assert_allclose(run(dialect, fit.to_sql(dialect), new), fit.predict(new), atol=1e-9)
    null = rpkrr.Polynomial(2)
    curve = rpkrr.distance_test(data["a"], data["y"], null=null, covariates=data[["c", "g"]]).fit
    expected = curve.predict(new["a"], new[["c", "g"]])
    assert_allclose(run(dialect, curve.to_sql(dialect), new), expected, atol=1e-9)
    with pytest.raises((sqlite3.OperationalError, duckdb.BinderException)):
        run(dialect, fit.to_sql(dialect), new.drop(columns=name))


@pytest.mark.parametrize("dialect", ["duckdb", "sqlite"])
def test_null_stands_for_what_has_no_prediction(dialect):
    data = rows(0, 800)
    data = data[(data["g"] != AWKWARD[0]) | (data["size"] != "S")]
    formula = "event ~ s(a, k=6) + minimum(log(b), 1) + g * size + (1 | h)"
    fit = rpkrr.gam(formula, data, family="binomial", link="cloglog")
    new = data.iloc[:6].astype({"size": str}).reset_index(drop=True)
    new.loc[0, "a"], new.loc[1, "b"], new.loc[2, "g"], new.loc[4, "h"] = np.nan, 0.0, "new", 99
    new.loc[3, ["g", "size"]] = AWKWARD[0], "S"
    found = run(dialect, fit.to_sql(dialect), new)
    assert np.isnan(found).tolist() == [True] * 4 + [False] * 2
    assert_allclose(found, fit.predict(new, unknown="nan"), rtol=1e-9)


def test_refusals():
    data = rows(0, 300).assign(
        raw=lambda table: table["g"].map(str.encode), zero=["a\0", "b"] * 150
    )
    kernels = {"a": rpkrr.Matern(2.5)}
    for message, fit in {
        "the term a: it is a sum of kernels": rpkrr.additive_model(
            data, "y", columns=["c", "a"], kernels=kernels
        ),
        "the term raw: it has labels of the type bytes": rpkrr.gam("y ~ raw", data),
        "the term zero: .* zero byte": rpkrr.gam("y ~ zero", data),
        r"the term I\(k & 3\)": rpkrr.gam("y ~ I(k & 3)", data),
        "the probit link": rpkrr.gam("event ~ a", data, family="binomial", link="probit"),
        "given as an array": rpkrr.additive_model(
            data, "y", columns=["a"], covariates=data["c"].to_numpy()
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            fit.to_sql()
    with pytest.raises(ValueError, match="dialect must be"):
        fit.to_sql("oracle")
