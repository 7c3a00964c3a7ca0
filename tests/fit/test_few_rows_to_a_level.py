"""What absorbed levels leave uncertain, and the bias that they give to a family's fit."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore:separation", "ignore:Dropped")


def panel(rng, rows, levels, mean=scipy.special.expit, slope=1.0):
    g = np.arange(levels).repeat(rows)
    effects = rng.normal(size=levels)[g]
    data = pd.DataFrame({"g": g, "t": np.arange(len(g)) % rows, "z": rng.normal(size=len(g))})
    data["x"] = rng.normal(effects / 2)
    return data.assign(y=rng.binomial(1, mean(0.7 * effects + slope * data.x - 0.5)))


@pytest.mark.parametrize("rows", [2, 3, 7])
def test_a_logit_is_the_conditional_one(rng, rows):
    data = panel(rng, rows, 200)
    fit = rpkrr.gam("y ~ x + z | g", data, family="binomial", errors="iid")
    peer = ConditionalLogit(data.y, data[["x", "z"]], groups=data.g).fit(method="newton", disp=0)
    assert_allclose(fit.coef, peer.params, atol=5e-4)
    assert_allclose(fit.coef_stderr, peer.bse, rtol=0.03)
    assert fit.table.effect_pvalue[1] == pytest.approx(peer.pvalues.iloc[1], abs=0.03)
    assert_allclose(
        data.assign(p=fit.predict(data)).groupby("g").p.mean(),
        data.groupby("g").y.mean(),
        atol=1e-3,
    )


def test_it_is_the_same_for_counted_rows_and_for_dask(rng):
    data = panel(rng, 6, 200).assign(x=lambda rows: rows.x.round())
    counted = data.groupby(["g", "x", "y"], as_index=False).size()
    options = {"family": "binomial", "errors": "iid"}
    expected = rpkrr.gam("y ~ x | g", data, **options).coef
    assert_allclose(rpkrr.gam("y ~ x | g", counted, weights="size", **options).coef, expected, 1e-3)
    assert_allclose(rpkrr.gam("y ~ x | g", dd.from_pandas(data, 3), **options).coef, expected, 1e-3)


@pytest.mark.parametrize(
    "link, rows, formula",
    [("logit", 2, "y ~ x | g + t"), ("logit", 15, "y ~ x | g"), ("probit", 18, "y ~ x | g + t")],
)
def test_no_bias_is_left_to_speak_of(rng, link, rows, formula):
    mean = scipy.special.expit if link == "logit" else scipy.special.ndtr
    data = panel(rng, rows, 30_000 // rows, mean, 0.6)
    fit = rpkrr.gam(formula, data, family="binomial", link=link)
    assert abs(fit.coef[0] - 0.6) < 3 * fit.coef_stderr[0] < 0.08


def test_what_the_first_order_leaves_has_a_warning(rng):
    data = panel(rng, 2, 3000, scipy.special.ndtr)
    with pytest.warns(rpkrr.RPKRRWarning, match="corrected to the first order"):
        rpkrr.gam("y ~ x | g", data, family="binomial", link="probit")


@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_gamma_pairs_have_their_conditional_errors(rng, errors):
    g, x = np.arange(3000).repeat(2), rng.normal(size=6000)
    data = pd.DataFrame(
        {"g": g, "x": x, "y": rng.exponential(np.exp(rng.normal(size=3000)[g] + x))}
    )
    fit = rpkrr.gam("y ~ x | g", data, family="gamma", errors=errors)
    # The log of a pair's ratio is logistic, whose information on its centre is 1/3.
    exact = np.sqrt(3 / np.sum((x[::2] - x[1::2]) ** 2))
    assert fit.coef_stderr[0] == pytest.approx(exact, 0.06)
    assert fit.noise_var == pytest.approx(1, 0.08)


@pytest.fixture(params=["factored", "iterated"])
def route(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr("rpkrr._solve.crossed._MOST_INVERTED", 0)
        monkeypatch.setattr("rpkrr._solve.crossed._USUAL_STEPS", 0)


@pytest.mark.parametrize("more", ["", " + year"])
def test_predictions_have_the_errors_of_dummies(rng, more, route):
    worker = np.arange(100).repeat(4)
    data = pd.DataFrame({"worker": worker, "firm": worker // 5 + np.tile([0, 0, 1, 1], 100)})
    data = data.assign(year=rng.integers(3, size=400), x=rng.random(400), y=rng.normal(size=400))
    new = data[::20].assign(firm=rng.integers(21, size=20))
    fit = pickle.loads(pickle.dumps(rpkrr.gam(f"y ~ x | worker + firm{more}", data, errors="iid")))
    peer = smf.ols("y ~ x + C(worker) + C(firm)" + " + C(year)" * bool(more), data).fit()
    assert_allclose(fit.standard_error(new), peer.get_prediction(new).se_mean, rtol=1e-4)
    moved = fit.contrast(data[:1].assign(firm=9), data[:1])
    assert moved.std_error[0] == pytest.approx(peer.bse["C(firm)[T.9]"], 1e-4)


@pytest.mark.parametrize("more", ["", " + year"])
def test_levels_that_no_rows_connect_give_nan(rng, more, route):
    worker = rng.integers(40, size=800)
    data = pd.DataFrame({"worker": worker, "firm": rng.integers(5, size=800) + 5 * (worker >= 20)})
    data = data.assign(year=rng.integers(3, size=800), x=rng.random(800), y=rng.normal(size=800))
    fit = rpkrr.gam(f"y ~ x | worker + firm{more}", data)
    assert np.isfinite(fit.interval(data)).all()
    new = pd.DataFrame({"worker": [0, 0, 30], "firm": [7, 2, 2], "year": 0, "x": 0.0})
    for method in fit.predict, fit.standard_error:
        with pytest.warns(rpkrr.RPKRRWarning, match="no chain of fitted rows"):
            assert np.isnan(method(new)).tolist() == [True, False, True]


def test_three_factors_have_their_true_rank(rng):
    data = pd.DataFrame(np.indices((6, 6, 4)).reshape(3, -1).T, columns=list("abt"))
    data = data.assign(x=rng.normal(size=144), y=rng.normal(size=144))
    assert rpkrr.gam("y ~ x | a:t + b:t + a:b", data).df == pytest.approx(1 + 144 - 5 * 5 * 3)


@pytest.mark.parametrize("errors", ["auto", "cluster", "hac"])
def test_a_levels_error_follows_the_error_model(rng, errors):
    n = 24_000
    run, g = np.arange(n) // 40, np.arange(n) % 4
    scale, shared = np.array([3, 1, 1, 1])[g], errors != "auto"
    data = pd.DataFrame({"g": g, "x": rng.normal(size=n), "run": run})
    data["y"] = scale * (rng.normal(size=n) + shared * rng.normal(size=600)[run])
    options = {"groups": "run"} if errors == "cluster" else {}
    fit = rpkrr.gam("y ~ x | g", data, errors=errors, **options)
    exact = np.array([3, 1]) * np.sqrt(4 / n + shared / 600)
    # The sums of 32 batches give a standard error to an eighth, and it is shrunk toward the others.
    assert_allclose(fit.standard_error(data[:2].assign(x=0)), exact, rtol=0.4 if shared else 0.05)


@pytest.mark.parametrize("errors", ["auto", "robust"])
@pytest.mark.filterwarnings("ignore:weights are whole")
def test_the_weights_of_whole_levels_are_no_trials(rng, errors):
    data, copies = panel(rng, 2, 300), rng.integers(1, 6, 300)
    options = {"family": "binomial", "errors": errors}
    repeated = pd.concat([data[copies[data.g] > k].eval(f"g = g + {300 * k}") for k in range(5)])
    expected = rpkrr.gam("y ~ x | g", repeated, family="binomial", errors="iid").coef
    for unit in 1, 0.3:
        fit = rpkrr.gam("y ~ x | g", data.assign(w=unit * copies[data.g]), weights="w", **options)
        assert_allclose(fit.coef, expected, 2e-3)
