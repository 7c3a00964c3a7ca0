"""Working weights, residuals and sums, against the families' likelihoods in SciPy."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy

from rpkrr._ext import glm, loops
from rpkrr._families.families import Family

THETA = 2.5
VARIANCES = {
    "binomial": lambda mu: mu * (1 - mu),
    "poisson": lambda mu: mu,
    "negative_binomial": lambda mu: mu + mu**2 / THETA,
    "gamma": lambda mu: mu**2,
}
LOG_LIKELIHOODS = {
    "binomial": lambda y, mu: xlogy(y, mu) + xlogy(1 - y, 1 - mu),
    "poisson": scipy.stats.poisson.logpmf,
    "negative_binomial": lambda y, mu: scipy.stats.nbinom.logpmf(y, THETA, THETA / (THETA + mu)),
    "gamma": lambda y, mu: scipy.stats.expon.logpdf(y, scale=mu),
}


def working(family, eta, y, prior=None, theta=np.inf):
    return Family(family, theta).working(eta, y, prior)


@pytest.mark.parametrize("family", glm.FAMILIES)
@pytest.mark.parametrize("n", [0, 1, 7, 203])
@pytest.mark.parametrize("trials", [1, 4])
def test_against_the_likelihood(isa, rng, family, n, trials):
    eta = 2 * rng.normal(size=n)
    mu = expit(eta) if family == "binomial" else np.exp(eta)
    if family == "binomial":
        y, slope = rng.binomial(trials, mu) / trials, mu * (1 - mu)
    else:
        y, slope = rng.exponential(mu) if family == "gamma" else rng.poisson(mu), mu
    prior = None if trials == 1 else rng.random(n)
    found = working(family, eta, y, prior, THETA)

    prior = 1.0 if prior is None else prior
    variance, log_likelihood = VARIANCES[family](mu), LOG_LIKELIHOODS[family]
    assert_allclose(found.weight, prior * slope**2 / variance, rtol=1e-12)
    assert_allclose(found.residual, (y - mu) / slope, rtol=1e-12, atol=1e-14)
    deviance = 2 * np.sum(prior * (log_likelihood(y, y) - log_likelihood(y, mu)))
    assert_allclose(found.deviance, deviance, rtol=1e-11)


@pytest.mark.parametrize(
    "family",
    [
        *(Family(name) for name in glm.FAMILIES),
        Family("negative_binomial", THETA),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_familys_own_formulas_give_what_the_loop_does(isa, rng, family, weighted):
    eta, prior = 2 * rng.normal(size=203), rng.random(203) if weighted else None
    mu = family.mean(eta)
    y = rng.binomial(4, mu) / 4 if family.bounded else rng.poisson(mu) * 1.0
    y = y if family.distribution.counts else rng.exponential(mu)
    found = family.working_by_numpy(eta, y, prior)
    expected = working(family.name, eta, y, prior, family.theta)
    assert_allclose(found.weight, expected.weight, rtol=1e-11)
    assert_allclose(found.residual, expected.residual, rtol=1e-11, atol=1e-14)
    assert_allclose(found.deviance, expected.deviance, rtol=1e-11)


def test_means_keep_their_digits_at_any_scale(isa):
    eta = np.linspace(-340, 340, 9001)
    assert_allclose(working("poisson", eta, 0 * eta).weight, np.exp(eta), rtol=1e-15)
    found = working("binomial", eta, eta > 0)
    assert_allclose(found.weight, expit(eta) * expit(-eta), rtol=2e-15)
    assert_allclose(found.residual, np.where(eta > 0, 1, -1) / expit(abs(eta)), rtol=2e-15)
    separated = working("binomial", [50.0], [1.0])
    assert_allclose(separated.deviance, 2 * np.exp(-50), rtol=1e-14)


@pytest.mark.parametrize("theta", [1e14, np.inf])
def test_negative_binomial_tends_to_poisson(isa, rng, theta):
    eta, y = rng.normal(size=50), rng.poisson(2, 50)
    found = working("negative_binomial", eta, y, None, theta)
    assert_allclose(found.deviance, working("poisson", eta, y).deviance, rtol=1e-12)


@pytest.mark.parametrize("family", glm.FAMILIES)
def test_wild_predictors_stay_finite_and_nan_is_seen(isa, family):
    found = working(family, [-np.inf, -1e9, 1e9, np.inf], np.ones(4), None, THETA)
    assert np.isfinite([*found.weight, *found.residual, found.deviance]).all()
    assert np.isnan(working(family, [0.0, np.nan], np.ones(2), None, THETA).deviance)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="mismatched"):
        working("poisson", np.ones(3), np.ones(3), np.ones(2))


@pytest.mark.parametrize("family", glm.FAMILIES)
@pytest.mark.parametrize("shared_y", [False, True])
def test_each_lane_is_its_own_model(isa, rng, family, shared_y):
    n, lanes = 37, loops.lanes()
    fitted, less = rng.normal(size=(2, n, lanes))
    offset, prior, y = rng.normal(size=n), rng.random(n), rng.random((n, 1 if shared_y else lanes))
    thetas, least = 1 + rng.random(lanes), rng.random(lanes) / 4
    found = glm.working(family, fitted, offset, y, prior, less, thetas, least)
    for j in range(lanes):
        alone = working(family, fitted[:, j] + offset, y[:, j % y.shape[1]], prior, thetas[j])
        assert_allclose(found.weight[:, j], alone.weight, rtol=1e-13)
        assert_allclose(found.residual[:, j], alone.residual - less[:, j], atol=1e-12)
        assert_allclose(found.deviance[j], alone.deviance, rtol=1e-12)
        assert found.certain[j] == np.count_nonzero(alone.weight < least[j] * prior)


@pytest.mark.parametrize("n", [0, 1, 37])
@pytest.mark.parametrize("squared", [False, True])
def test_scores_and_their_totals(isa, rng, n, squared):
    for lanes in 1, loops.lanes():
        r = rng.normal(size=(n, lanes))
        for weights in None, rng.random((n, 1)), rng.random((n, lanes)):
            w = np.broadcast_to(1.0 if weights is None else weights, r.shape)
            scores, totals = glm.scores(weights, r, squared)
            assert_allclose(scores, (w * r) ** (1 + squared), rtol=1e-14)
            assert_allclose(totals, np.sum([w, scores, w * r * r], axis=1), atol=1e-12)


@pytest.mark.parametrize("alpha", [0.02, 0.6, 50.0])
def test_the_tweedie_series(alpha):
    mean, first, step = np.array([[1e-3, 2.0, 500.0, 1e6], [1, 1, 420, 1e6 - 900], [1, 1, 5, 60]])
    j = first[:, None] + step[:, None] * np.arange(33)
    logs = j * ((1 + alpha) * np.log(mean) + alpha * np.log(alpha))[:, None]
    logs -= scipy.special.gammaln(j + 1) + scipy.special.gammaln(j * alpha)
    weights = scipy.special.softmax(logs, axis=1)
    centre = np.sum(weights * j, axis=1)
    total, excess, variance = glm.tweedie_series(mean, first, step, 33, alpha)
    assert_allclose(total, scipy.special.logsumexp(logs, axis=1), 1e-12)
    assert_allclose(mean + excess, centre, 1e-9)
    assert_allclose(variance, np.sum(weights * (j - centre[:, None]) ** 2, axis=1), 1e-5, 1e-12)
