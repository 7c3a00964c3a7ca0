"""The fit and its intervals."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge

import rpkrr


@pytest.mark.parametrize("weighted", [False, True])
def test_exact_sketch_agrees_with_scikit_learn(rng, weighted):
    x, y, new = rng.normal(size=(200, 3)), rng.normal(size=(200, 2)), rng.normal(size=(50, 3))
    weights = rng.uniform(1, 2, 200) if weighted else None
    fit = rpkrr.kernel_ridge(
        x,
        y,
        lam=1e-3,
        kernel=rpkrr.Gaussian(),
        sketch="exact",
        fit_intercept=False,
        weights=weights,
    )
    peer = KernelRidge(alpha=0.2, kernel="rbf", gamma=0.5).fit(x, y, weights)
    assert_allclose(fit.predict(new), peer.predict(new), atol=1e-8)


@pytest.mark.parametrize("kernel", [rpkrr.Matern(0.5), rpkrr.Sobolev(1, (-1, 2))])
def test_semi_parametric_fit_and_posterior(rng, kernel):
    n, lam, sketch = 120, 1e-3, rng.normal(size=(10, 120))
    x, z, new, new_z = (
        rng.random(n),
        rng.normal(size=(n, 2)),
        rng.random(9),
        rng.normal(size=(9, 2)),
    )
    y = np.sin(4 * x) + z @ [2, -1] + 5 + rng.normal(size=n)
    fit = rpkrr.kernel_ridge(
        x, y, covariates=z, lam=lam, kernel=kernel, sketch=sketch, errors="iid"
    )

    def columns(at, covariates):
        curved = reference.kernel_matrix(kernel, at, x) @ sketch.T
        return np.column_stack([covariates, np.ones(len(at)), curved])

    design, rows = columns(x, z), columns(new, new_z)
    precision = design.T @ design
    precision[3:, 3:] += n * lam * sketch @ design[:, 3:]
    inverse = np.linalg.inv(precision)
    coef, df = inverse @ design.T @ y, np.trace(inverse @ design.T @ design)
    variance = np.sum((y - design @ coef) ** 2) / (n - df)
    assert_allclose([fit.df, fit.noise_var, *fit.coef], [df, variance, *coef[:2]], rtol=1e-7)
    assert_allclose(fit.predict(new, new_z), rows @ coef, rtol=1e-7)
    assert_allclose(fit.coef_stderr**2, variance * inverse.diagonal()[:2], rtol=1e-6)
    expected = variance * np.sum(rows @ inverse * rows, axis=1)
    assert_allclose(fit.standard_error(new, new_z) ** 2, expected, rtol=1e-6)


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "hac"])
def test_intervals_cover(rng, errors):
    n, k, groups = 2000, 100, np.arange(2000) // 20
    x, noise = rng.random(n), rng.normal(size=(n, k))
    if errors == "robust":
        noise *= (0.2 + 2 * x)[:, None]
    elif errors != "iid":
        x = (rng.random(100)[groups] + 0.1 * x) / 1.1
        noise += 0.5 * rng.normal(size=(100, k))[groups]
    options = {"errors": errors, "groups": groups if errors == "cluster" else None}
    fit = rpkrr.kernel_ridge(x, np.sin(6 * x)[:, None] + noise, **options)
    lower, upper = fit.interval(x[::20])
    truth = np.sin(6 * x[::20])[:, None]
    covered = ((lower < truth) & (truth < upper)).mean(axis=0)
    # The allowance for the doubt in λ errs on the side of covering.
    assert 0.95 - 3.5 * covered.std() / np.sqrt(k) < covered.mean() < 0.995


def test_prediction_spans_blocks_and_takes_no_rows(rng):
    x, y = rpkrr.datasets.make_polynomial(500, 1.0, rng=1)
    fit, new = rpkrr.kernel_ridge(x, y), rng.normal(size=(40_000, 3))
    assert_allclose(fit.predict(new)[::1000], fit.predict(new[::1000]), atol=1e-10)
    assert fit.predict(new[:0]).shape == (0,)


def test_constant_response_is_fitted(rng):
    fit = rpkrr.kernel_ridge(rng.random(50), np.full(50, 3.0))
    assert_allclose(fit.interval([0.2, 0.9]), 3.0)


def test_bad_predictions(rng):
    x, y = rng.random(50), rng.normal(size=50)
    fit = rpkrr.kernel_ridge(x, y, kernel=rpkrr.Sobolev(domain=(0, 1)))
    with_covariates = rpkrr.kernel_ridge(x, y, covariates=rng.random(50))
    for call, message in [
        (lambda: fit.predict([0.5, np.nan]), "x has 1 missing"),
        (lambda: fit.predict([1.5]), "outside the kernel's domain"),
        (lambda: fit.predict(np.ones((3, 2))), "x has 2 columns"),
        (lambda: fit.predict(x, x), "covariates cannot be used"),
        (lambda: fit.interval(x, level=95), "level must lie"),
        (lambda: with_covariates.predict(x), "covariates must be given"),
        (lambda: with_covariates.interval([1e300], [0]), "too far"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kernel", [rpkrr.Sobolev(2), rpkrr.Sobolev(5), rpkrr.Gaussian(0.5)])
@pytest.mark.parametrize("sketch", ["auto", "gaussian"])
def test_variances_sum_to_the_degrees_of_freedom_at_any_lam(rng, kernel, sketch):
    x, y = rng.random(1000), rng.normal(size=1000)
    for lam in (1e-3, 1e-12, 1e-40):
        fit = rpkrr.kernel_ridge(
            x, y, kernel=kernel, sketch=sketch, sketch_size=12, lam=lam, errors="iid"
        )
        assert np.sum(fit.standard_error(x) ** 2) / fit.noise_var == pytest.approx(fit.df, abs=1.1)
