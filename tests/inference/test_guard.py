"""The guard of errors="iid" against noise that is not normal."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from reference import sampling_error

import rpkrr
from rpkrr._ext.guard import Signals, exponent
from rpkrr._ext.held_rows import HeldRows
from rpkrr._inference import guard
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


@pytest.mark.parametrize("in_family", [False, True])
def test_pooled_exponents_agree_with_a_sum_over_every_row(rng, in_family):
    rows, ones = np.linalg.qr(rng.standard_t(4, (500, 6)))[0], np.ones(500)
    weights, z = 0.5 ** np.arange(6), 4 * rng.normal(size=(6, 20))
    sizes, shares = np.array([4.0, 11.0, -5.0]), np.array([0.3, 0.2, 0.1])
    units, skewness = (1 + rng.random(500), rng.random(500)) if in_family else (ones, 1e-5 * ones)
    expected, departures = [], []
    for one in z.T:
        direction = weights * one / np.linalg.norm(weights * one)
        c, level = rows @ direction, direction @ one
        jumps = np.append(np.outer(c * units, sizes), c * skewness)
        found = dense_exponent(jumps, np.append(np.outer(c**2, shares), 0.4 * c**2), level)
        expected.append(found / (level**2 / 2))
        departures.append(2 * np.sum(np.abs(c) ** 3) + 3 * np.sum(c**4))
    candidates = weights[None], np.array([[0, 6]]), np.eye(6), z, np.ones((1, 20))
    signals = Signals(HeldRows(None, rows), ones, ones, np.eye(6), *candidates)
    noise = [np.tile(one, (20, 1)) for one in (sizes, shares, units, skewness)]
    found = signals.ratios(*noise) if in_family else signals.ratios(*noise[:2], None, None)
    assert_allclose(found[0], expected, rtol=0.04)
    assert min(expected) < 0.5
    least = np.median(departures)
    material = signals.are_material(2 * ones[:20], 3 * ones[:20], least)
    assert material.tolist() == (departures > least).tolist()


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
