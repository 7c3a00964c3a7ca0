"""A quick, seeded subset of the calibration table, and the warnings about the noise."""

import warnings

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from reference import sampling_error

import rpkrr

N = 2000
quiet = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def autoregressive(rng, shape, rho):
    return scipy.signal.lfilter([1], [1, -rho], rng.normal(size=shape), axis=0)


def assert_size(p, level=0.05):
    assert abs(np.mean(p <= level) - level) < sampling_error(level, len(p))


def assert_at_most(p, level=0.05):
    assert np.mean(p <= level) < level + sampling_error(level, len(p))


@quiet
@pytest.mark.parametrize("d, n", [(1, 100), (3, 100), (1, 2048)])
@pytest.mark.parametrize("lam", ["scan", "gcv"])
def test_null_pvalues_are_uniform(rng, d, n, lam):
    x = rng.random(n) if d == 1 else rng.normal(size=(n, d))
    p = rpkrr.distance_test(x, rng.normal(size=(n, 1500)), lam=lam, errors="iid").pvalue
    assert_size(p)
    assert_size(p, 0.3)


@pytest.mark.parametrize("d, n, lam", [(1, 100, "scan"), (1, 100, "gcv"), (3, 300, "scan")])
def test_null_pvalues_of_the_default_errors_are_uniform(rng, d, n, lam):
    """Each response has a law of its own, so there are fewer."""
    x = rng.random(n) if d == 1 else rng.normal(size=(n, d))
    p = rpkrr.distance_test(x, rng.normal(size=(n, 200)), lam=lam).pvalue
    assert_size(p)
    assert_size(p, 0.3)


@quiet
@pytest.mark.parametrize("n", [5, 12, 100])
def test_adaptive_size_with_few_rows(rng, n):
    x, y = rng.random(n), rng.normal(size=(n, 1500))
    assert_size(rpkrr.adaptive_test(x, y, errors="iid").pvalue)
    assert_at_most(rpkrr.adaptive_test(x, y[:, :150]).pvalue)


@quiet
@pytest.mark.parametrize("sketch", ["auto", "gaussian", "sparse"])
def test_data_drawn_with_the_sketchs_seed(sketch):
    def pvalue(seed):
        y = np.random.default_rng(seed).normal(size=100)
        return rpkrr.distance_test(np.arange(100), y, sketch=sketch, rng=seed, lam="rate").pvalue

    assert scipy.stats.kstest([pvalue(seed) for seed in range(60)], "uniform").pvalue > 1e-3


@quiet
@pytest.mark.parametrize("test", [rpkrr.distance_test, rpkrr.adaptive_test])
def test_rare_events_at_rare_x(rng, test):
    p = test(rng.lognormal(size=N), rng.random((N, 1500)) < 0.05, errors="iid").pvalue
    assert_size(p)
    assert np.mean(p <= 0.001) < 0.002 + sampling_error(0.002, len(p))


@quiet
@pytest.mark.parametrize("n", [N, 30_000])
@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_one_outlier_at_an_isolated_x_is_not_overwhelming(rng, n, errors):
    x, y = np.append(rng.random(n - 1), 5), np.append(rng.exponential(size=n - 1), 9)
    assert rpkrr.distance_test(x, y, errors=errors).pvalue > 1e-5


@quiet
@pytest.mark.parametrize("errors", ["robust", "cluster", "hac"])
def test_error_models_hold_their_size_where_iid_fails(rng, errors):
    k, groups = 200, None
    x, y = rng.normal(size=N), rng.normal(size=(N, k))
    if errors == "robust":
        y *= 1 + np.abs(x)[:, None]
    elif errors == "cluster":
        groups = rng.choice(50, N, p=np.arange(10, 60) / 1725)
        x, y = x + rng.normal(size=50)[groups], y + rng.normal(size=(50, k))[groups]
    else:
        x, y = autoregressive(rng, N, 0.8), autoregressive(rng, (N, k), 0.7)
    assert np.mean(rpkrr.distance_test(x, y, null="linear", errors="iid").pvalue < 0.05) > 0.12
    p = rpkrr.distance_test(x, y, null="linear", errors=errors, groups=groups).pvalue
    assert_size(p)
    assert_size(p, 0.3)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("n", [N, 50_000])
@pytest.mark.parametrize("function", [rpkrr.distance_test, rpkrr.kernel_ridge])
def test_warnings_name_the_option(rng, function, n, d):
    x = rng.normal(size=(n, d))
    for rho in (0.5, 0.96):
        with pytest.warns(rpkrr.RPKRRWarning, match='serial correlation.*errors="hac"') as got:
            function(x, autoregressive(rng, n, rho))
        assert got[0].filename == __file__


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("n", [N, 50_000])
def test_unequal_variance_needs_neither_an_option_nor_a_warning(rng, n, d):
    x, z = rng.normal(size=(n, d)), rng.normal(size=n)
    y = (1 + np.abs(x[:, 0]) + np.abs(z)) * rng.normal(size=n)
    result = rpkrr.distance_test(x, y)
    assert result.errors == "robust" and result.pvalue > 0.01
    assert result.pvalue == rpkrr.distance_test(x, y, errors="robust").pvalue
    # E z²σ², where equal variance would give E σ², which is 0.72 of it.
    mean = (2 / np.pi) ** 0.5
    variance = 5 + 6 * mean + 4 * mean**2
    fit = rpkrr.kernel_ridge(x, y, covariates=z)
    assert fit.coef_stderr[0] == pytest.approx((variance / n) ** 0.5, rel=0.1)


def test_true_weights_and_slight_faults_do_not_warn(rng):
    x, noise = rng.normal(size=200_000), autoregressive(rng, 200_000, 0.03)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rpkrr.distance_test(x, (1 + np.abs(x)) * noise, weights=(1 + np.abs(x)) ** -2)
        rpkrr.distance_test(x, (1 + 0.03 * np.abs(x)) * noise)
    assert not caught


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("n", [200, 5000])
def test_signals_on_sorted_rows_are_not_blamed_on_the_noise(rng, n, d):
    warned = []
    for size in (0, 0.3, 1, 3, 10, 1000):
        x = rng.normal(size=(n, d))
        x = x[np.argsort(x[:, 0])]
        for signal in x[:, 0] > 0, np.sin(4 * x[:, 0]), x[:, 0] ** 2 * x[:, -1]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                rpkrr.distance_test(x, size * signal + rng.normal(size=n), lam="rate")
            warned += [
                (size, str(one.message)) for one in caught if "sketch_size" not in str(one.message)
            ]
    assert len(warned) <= 1, warned
