"""With straight terms a fit is a generalised linear model, and must agree with statsmodels'."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
F, L = sm.families, sm.families.links
#: Our options, their family, and a draw of y about η.
CASES = {
    "gaussian": ({}, F.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "log": ({"link": "log"}, F.Gaussian(L.Log()), lambda rng, eta: rng.normal(np.exp(eta), 0.4)),
    "logit": ({"family": "binomial"}, F.Binomial(), lambda rng, eta: rng.logistic(eta) > 0),
    "probit": (
        {"family": "binomial", "link": "probit"},
        F.Binomial(L.Probit()),
        lambda rng, eta: rng.normal(eta) > 0,
    ),
    "cloglog": (
        {"family": "binomial", "link": "cloglog"},
        F.Binomial(L.CLogLog()),
        lambda rng, eta: rng.exponential(np.exp(-eta)) < 1,
    ),
    "poisson": (
        {"family": "poisson", "noise_var": 1},
        F.Poisson(),
        lambda rng, eta: rng.poisson(np.exp(eta)),
    ),
    "gamma": (
        {"family": "gamma"},
        F.Gamma(L.Log()),
        lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
    ),
    "tweedie": (
        {"family": "tweedie", "power": 1.5},
        F.Tweedie(var_power=1.5),
        lambda rng, eta: rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
    ),
}


def table(rng, draw, levels=3, n=2000):
    data = pd.DataFrame({"flag": 1.0 * rng.integers(2, size=n), "z": rng.normal(size=n)})
    data["site"] = pd.Categorical(np.arange(n) % levels)
    data["known"] = rng.normal(0, 0.2, n)
    eta = 0.4 * data.flag + 0.3 * data.z + 0.1 * (data.site == 1) + data.known - 0.3
    return data.assign(y=1.0 * draw(rng, eta.values))


@pytest.mark.parametrize("case", CASES)
def test_against_statsmodels(rng, case):
    options, family, draw = CASES[case]
    data = table(rng, draw)
    fit = rpkrr.additive_model(data, "y", covariates="z", offset="known", errors="iid", **options)
    start = np.zeros(5)
    peer = smf.glm("y ~ site + flag + z", data, family=family, offset=data.known).fit(
        start, tol=1e-13
    )
    found = fit.coefficients().set_index("term").loc[["Intercept", "site=1", "site=2", "flag", "z"]]
    assert_allclose(found.estimate, peer.params, atol=1e-6)
    assert_allclose(found.std_error, peer.bse, rtol=1e-6)
    assert fit.deviance == pytest.approx(peer.deviance, 1e-8)
    constant = smf.glm("y ~ 1", data, family=family, offset=data.known).fit(start[:1], tol=1e-13)
    assert fit.deviance_explained == pytest.approx(1 - peer.deviance / constant.deviance, 1e-6)
    if case not in ("tweedie", "log"):  # Their dispersions are not the likeliest.
        assert fit.log_likelihood == pytest.approx(peer.llf, 1e-8)
        assert fit.aic == pytest.approx(peer.aic + 2 * (case in ("gaussian", "gamma")), 1e-8)
    for kind in "response", "pearson", "deviance":
        assert_allclose(fit.residuals(data, kind), getattr(peer, f"resid_{kind}"), atol=1e-5)
    assert scipy.stats.kstest(fit.residuals(data, "quantile"), "norm").pvalue > 0.001


@pytest.mark.parametrize("levels", [3, 70])
def test_an_average_marginal_effect_against_statsmodels(rng, levels):
    data = table(rng, CASES["logit"][2], levels)
    fit = rpkrr.additive_model(
        data, "y", columns=["flag"], covariates=["z", "site"], family="binomial", errors="iid"
    )
    found = fit.contrast(data.assign(flag=1), data.assign(flag=0), average=True)
    peer = smf.logit("y ~ site + z + flag", data).fit(disp=0, tol=1e-13).get_margeff(dummy=True)
    assert_allclose(
        found[["estimate", "std_error"]].values[0], [peer.margeff[-1], peer.margeff_se[-1]], 1e-6
    )


def test_clustered_errors_are_cr2(rng):
    data = table(rng, CASES["gaussian"][2], n=400).assign(cluster=rng.integers(40, size=400))
    fit = rpkrr.additive_model(
        data, "y", columns=["flag"], covariates="z", errors="cluster", groups="cluster"
    )
    x, scores = np.column_stack([np.ones(400), data.flag, data.z]), []
    bread, residuals = np.linalg.inv(x.T @ x), fit.residuals(data)
    for rows in data.groupby("cluster").indices.values():
        root = scipy.linalg.sqrtm(np.eye(len(rows)) - x[rows] @ bread @ x[rows].T)
        scores.append(bread @ x[rows].T @ np.linalg.solve(root, residuals[rows]))
    assert_allclose(fit.coefficients().std_error, np.linalg.norm(scores, axis=0), 1e-6)


def test_the_likelihoods_of_shaped_families(rng):
    data = table(rng, lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)))
    fit = rpkrr.additive_model(data, "y", columns=["flag"], family="negative_binomial")
    peer = smf.negativebinomial("y ~ flag", data).fit(disp=0, method="newton")
    assert (fit.log_likelihood, fit.aic) == pytest.approx((peer.llf, peer.aic), 1e-8)

    data = table(rng, CASES["tweedie"][2], n=8000)
    fit = rpkrr.additive_model(data, "y", covariates="z", offset="known", family="tweedie")
    assert fit.power == pytest.approx(1.5, abs=0.02) and fit.noise_var == pytest.approx(1, abs=0.1)
    peer, mu = F.Tweedie(var_power=fit.power), fit.predict(data)
    best = max(peer.loglike(data.y.values, mu, scale=phi) for phi in np.linspace(0.9, 1.1, 41))
    assert fit.log_likelihood == pytest.approx(best, abs=0.1)


def test_a_weighted_gaussian_likelihood(rng):
    data = table(rng, CASES["gaussian"][2]).assign(w=rng.uniform(0.5, 3, 2000))
    fit = rpkrr.additive_model(data, "y", columns=["flag"], weights="w")
    peer = smf.wls("y ~ flag", data, weights=data.w).fit()
    assert (fit.log_likelihood, fit.deviance_explained) == pytest.approx((peer.llf, peer.rsquared))
