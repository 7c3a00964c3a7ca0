"""The choice of λ for a fit."""

import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import rpkrr


@pytest.mark.parametrize("noise_var", [None, 0.6])
def test_reml_maximises_the_dense_restricted_likelihood(rng, noise_var):
    n, kernel = 60, rpkrr.Matern(1.5, 0.5)
    x, z, weights = rng.random(n), rng.normal(size=n), rng.uniform(1, 2, n)
    y = 2 * np.sin(6 * x) + z + rng.normal(size=n)
    contrasts = scipy.linalg.null_space(reference.null_columns(x, 0, z).T)
    r = contrasts.T @ y

    def criterion(log_lam):
        prior = reference.kernel_matrix(kernel, x) / (n * np.exp(log_lam))
        covariance = contrasts.T @ (np.diag(1 / weights) + prior) @ contrasts
        form = r @ np.linalg.solve(covariance, r)
        misfit = form / noise_var if noise_var else len(r) * np.log(form)
        return np.linalg.slogdet(covariance)[1] + misfit

    best = scipy.optimize.minimize_scalar(criterion, bounds=(-12, 2)).x
    options = {"kernel": kernel, "sketch": "exact", "noise_var": noise_var}
    fit = rpkrr.kernel_ridge(x, y, covariates=z, weights=weights, **options)
    assert fit.lam == pytest.approx(np.exp(best), rel=0.003)


def test_a_refit_at_the_reported_lam_is_identical(rng):
    rows = rng.integers(50, size=50)
    x, y = rng.normal(size=(50, 2))[rows], rng.normal(size=50)[rows]
    fit = rpkrr.kernel_ridge(x, y + x[:, 0])
    again = rpkrr.kernel_ridge(x, y + x[:, 0], lam=fit.lam)
    assert_allclose(again.predict(x), fit.predict(x), rtol=1e-12)
    # Only an estimated λ adds its own doubt.
    assert (again.standard_error(x) <= fit.standard_error(x)).all()


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("columns", [1, 2, 3])
def test_small_samples_are_not_interpolated(rng, columns, resampled):
    scores = []
    for n in [20, 30, 50, 100] * 5:
        x = rng.normal(size=(n + 300, columns))
        y = np.sin(x[:, :1]) + rng.normal(size=(n + 300, 50))
        rows = rng.integers(n, size=n) if resampled else np.arange(n)
        errors = rpkrr.kernel_ridge(x[rows], y[rows], errors="iid").predict(x[n:]) - y[n:]
        scores.append(1 - np.mean(errors**2, axis=0) / y[n:].var(axis=0))
    # One column's line is free, and a dozen distinct rows can tilt it that badly.
    assert np.mean(np.array(scores) < -1) <= (1 / 70 if resampled and columns == 1 else 1 / 200)
    assert np.median(scores) > 0.03


def test_an_exact_function_of_a_few_values_is_fitted(rng):
    x = rng.integers(4, size=200)
    assert_allclose(rpkrr.kernel_ridge(x, x % 2).predict([0, 1, 2, 3]), [0, 1, 0, 1], atol=0.02)
