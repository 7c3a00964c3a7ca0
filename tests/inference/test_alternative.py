"""The compiled spectra, scores, scan and smooth, against dense matrices of all the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._ext.alternative import BIAS_SHARE
from rpkrr._inference import guard
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.evidence import Trial
from rpkrr._laws.law import NullLaw
from rpkrr._sweep.sweeper import complete

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")

CALLS = {
    "a table": lambda d: rpkrr.additive_model(d, "y"),
    "several terms": lambda d: rpkrr.distance_test(d[["a", "b"]], d[["y", "c"]], covariates=d.k),
    "the paper's": lambda d: rpkrr.distance_test(d.b, d.y, given=d.c, kernel=rpkrr.Gaussian()),
    "a polynomial": lambda d: rpkrr.distance_test(d.b, d.y, null="linear", kernel=rpkrr.Sobolev()),
}


@pytest.fixture(params=CALLS)
def alternatives(request, rng, monkeypatch):
    data = pd.DataFrame({"a": rng.lognormal(size=200), "b": rng.random(200)})
    data["c"], data["k"] = rng.normal(data.b), pd.Categorical(rng.integers(3, size=200))
    data["y"] = rng.normal(np.sin(6 * data.b) + np.log(data.a))
    found, original = [], Alternative.of

    def kept(*arguments):
        found.append(original(*arguments))
        return found[-1]

    monkeypatch.setattr(Alternative, "of", kept)
    CALLS[request.param](data)
    assert found
    return found


def dense(alternative):
    """X, I − H and the residuals."""
    null = alternative.null
    x = null.pilot.times(np.eye(null.design.width))
    q = x @ null.fit.to_basis
    return x, np.eye(len(x)) - q @ q.T, null.at_pilot[1]


def features(alternative, x, j):
    one = alternative.components[j]
    return x[:, alternative.null.model.columns(one.term)] @ one.features


def test_the_spectra_are_those_of_the_kernel_matrices(alternatives):
    for alternative in alternatives:
        x, left, r = dense(alternative)
        for j, spectrum in enumerate(alternative.spectra):
            f, u = features(alternative, x, j), x @ spectrum.to_u
            is_projected = alternative.projected or alternative.components[j].classical
            metric = left if is_projected else np.eye(len(x))
            mu = np.linalg.eigvalsh(f.T @ metric @ f / len(x))[::-1]
            assert_allclose(spectrum.mu, mu[: len(spectrum.mu)], 1e-5, 1e-6 * mu[0])
            assert_allclose(u.T @ metric @ u, np.eye(u.shape[1]), atol=1e-5)
            assert_allclose(x @ spectrum.to_scores, left @ u, atol=1e-5)
            assert_allclose(spectrum.z, u.T @ r, atol=1e-5)


def test_the_scores_have_the_noise_and_a_share_of_the_bias(alternatives):
    for alternative in alternatives:
        (x, left, r), scores = dense(alternative), alternative.scores
        u = np.hstack([x @ one.to_u for one in alternative.spectra])
        noise, whole = u.T @ left @ left @ u, u.T @ left @ u
        assert_allclose(scores.covariance, noise + BIAS_SHARE * (whole - noise), atol=1e-4)
        assert_allclose(x @ scores.to_z, left @ u, atol=1e-4)
        assert_allclose(scores.z, u.T @ r, atol=1e-4)
        own = alternative.orthonormal.of(u)
        assert_allclose(own.T @ left @ own, np.eye(own.shape[1]), atol=1e-3)


def test_the_smooth_is_the_ridge_at_the_likeliest_lam(alternatives):
    for alternative in alternatives:
        (x, left, r), j = dense(alternative), alternative.likeliest[0]
        f, lam = features(alternative, x, j), alternative.ridges[j].lam[0]
        gram, cross, null = f.T @ left @ f, f.T @ r[:, 0], alternative.null.fit

        def fit(lam, gram=gram, cross=cross, null=null):
            matrix = np.eye(len(gram)) + gram / (null.n * lam)
            coef = np.linalg.solve(matrix, cross) / (null.n * lam)
            deviance = np.linalg.slogdet(matrix)[1] + null.dof * np.log(null.rss[0] - cross @ coef)
            return coef, deviance

        coef, least = fit(lam)
        assert_allclose(x @ alternative.smooth.coef[:, 0], left @ f @ coef, atol=2e-3)
        assert least < min(fit(lam * factor)[1] for factor in (0.1, 0.8, 1.25, 10)) + 0.02


def test_the_scan_is_even_in_the_log_of_the_degrees_of_freedom(alternatives):
    for alternative in alternatives:
        (x, left, _), scan = dense(alternative), alternative.scan
        u = np.hstack([x @ one.to_u for one in alternative.spectra])
        assert scan.priors.max() == 1
        for j in set(scan.components.tolist()):
            products = [
                d[:, None] * (u.T @ left @ u) for d in scan.coefficients[scan.components == j]
            ]
            steps = np.diff([np.log(np.trace(one) ** 2 / np.trace(one @ one)) for one in products])
            assert_allclose(steps, steps[:1].repeat(len(steps)), atol=0.02)
            assert (steps < np.log(2) + 0.02).all()
            assert len(steps) or alternative.spectra[j].rank < 3


def test_the_plain_test_has_the_dense_forms_figures(alternatives, monkeypatch):
    monkeypatch.setattr(guard, "GUARDED", -np.inf)
    for alternative in alternatives:
        scores, null = alternative.scores, alternative.null.fit
        (found,) = complete(Independent().test(Trial(alternative, None, None, -np.inf)))
        z = scores.z / np.sqrt(null.rss / null.dof)
        values = alternative.scan.coefficients @ z**2
        forms = alternative.scan.coefficients[:, :, None] * scores.covariance
        means, squares = np.einsum("jii->j", forms), np.einsum("jik,jki->j", forms, forms)
        assert_allclose(found.zscores, ((values.T - means) / np.sqrt(2 * squares)).T, 1e-3, 1e-4)
        law = NullLaw(alternative.scan, scores.covariance, null.dof)
        assert_allclose(found.log_pvalues, law.log_tails(values), 1e-3, 1e-4)
        least = (found.log_pvalues.T - np.log(alternative.scan.priors)).min(axis=1)
        assert (np.minimum(least, 0) <= found.log_pvalue + 1e-9).all()
        assert (found.log_pvalue <= least + np.log(alternative.scan.priors.sum()) + 1e-9).all()
