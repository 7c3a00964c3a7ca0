"""Whole calls under "robust", "cluster" and "hac": a seeded subset of studies/dependence.py."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from reference import sampling_error

import rpkrr
from rpkrr._sweep import survey

quiet = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
TIME = np.arange(1000.0)
CYCLES = np.sin(4 * np.pi * TIME / 1000)
GROUPS = np.repeat(np.arange(40), 25)
CLUSTERS = {"errors": "cluster", "groups": GROUPS}


def arma(rng, k, phi, theta=0.0):
    series = scipy.signal.lfilter([1, theta], [1, -phi], rng.normal(size=(1200, k)), axis=0)
    return series[200:] * np.sqrt((1 - phi**2) / (1 + 2 * phi * theta + theta**2))


def shared(rng, k, correlation=0.5):
    own, common = rng.normal(size=(1000, k)), rng.normal(size=(40, k))[GROUPS]
    return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common


def assert_at_most(p, bound, level=0.05):
    assert np.mean(p <= level) < bound + sampling_error(bound, len(p))


def assert_size(p, bound):
    """So few p-values can show a test to be too timid only at a high level."""
    assert_at_most(p, bound)
    assert np.mean(p <= 0.5) > 0.5 - sampling_error(0.5, len(p))


@quiet
@pytest.mark.parametrize(
    "phi, theta, count, sketch_size",
    [(0.9, 0.0, 160, 40), (0.9, -0.5, 160, 40), (0.9, 0.0, 40, None)],
)
def test_size_when_x_is_time(rng, phi, theta, count, sketch_size):
    y = arma(rng, count, phi, theta)
    assert_size(rpkrr.distance_test(TIME, y, errors="hac", sketch_size=sketch_size).pvalue, 0.06)


@quiet
def test_power_when_x_is_time(rng):
    y = CYCLES[:, None] + arma(rng, 150, 0.9)
    p = rpkrr.distance_test(TIME, y, errors="hac", sketch_size=40).pvalue
    assert np.mean(p <= 0.05) > 0.75 - sampling_error(0.75, len(p))


@quiet
def test_size_when_x_is_the_last_y(rng):
    options = {"errors": "hac", "null": "linear"}
    p = [rpkrr.distance_test(y[:-1], y[1:], **options).pvalue for y in arma(rng, 60, 0.9).T]
    assert scipy.stats.kstest(p, "uniform").pvalue > 0.01


@quiet
def test_size_when_x_is_constant_in_clusters(rng):
    p = rpkrr.distance_test(rng.random(40)[GROUPS], shared(rng, 130), **CLUSTERS).pvalue
    assert_size(p, 0.05)


@quiet
def test_size_under_skewed_noise_at_skewed_x(rng):
    def pvalues():
        x = rng.lognormal(size=2000)
        y = x[:, None] * rng.lognormal(size=(2000, 40))
        return rpkrr.distance_test(x, y, null="linear", errors="robust").pvalue

    p = np.hstack([pvalues() for _ in range(6)])
    assert_size(p, 0.04)
    assert_at_most(p, 0.001, 0.001)


@quiet
@pytest.mark.parametrize("n", [2000, 30_000])
@pytest.mark.parametrize("errors", ["robust", "cluster", "hac"])
def test_wild_rows_at_isolated_x_are_not_overwhelming(rng, n, errors):
    x, y = rng.random(n), rng.normal(size=n)
    x[[101, 777, 1503]], y[[101, 777, 1503]] = [3, 5, 9], [300, 500, 900]
    groups = np.arange(n) % 200 if errors == "cluster" else None
    assert rpkrr.distance_test(x, y, errors=errors, groups=groups).pvalue > 1e-3


def test_noise_like_a_random_walk_warns(rng):
    with pytest.warns(rpkrr.RPKRRWarning, match="too few stretches"):
        rpkrr.distance_test(TIME, rng.normal(size=(1000, 5)).cumsum(axis=0), errors="hac")


def growing(test, amplitudes):
    logs = [np.median(test(amplitude).log_pvalue) / np.log(10) for amplitude in amplitudes]
    assert np.all(np.diff(logs) < -3), logs
    return logs


@quiet
def test_evidence_keeps_growing_under_hac(rng):
    noise = arma(rng, 9, 0.9)

    def test(amplitude):
        return rpkrr.distance_test(TIME, amplitude * CYCLES[:, None] + noise, errors="hac")

    assert growing(test, [2, 20, 200, 2000])[1] < -10


@quiet
def test_evidence_keeps_growing_under_cluster(rng):
    x, noise = rng.uniform(-1, 1, 40)[GROUPS], shared(rng, 9)

    def test(amplitude):
        return rpkrr.distance_test(
            x, amplitude * x[:, None] ** 2 + noise, null="linear", **CLUSTERS
        )

    assert growing(test, [3, 30, 300])[1] < -10


@quiet
def test_evidence_keeps_growing_under_robust(rng):
    x, noise = rng.random(40), rng.normal(size=(40, 9))

    def test(scale):
        return rpkrr.distance_test(x, np.sin(8 * x)[:, None] + scale * noise, errors="robust")

    assert growing(test, [1, 0.1, 0.01])[2] < -10


@quiet
@pytest.mark.parametrize("weighted", [False, True])
def test_robust_evidence_from_a_pass_is_that_from_all_the_rows(rng, monkeypatch, weighted):
    """A dozen isolated rows hold the signal, so the score test can give no less than 1e-4."""
    x = np.append(rng.random(9988), 3 + rng.random(12) / 100)
    y = np.outer(x > 2, [30, 100, 300]) + ((1 + x) * rng.normal(size=len(x)))[:, None]
    options = {"errors": "robust", "kernel": rpkrr.Sobolev(), "sketch": "gaussian", "lam": 1e-5}
    options["weights"] = 1 / (1 + x) if weighted else None
    from_pass = rpkrr.distance_test(x, y, **options).log_pvalue
    # On 11 degrees of freedom, ten times the signal has a tail that is 10¹¹ times smaller.
    assert from_pass[0] < np.log(1e-6) and from_pass[-1] < from_pass[0] + np.log(1e-11)
    monkeypatch.setattr(survey, "PILOT_ROWS", len(x))
    assert from_pass == pytest.approx(rpkrr.distance_test(x, y, **options).log_pvalue, rel=0.15)


@quiet
def test_evidence_keeps_growing_under_robust_on_many_rows(rng):
    x, noise = rng.random(10_000), rng.normal(size=(10_000, 3))

    def test(amplitude):
        return rpkrr.distance_test(x, amplitude * np.sin(6 * x)[:, None] + noise, errors="robust")

    logs = growing(test, [10, 100, 1000])
    assert logs[2] < 1.5 * logs[1]


@quiet
def test_one_wild_isolated_row_is_no_evidence_under_robust_on_many_rows(rng):
    x, y = np.append(rng.random(9999), 5.0), rng.normal(size=(10_000, 20))
    y[-1] = 1e4
    assert rpkrr.distance_test(x, y, errors="robust").pvalue.min() > 0.001


def test_the_seasons_in_chicago(public_data):
    table = np.genfromtxt(public_data("chicago.csv"), delimiter=",", names=True, deletechars='"')
    result = rpkrr.distance_test(table["time"], table["death"], errors="hac")
    assert result.pvalue < 1e-3
    assert result.fit.explained > 0.2


@quiet
@pytest.mark.parametrize("errors", ["hac", "cluster"])
def test_the_default_lam_allows_for_dependence(rng, errors):
    if errors == "hac":
        x, truth, noise, options = TIME, CYCLES, arma(rng, 80, 0.9), {"errors": "hac"}
    else:
        x = np.linspace(-2, 2, 40)[GROUPS]
        truth, noise, options = 2 * np.sin(2 * x), shared(rng, 80, 0.9), CLUSTERS

    def error(fit):
        return np.mean((fit.predict(x) - truth[:, None]) ** 2)

    y = truth[:, None] + noise
    fit = rpkrr.kernel_ridge(x, y, **options)
    plain = partial(rpkrr.kernel_ridge, x, y, errors="iid")
    best = min(error(plain(lam=lam)) for lam in fit.gcv_lams[::3])
    assert error(fit) < 1.5 * best < error(plain())
    for lam in "gcv", 1e-4:
        given = partial(rpkrr.kernel_ridge, x, y[:, 0], lam=lam, sketch_size=40)
        assert given(**options).lam == pytest.approx(given().lam)


@pytest.mark.parametrize("errors", ["robust", "cluster"])
def test_coefficients_have_cr2_errors_and_bell_mccaffrey_dof(rng, errors):
    groups = np.arange(240) // (6 if errors == "cluster" else 1)
    x, z = rng.random(240), np.column_stack([groups < 4, rng.normal(size=240)])
    y, options = rng.normal(size=240) + np.sin(groups), {"errors": errors}
    if errors == "cluster":
        options["groups"] = groups
    fit = rpkrr.kernel_ridge(x, y, covariates=z, lam=1e9, **options)

    design = np.column_stack([np.ones(240), z])
    solve = np.linalg.pinv(design)
    rest, adjusted = np.eye(240) - design @ solve, []
    for g in np.unique(groups):
        values, vectors = np.linalg.eigh(rest[np.ix_(groups == g, groups == g)])
        adjusted.append(solve[:, groups == g] @ (vectors / np.sqrt(values)) @ vectors.T)
        adjusted[-1] = adjusted[-1] @ rest[groups == g]
    adjusted = np.array(adjusted)
    assert fit.coef_stderr == pytest.approx(np.linalg.norm(adjusted @ y, axis=0)[1:], rel=1e-3)

    row = np.array([1.0, 1.0, 0.0])
    weights = np.linalg.svd(row @ adjusted, compute_uv=False) ** 2
    dof = weights.sum() ** 2 / (weights @ weights)
    lower, upper = fit.interval([0.5], row[None, 1:])
    critical = (upper - lower) / 2 / fit.standard_error([0.5], row[None, 1:])
    assert critical == pytest.approx(scipy.stats.t.ppf(0.975, dof), rel=0.02)


def coverage(lower, upper):
    return np.mean((lower < 0) & (upper > 0))


@pytest.mark.parametrize("size", [20, 400])
def test_one_treated_cluster(rng, size):
    groups = np.repeat(np.arange(50), size)
    y = rng.normal(size=(50, 50))[groups] + rng.normal(size=(len(groups), 50))
    options = {"errors": "cluster", "groups": groups}
    with pytest.warns(rpkrr.RPKRRWarning, match="one cluster .* the curve at 2% of the rows"):
        fit = rpkrr.kernel_ridge(groups == 0, y, **options)
    assert coverage(*fit.interval([True])) > 0.95 - sampling_error(0.95, 50)

    x, treated = rng.random(len(groups)), groups == 0
    with pytest.warns(rpkrr.RPKRRWarning, match="one cluster .* the coefficient of"):
        fit = rpkrr.kernel_ridge(x, y, covariates=treated, **options)
    reach = 2 * fit.coef_stderr
    assert coverage(fit.coef - reach, fit.coef + reach) > 0.95 - sampling_error(0.95, 50)


@pytest.mark.parametrize("size", [20, 400])
def test_a_change_within_one_cluster_warns(rng, size):
    groups = np.repeat(np.arange(50), size)
    change = (groups == 7) * np.resize([-1.0, 1.0], len(groups))
    x, y = rng.random(len(groups)), rng.normal(size=len(groups))
    with pytest.warns(rpkrr.RPKRRWarning, match="one cluster .* the coefficient of"):
        rpkrr.kernel_ridge(x, y, covariates=change, errors="cluster", groups=groups)


@pytest.mark.parametrize("n", [2000, 100_000])
def test_clusters_that_share_the_estimate_do_not_warn(rng, n):
    x, groups, rare = rng.lognormal(size=n), rng.integers(50, size=n), np.arange(n) % (n // 40) == 0
    y = np.sin(x) + rng.normal(size=50)[groups] + rng.normal(size=n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rpkrr.kernel_ridge(x, y, covariates=rare, errors="cluster", groups=groups)
    assert not caught
