"""The distance test against the dense reference and certified values."""

import dataclasses

import numpy as np
import pytest
import reference
import scipy.stats
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._ext import tail

N, KERNEL, LAM = 150, rpkrr.Gaussian(), 1e-3


@pytest.fixture
def data(rng):
    x = rng.normal(size=(N, 2))
    return x, 0.3 * x[:, 0] ** 3 + rng.normal(size=N), rng.normal(size=(15, N))


@pytest.mark.parametrize(
    "null, degree", [("zero", -1), ("constant", 0), ("linear", 1), (rpkrr.Polynomial(3), 3)]
)
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("noise_var", [None, 1.3])
@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_exact_law(rng, data, monkeypatch, null, degree, extras, noise_var):
    monkeypatch.setattr(rpkrr._inference.guard, "GUARDED", -np.inf)
    x, y, sketch = data
    covariates, weights = (
        (rng.normal(size=(N, 2)) + 1, rng.uniform(1, 2, N)) if extras else [None] * 2
    )
    result = rpkrr.distance_test(
        x, y, null=null, covariates=covariates, weights=weights, noise_var=noise_var,
        kernel=KERNEL, sketch=sketch, lam=LAM, errors="iid",
    )  # fmt: skip
    rest = reference.annihilator(reference.null_columns(x, degree, covariates), weights)
    delta, y = (
        reference.smoother(KERNEL, x, sketch, LAM, weights),
        y * np.sqrt(weights if extras else 1),
    )
    statistic, p = reference.distance(delta, rest, y, noise_var)
    variance, form = noise_var or y @ rest @ y / np.trace(rest), rest @ delta @ delta @ rest
    assert result.statistic == pytest.approx(statistic, rel=1e-9)
    assert result.pvalue == pytest.approx(p, rel=1e-6, abs=0)
    assert result.log_pvalue == pytest.approx(np.log(p), abs=1e-6)
    assert result.noise_var == pytest.approx(variance)
    zscore = (N * statistic / variance - np.trace(form)) / np.sqrt(2 * np.sum(form**2))
    assert result.zscore == pytest.approx(zscore)
    assert (result.n, result.sketch_size, result.lam) == (N, 15, LAM)


@pytest.mark.parametrize("null, degree", [("zero", -1), ("linear", 1)])
def test_asymptotic_rule_is_as_printed(data, null, degree):
    x, y, sketch = data
    result = rpkrr.distance_test(
        x, y, null=null, kernel=KERNEL, sketch=sketch, lam=LAM, method="asymptotic", noise_var=1
    )
    rest = reference.annihilator(reference.null_columns(x, degree))
    squared = np.linalg.matrix_power(reference.smoother(KERNEL, x, sketch, LAM), 2)
    z = y @ rest @ squared @ rest @ y - np.trace(rest @ squared @ rest)
    z /= np.sqrt(2 * np.trace(rest @ squared @ squared @ rest))
    assert result.zscore == pytest.approx(z)
    assert result.pvalue == pytest.approx(2 * scipy.stats.norm.sf(abs(z)), rel=1e-6, abs=0)


def test_two_values_of_x_give_the_t_test(rng):
    x, y = np.arange(60) % 2, rng.normal(size=60)
    expected = scipy.stats.ttest_ind(y[::2], y[1::2]).pvalue
    for test in rpkrr.distance_test, rpkrr.adaptive_test:
        assert test(x, y, errors="iid").pvalue == pytest.approx(expected, rel=1e-2)


def test_known_function_in_every_form(rng):
    x = rng.normal(size=300)
    y = np.sin(x) + rng.normal(size=300)
    expected = rpkrr.distance_test(x, y - np.sin(x), null="zero").pvalue
    for null in np.sin, np.sin(x), np.sin(x).tolist():
        result = rpkrr.distance_test(x, y, null=null)
        assert result.pvalue == pytest.approx(expected)
        assert result.fit.predict([1.5])[0] == pytest.approx(1, abs=0.4)


def test_gcv_minimises_the_papers_criterion(data):
    x, y, sketch = data
    options = {"null": "zero", "kernel": KERNEL, "sketch": sketch}
    result = rpkrr.distance_test(x, y, lam="gcv", **options)

    def criterion(lam):
        rest = np.eye(N) - reference.smoother(KERNEL, x, sketch, lam)
        return np.sum((rest @ y) ** 2) / np.trace(rest) ** 2

    others = [*np.geomspace(1e-6, 1, 20), result.lam * 1.02, result.lam / 1.02]
    assert criterion(result.lam) <= min(map(criterion, others))
    assert result.fit.lam == pytest.approx(result.lam, rel=1e-2)


def test_rate_is_scaled_to_the_spectrum(rng):
    result = rpkrr.distance_test(rng.random(512), rng.normal(size=512), lam="rate")
    assert result.lam == pytest.approx(512 ** (-8 / 9) / (2 * np.pi) ** 4)


@pytest.mark.parametrize("lam", ["scan", "gcv"])
@pytest.mark.parametrize("noise_var", [None, 1.0])
def test_search_is_calibrated_within_two_percent(lam, noise_var):
    """Plain simulation of the whole search, from the dense eigenvectors."""
    rng, n, draws = np.random.default_rng(3), 40, 2**21
    x, sketch, kernel = rng.random(n), rng.normal(size=(8, n)), rpkrr.PeriodicSobolev()
    options = {"null": "zero", "kernel": kernel, "sketch": sketch, "noise_var": noise_var}
    results = rpkrr.distance_test(x, rng.normal(size=(n, 400)), lam=lam, errors="iid", **options)
    near = np.abs(results.pvalue - 0.05).argmin()
    shrink = np.linalg.eigvalsh(reference.smoother(kernel, x, sketch, 1e-4))[-8:]
    mu = 1e-4 * shrink / (1 - shrink)
    lams = results.lams[:, near] if lam == "scan" else np.geomspace(100 * mu[-1], mu[0] / 100, 48)
    d, dof = mu / (mu + lams[:, None]), 0.0 if noise_var else n
    handicaps = np.log(2) * (np.arange(len(d)) > 0) * (lam == "scan")
    levels = (results.log_pvalues[:, near] + handicaps).min() - handicaps
    limits = [[tail.form_quantile(*pair, dof)] for pair in zip(levels, d**2, strict=True)]
    hits = 0
    for _ in range(draws // 8192):
        squares = rng.normal(size=(8, 8192)) ** 2
        total = squares.sum(axis=0) + rng.chisquare(n - 8, 8192)
        rejects = d**2 @ squares > np.array(limits) * (total if dof else 1)
        if lam == "gcv":
            scores = (total - d * (2 - d) @ squares) / (n - d.sum(axis=1))[:, None] ** 2
            rejects = np.take_along_axis(rejects, scores.argmin(axis=0)[None], 0)
        hits += rejects.any(axis=0).sum()
    assert results.pvalue[near] == pytest.approx(hits / draws, rel=0.02)


@pytest.mark.parametrize("lam", ["scan", "gcv"])
@pytest.mark.parametrize("c, least, most", [(0.06, -200, -60), (1.0, -1e5, -800)])
@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_no_monte_carlo_floor(lam, c, least, most, errors):
    x, y = rpkrr.datasets.make_beta_mixture(4096, c, rng=1)
    result = rpkrr.distance_test(x, y, lam=lam, errors=errors)
    assert least < result.log_pvalue < most
    price = result.log_pvalue - result.log_pvalues.min()
    assert price < np.log(32) + 1e-9
    assert price > -1 or errors != "iid"  # A sandwich's Wald test goes below its candidates.
    assert "nan" not in repr(result) and " 0 " not in repr(result).splitlines()[2]


@pytest.mark.parametrize(
    "options", [{}, {"errors": "iid"}, {"lam": "gcv"}, {"errors": "hac"}, {"null": np.sin}]
)
def test_many_responses_equal_one_at_a_time(rng, options):
    x, y = rng.random(300), rng.normal(size=(300, 3)) * [1, 1e6, 1e-2]
    if "null" in options:
        y += np.sin(x)[:, None]
    together = rpkrr.distance_test(x, y, **options)
    for j in range(3):
        alone = rpkrr.distance_test(x, y[:, j], **options)
        for field in "statistic", "pvalue", "zscore", "lam", "df", "noise_var":
            assert isinstance(getattr(alone, field), float)
            assert getattr(together, field)[j] == pytest.approx(getattr(alone, field), rel=1e-6)
        assert_allclose(
            np.array(together.fit.interval(x))[..., j], alone.fit.interval(x), rtol=1e-6
        )


def test_result_is_frozen_and_repeatable(data):
    x, y, _ = data
    result = rpkrr.distance_test(x, y)
    again, other = (rpkrr.distance_test(x, y, rng=seed) for seed in (0, 1))
    assert result.pvalue == again.pvalue
    assert result.log_pvalues.tolist() == again.log_pvalues.tolist() != other.log_pvalues.tolist()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0.0


@pytest.mark.parametrize(
    "name, null, deviation",
    [
        ("Norris", "linear", 0.884796396144373),
        ("Pontius", rpkrr.Polynomial(2), 0.205177424076185e-3),
        ("Filip", rpkrr.Polynomial(10), 0.334801051324544e-2),
        ("Longley", "linear", 304.854073561965),
    ],
)
@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_nist_certified_values(public_data, name, null, deviation):
    table = np.loadtxt(public_data(f"nist/{name}.dat"), skiprows=60)
    result = rpkrr.distance_test(table[:, 1:], table[:, 0], null=null)
    assert np.sqrt(result.noise_var) == pytest.approx(deviation, rel=1e-9)


def test_ill_conditioned_polynomial_null(rng):
    x = rng.uniform(-9, -3, 20_000)
    y = 1e6 * x**3 + rng.normal(size=x.size)
    residual = y - np.polynomial.Legendre.fit(x, y, 10)(x)
    result = rpkrr.distance_test(x, y, null=rpkrr.Polynomial(10))
    assert result.noise_var == pytest.approx(residual @ residual / (x.size - 11), rel=1e-7)
