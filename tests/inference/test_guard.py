"""The guard of errors="iid" against noise that is not normal."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from reference import sampling_error

import rpkrr
from rpkrr._ext.guard import noise_shapes
from rpkrr._ext.jumps import exponent
from rpkrr._inference import guard
from rpkrr._inference.error_models import independent
from rpkrr._sweep import survey

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
iid_test = partial(rpkrr.distance_test, errors="iid")


def dense_exponent(sizes, shares, level):
    """Chernoff's exponent with no pooling, by a general optimiser."""
    rates, cut = shares / sizes**2, np.minimum(sizes, level)

    def loss(t):
        jumps = rates @ (np.expm1(np.minimum(t * cut, 300)) - t * cut)
        return (1 - shares.sum()) * t**2 / 2 + jumps - t * level

    best = scipy.optimize.minimize_scalar(loss, bounds=(0, level), options={"xatol": 1e-9})
    return min(-best.fun, level**2 / 2)


@pytest.mark.parametrize("mean, count", [(0.01, 2), (1, 9), (400, 480), (3, 3000)])
def test_one_size_of_jump_gives_poissons_deviance(mean, count):
    found = exponent([mean**-0.5], [1], (count - mean) / mean**0.5)
    assert_allclose(found, count * np.log(count / mean) - count + mean, rtol=1e-4)


@pytest.mark.parametrize("level", [0.5, 3.0, 1e4])
@pytest.mark.parametrize("sizes", [[], [0], [-1e-300], [1e150], [-1e150]])
def test_no_jumps_give_the_normal_exponent(level, sizes):
    shares = [1 if abs(size) < 1 else 0 for size in sizes]
    assert exponent(sizes, shares, level) == pytest.approx(level**2 / 2, 1e-3)


def test_one_huge_jump_is_about_as_surprising_as_it_is_rare():
    assert abs(exponent([100.0], [0.1], 20.0) + np.log(0.1 / 100**2)) < 1.5


def test_the_shape_of_noise_counts_once_it_is_significant(rng):
    noise = np.column_stack([rng.normal(size=900), -rng.exponential(size=900), np.zeros(900)])
    variances = np.mean(noise**2, axis=0)
    skew, kurtosis = noise_shapes(noise, variances, 900)
    assert_allclose(skew, [0, -scipy.stats.skew(noise[:, 1]), 0])
    assert_allclose(kurtosis, [0, scipy.stats.kurtosis(noise[:, 1]), 0])
    # Half of the variance lies in rows that the sample lacks.
    assert noise_shapes(noise, 2 * variances, 10**5)[1, 0] == pytest.approx(900 / 4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_pooled_exponents_agree_with_a_sum_over_every_row(rng, monkeypatch, family):
    runs, original = [], independent.plain_evidence
    monkeypatch.setattr(
        independent, "plain_evidence", lambda *given: runs.append(given) or original(*given)
    )
    x = rng.normal(size=500)
    y = rng.poisson(0.05 * np.exp(x) * rng.gamma(0.5, 2, 500))
    iid_test(x, y, family=family)
    trial, _, test = runs[0]
    scores, null = trial.alternative.scores, trial.alternative.null
    (deviation,), (count_size,) = test.guard.scales()
    root, residuals = (one[:, 0] for one in null.at_pilot)
    rows, z = root[:, None] * null.pilot.times(scores.to_z), scores.z[:, 0] / deviation
    units, skewness = np.maximum(count_size / root, 1), np.maximum(count_size / root, 1e-5)
    is_outlier = np.abs(residuals) > (3 if family == "gaussian" else 5) * deviation
    sizes = (residuals / deviation / units)[is_outlier]
    shares = sizes**2 / max(np.sum(units**-2), sizes @ sizes)
    found = test.guard.found_ratios()[:, 0]
    assert found.min() < 0.5 and len(sizes)
    for ratio, d in zip(
        found[found < 1], trial.alternative.scan.coefficients[found < 1], strict=True
    ):
        direction = d * z / np.sqrt((d * z) @ scores.covariance @ (d * z))
        c, level = rows @ direction, direction @ z
        jumps = np.append(np.outer(c * units, sizes), c * skewness)
        of_jumps = np.append(np.outer(c**2, shares), (1 - shares.sum()) * c**2)
        assert ratio == pytest.approx(dense_exponent(jumps, of_jumps, level) / (level**2 / 2), 0.06)


def test_a_sample_of_the_rows_gives_what_they_all_do(rng, monkeypatch):
    x = rng.normal(size=(20_000, 2))
    y = rng.random((20_000, 4)) < 0.001 * (1 + 20 * (x[:, :1] > 1.5))
    sampled = iid_test(x, y).log_pvalue
    monkeypatch.setattr(survey, "PILOT_ROWS", 20_000)
    assert_allclose(sampled, iid_test(x, y).log_pvalue, rtol=0.1)
    monkeypatch.setattr(guard, "GUARDED", -np.inf)
    assert (iid_test(x, y).log_pvalue < 2 * sampled).all()


@pytest.mark.parametrize(
    "design, n, columns, events, options",
    [
        ("uniform", 3000, 2, 6, {}),
        ("normal", 1000, 2, 15, {"null": "linear"}),
        ("normal", 1000, 3, 50, {}),
        ("normal", 1000, 2, 15, {"lam": "gcv"}),
        ("normal", 1000, 2, 15, {"lam": "rate"}),
        ("normal", 25_000, 2, 5, {}),
    ],
)
def test_rare_events_raise_no_false_alarms(rng, design, n, columns, events, options):
    k = min(1000, 5_000_000 // n)
    x, y = getattr(rng, design)(size=(n, columns)), np.zeros((n, k))
    y[rng.integers(n, size=(events, k)), np.arange(k)] = 1
    p = iid_test(x, y, **options).pvalue
    assert np.mean(p <= 0.05) < 0.05 + sampling_error(0.05, k)
    assert np.mean(p <= 0.001) < 0.001 + sampling_error(0.001, k)
    # So few events make the test cautious at small levels, but not at all levels.
    assert np.mean(p <= 0.05) > 0.005 and np.mean(p <= 0.2) > 0.2 - sampling_error(0.2, k)


@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_evidence_grows_with_the_events_in_a_corner(rng, errors):
    x = rng.random((5000, 2))
    corner, counts = np.flatnonzero((x > 0.7).all(axis=1)), np.array([5, 10, 30, 100])
    y = np.zeros((5000, 4))
    for j, count in enumerate(counts):
        y[corner[:count], j] = 1
    # This is the chance of so many events in a corner that was named in advance.
    oracle = counts * np.log(len(corner) / 5000)
    found = rpkrr.distance_test(x, y, errors=errors).log_pvalue
    assert (found < 0.3 * oracle).all() and (found > oracle).all()


@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_evidence_grows_with_a_signal_in_heavy_tails(rng, errors):
    x = rng.lognormal(size=2000)
    signal = np.outer(np.cos(scipy.stats.rankdata(x) / 400), [0.2, 0.5, 1, 3, 10])
    y = signal + rng.standard_t(3, (2000, 1))
    found = rpkrr.distance_test(x, y, errors=errors).log_pvalue
    assert (np.diff(found) < 0).all() and found[-1] < -1000


@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_a_response_has_the_same_pvalue_alone(rng, errors):
    x = rng.normal(size=(1000, 2))
    y = rng.random((1000, 40)) < 0.01 * np.exp(x[:, :1] / 2)
    test = partial(rpkrr.distance_test, errors=errors)
    alone = [test(x, one).log_pvalue for one in y.T[:6]]
    assert_allclose(test(x, y).log_pvalue[:6], alone, rtol=1e-6)


def test_a_smooth_signal_among_many_events_needs_no_pass(rng, monkeypatch):
    x = rng.normal(size=200_000)
    y = rng.random(200_000) < 0.2 + 0.1 * np.sin(x)
    monkeypatch.delattr(guard, "all_sums")
    assert iid_test(x, y, family="binomial").log_pvalue < -1000


@pytest.mark.filterwarnings("error::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("columns", [1, 2])
def test_rare_events_are_fitted_by_default_without_a_warning(rng, columns):
    rates = np.geomspace(0.001, 0.02, 40)
    x, y = rng.random((3000, columns)), rng.random((3000, 40)) < rates
    seen = y.any(axis=0)
    lower, upper = rpkrr.kernel_ridge(x, y[:, seen]).interval(x[:50])
    assert np.mean((lower < rates[seen]) & (rates[seen] < upper)) > 0.9
