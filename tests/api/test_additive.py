"""additive_model: its fit against a dense one, its table, its predictions and its refusals."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.special
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rpkrr
from rpkrr._fit import irls
from rpkrr._sweep.survey import Survey

N = 1500


def mean(data):
    return np.sin(2 * data["a"]) + 0.5 * data["b"] + 0.6 * (data["site"] == "y")


@pytest.fixture
def data(rng):
    common = rng.normal(size=(N, 1))
    data = pd.DataFrame(0.7 * common + 0.7 * rng.normal(size=(N, 3)), columns=["a", "b", "idle"])
    data["site"] = rng.choice(list("xyz"), N)
    return data.assign(y=mean(data) + rng.normal(size=N))


def by_column(fit):
    return fit.table.set_index("column")


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "hac"])
def test_the_table_tells_curves_lines_and_idle_columns_apart(data, errors):
    groups = np.arange(N) // 15 if errors == "cluster" else None
    fit = rpkrr.additive_model(data, "y", errors=errors, groups=groups)
    table = by_column(fit)
    assert list(table["effect_pvalue"] < 1e-4) == [True, True, False, True]
    assert list(table["linearity_pvalue"] < 1e-3) == [True, False, False, False]
    assert table["df"]["a"] > 5 and table["df"]["site"] == pytest.approx(2)
    assert table["df"].sum() + 1 == pytest.approx(fit.df)
    assert list(table.columns) == [*rpkrr.screen(data, "y").columns[1:-1], "df", "note"]
    lower, upper = fit.interval(data)
    assert np.mean((lower < mean(data)) & (mean(data) < upper)) > 0.8
    assert np.sqrt(np.mean((fit.predict(data) - mean(data)) ** 2)) < 0.16


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_factors_and_covariates_alone_give_the_linear_model(rng, data, family):
    data["exposure"] = rng.normal(size=N)
    data["y"] = rng.poisson(np.exp(0.3 * mean(data) + data["exposure"]))
    options = {"columns": ["site"], "covariates": ["b"], "offset": "exposure", "family": family}
    fit = rpkrr.additive_model(data, "y", errors="iid", **options)
    law = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    model = smf.glm("y ~ site + b", data, family=law, offset=data["exposure"])
    expected = model.fit(scale="X2", tol=1e-12)
    if family == "poisson":  # Fletcher's dispersion.
        expected = model.fit(scale=expected.scale / np.mean(data["y"] / expected.mu), tol=1e-12)
    assert fit.coef == pytest.approx([expected.params["b"]], rel=1e-6)
    assert fit.coef_stderr == pytest.approx([expected.bse["b"]], rel=1e-6)
    assert fit.predict(data) == pytest.approx(expected.fittedvalues.to_numpy(), rel=1e-6)
    link = fit.predict(data, scale="link") - fit.predict(data, scale="link", offset=0)
    assert link == pytest.approx(data["exposure"].to_numpy())
    with pytest.raises(ValueError, match=r"data lacks the column 'exposure'.*offset=0"):
        fit.predict(data.drop(columns="exposure"))


@pytest.mark.parametrize("n", [N, 20_000])
def test_binomial(rng, n):
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "idle"])
    chance = scipy.special.expit(1.5 * np.sin(2 * data["a"]) + data["b"])
    fit = rpkrr.additive_model(data.assign(y=rng.random(n) < chance), "y", family="binomial")
    assert list(fit.table["effect_pvalue"] < 1e-3) == [True, True, False]
    assert list(fit.table["linearity_pvalue"] < 1e-3) == [True, False, False]
    assert np.mean((fit.predict(data) - chance) ** 2) < 8 / n


def test_interactions(data):
    data["y"] += 0.5 * data["a"] * data["b"] + np.cos(2 * data["idle"]) * (data["site"] == "x")
    pairs = [("a", "b"), ("idle", "site"), ("a", "site")]
    fit = rpkrr.additive_model(data, "y", interactions=pairs)
    found = by_column(fit)["effect_pvalue"][["a:b", "idle:site", "a:site"]]
    assert list(found < 1e-4) == [True, True, False]
    assert fit.noise_var == pytest.approx(1, abs=0.12)
    figure = fit.plot()
    figure.canvas.draw()
    assert sum(bool(ax.get_title()) for ax in figure.axes) == 7


def test_a_named_kernel(rng, data):
    data["hour"] = rng.uniform(0, 24, N)
    data["y"] += np.cos(data["hour"] * np.pi / 12)
    kernels = {"hour": rpkrr.PeriodicSobolev(domain=(0, 24))}
    fit = rpkrr.additive_model(data, "y", kernels=kernels)
    assert by_column(fit)["linearity_pvalue"]["hour"] < 1e-20
    assert fit.predict(data.assign(hour=0.0)) == pytest.approx(fit.predict(data.assign(hour=24.0)))
    (line, *_) = fit.plot("hour").lines
    assert line.get_ydata() == pytest.approx(np.cos(line.get_xdata() * np.pi / 12), abs=0.25)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_size_for_an_idle_and_a_linear_term(rng):
    found = []
    for _ in range(60):
        x = 0.7 * rng.normal(size=(300, 1)) + 0.7 * rng.normal(size=(300, 3))
        y = np.sin(2 * x[:, 0]) + x[:, 1] + rng.normal(size=300)
        table = rpkrr.additive_model(pd.DataFrame(np.c_[x, y]), 3).table
        found += [table["linearity_pvalue"][1], table["effect_pvalue"][2]]
    # Three standard errors of 120 p-values.
    assert np.mean(np.array(found) < 0.2) == pytest.approx(0.2, abs=0.11)


@pytest.mark.parametrize("library", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_a_start_from_more_rows_than_the_pilot_leaves_the_fit_alone(rng, monkeypatch, library):
    x = rng.random((210_000, 3))
    y = rng.random(len(x)) < scipy.special.expit(np.sin(5 * x[:, 0]) + x[:, 1] - 1)
    data, starts, sample = pd.DataFrame(np.c_[x, y], columns=list("abcy")), [], Survey.subsample
    monkeypatch.setattr(Survey, "subsample", lambda *a: starts.append(sample(*a)) or starts[-1])
    fit = rpkrr.additive_model(library(data), "y", family="binomial")
    monkeypatch.setattr(irls, "_ROWS_PER_COEFFICIENT", 0)
    monkeypatch.setattr(irls, "ESTIMATED", 1e-6)
    expected = rpkrr.additive_model(data, "y", family="binomial")
    assert [one.n for one in starts] == [12_700, 8192]
    # A twentieth of a prediction's standard error.
    assert fit.predict(data[:500]) == pytest.approx(expected.predict(data[:500]), abs=2e-4)
    logs = fit.table["effect_log_pvalue"].to_numpy()
    assert logs == pytest.approx(expected.table["effect_log_pvalue"].to_numpy(), rel=0.01)


def test_every_library_gives_the_same_fit_and_it_pickles(data):
    expected = rpkrr.additive_model(data, "y")
    for other in pl.from_pandas(data), dd.from_pandas(data, 4):
        fit = rpkrr.additive_model(other, "y")
        logs = np.array(fit.table["effect_log_pvalue"])
        assert logs == pytest.approx(expected.table["effect_log_pvalue"].to_numpy(), rel=1e-4)
        assert fit.predict(other) == pytest.approx(expected.predict(data), abs=1e-6)
    stored = pickle.dumps(expected)
    assert b"pandas." not in stored
    assert pickle.loads(stored).table.equals(expected.table)
    assert repr(pickle.loads(stored)) == repr(expected) and "idle" in expected._repr_html_()


def test_columns_with_nothing_to_test_get_notes(data):
    fit = rpkrr.additive_model(data.assign(one=1.0, flag=data["b"] > 0), "y")
    notes = by_column(fit)["note"]
    assert (
        "constant" in notes["one"] and "few values" in notes["flag"] and "factor" in notes["site"]
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"columns": ["a", "y"]}, "columns must not hold the response"),
        ({"interactions": ("a", "b")}, "interactions must be pairs"),
        ({"interactions": [("a", "a")]}, "interactions must pair different"),
        ({"columns": ["a"], "interactions": [("a", "b")]}, "interactions names 'b'"),
        ({"kernels": {"site": rpkrr.Gaussian()}}, "kernels names 'site', which is categorical"),
        ({"kernels": [rpkrr.Gaussian()]}, "kernels must map"),
        ({"family": "binomial"}, "response.* must be between 0 and 1"),
        ({"adjust": "none"}, "adjust must be"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.additive_model(data, "y", **options)


def test_an_identifier_and_a_constant_response_are_refused(data):
    with pytest.raises(ValueError, match="'id' is nearly an identifier"):
        rpkrr.additive_model(data.assign(id=[f"row {i}" for i in range(N)]), "y")
    with pytest.raises(ValueError, match=r"response.* is constant"):
        rpkrr.additive_model(data.assign(y=2.0), "y")


def test_a_skewed_column_keeps_an_exact_line_and_follows_its_logarithm(rng):
    z = rng.normal(size=(N, 2))
    data = pd.DataFrame(np.exp(2 * z), columns=["line", "log"])
    truth = 100 * data["line"] + np.sin(2 * z[:, 1])
    fit = rpkrr.additive_model(data.assign(y=truth + rng.normal(size=N)), "y")
    assert list(fit.table["linearity_pvalue"] < 1e-3) == [False, True]
    assert np.mean((fit.predict(data) - truth) ** 2) < 0.02


def test_separation(rng):
    data = pd.DataFrame({"a": rng.normal(size=400), "b": rng.normal(size=400)})
    with pytest.raises(ValueError, match="separation"):
        rpkrr.additive_model(data.assign(y=data["a"] > 0), "y", family="binomial")
    with pytest.warns(rpkrr.RPKRRWarning, match="separation"):
        rpkrr.kernel_ridge(data["a"], data["a"] > 1, family="binomial")
