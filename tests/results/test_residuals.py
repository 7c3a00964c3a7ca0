"""Residuals where a mean is at the edge of its range, and the draws behind quantile residuals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import rpkrr

KINDS = "response", "pearson", "deviance", "quantile"


def quiet_gam(*arguments, **options):
    """These tables are separated on purpose, and the fit says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpkrr.RPKRRWarning)
        return rpkrr.gam(*arguments, **options)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_level_of_only_events_mirrors_a_level_of_none(rng, link):
    data = pd.DataFrame({"x": rng.normal(size=600), "ward": np.arange(600) // 50})
    data["died"] = np.where(data.ward < 2, data.ward, rng.integers(2, size=600))
    fit = quiet_gam("died ~ x | ward", data, family="binomial", link=link)
    for kind in KINDS[:3]:
        assert np.abs(fit.residuals(data, kind)[:100]).max() < 1e-5
    assert np.sum(fit.residuals(data, "deviance") ** 2) == pytest.approx(fit.deviance)
    assert fit.residuals(data, "quantile")[50:100].std() == pytest.approx(1, abs=0.3)


def test_residuals_keep_their_digits_at_large_log_odds(rng):
    data = pd.DataFrame({"x": rng.normal(size=500)})
    data["y"] = 1 * (rng.random(500) < special.expit(data.x))
    fit = rpkrr.gam("y ~ x", data, family="binomial")
    far = pd.DataFrame({"x": [60.0, 60.0], "y": [1, 0]})
    eta = fit.predict(far, scale="link")[0]
    assert special.expit(eta) == 1
    expected = {
        "pearson": [np.exp(-eta / 2), -np.exp(eta / 2)],
        "deviance": [0.0, -np.sqrt(2 * eta)],
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(fit.residuals(far, kind), values, atol=1e-9)
    event, failure = fit.residuals(far, "quantile")
    assert abs(event) < 4 and failure == pytest.approx(special.ndtri(np.exp(-eta)), abs=0.5)


@pytest.mark.parametrize("seed", [0, 7])
def test_quantile_residuals_do_not_repeat_the_draws_of_the_data(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(1500)})
    data["y"] = rng.poisson(0.3, 1500)
    found = rpkrr.gam("y ~ x", data, family="poisson").residuals(data, "quantile", rng=seed)
    assert abs(np.corrcoef(found, data.x)[0, 1]) < 0.08


@pytest.mark.parametrize("power", [None, 1.6, 1.9])
def test_a_tweedie_level_without_claims_has_a_mean_of_nothing(rng, power):
    data = pd.DataFrame({"make": rng.choice(list("abcdef"), 400), "town": np.arange(400) % 5})
    data["cost"] = rng.gamma(2.5 * rng.poisson(0.7, 400)) * (data.make != "c")
    with pytest.warns(rpkrr.RPKRRWarning) as said:
        fit = rpkrr.gam("cost ~ make | town", data, family="tweedie", power=power)
    assert "separation" in str(said[0].message)
    means = fit.predict(data)
    assert means[data.make == "c"].max() < 1e-6 and means[data.make != "c"].min() > 0.3
    assert all(np.isfinite(fit.residuals(data, kind)).all() for kind in KINDS)
