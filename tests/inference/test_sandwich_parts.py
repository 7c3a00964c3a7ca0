"""The error models' mathematics on small matrices, against textbook forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats

from rpkrr._inference.candidates import Candidate
from rpkrr._inference.error_models import cluster, hac, leverage, working
from rpkrr._inference.error_models.grouped import GroupScores
from rpkrr._inference.error_models.leverage import GroupedRows
from rpkrr._inference.error_models.terms import ScoreCovariance, Wald, asymmetry, concentration
from rpkrr._inference.law import Law
from rpkrr._inference.uncertainty import Influence


def grouped_rows(values, group):
    return GroupedRows(np.linalg.qr(values)[0], group, group.max() + 1, np.ones(len(group)))


def dense_restored(rows, residuals, shrinkage, power):
    found = []
    for g in range(rows.groups):
        x, e = rows.values[rows.group == g], residuals[rows.group == g]
        values, vectors = np.linalg.eigh(np.eye(len(x)) - x * shrinkage @ x.T)
        found.append(x.T @ (vectors * values**-power) @ vectors.T @ e)
    return np.array(found)


@pytest.mark.parametrize("power", [leverage.CR2, leverage.JACKKNIFE])
@pytest.mark.parametrize(
    "groups, size, error", [(12, 9, 1e-9), (20, 4, 1e-9), (300, 1, 1e-9), (300, 5, 1e-3)]
)
def test_restored_scores_against_dense(rng, power, groups, size, error):
    group = rng.permutation(np.arange(groups * size) % groups)
    rows = grouped_rows(rng.standard_t(4, (len(group), 6)), group)
    residuals, shrinkage = rng.normal(size=len(group)), np.linspace(1, 0.1, 6)
    found = leverage.restore(rows, rows.cross(residuals), shrinkage, power).scores
    expected = dense_restored(rows, residuals, shrinkage, power)
    assert found == pytest.approx(expected, abs=error * np.abs(expected).max())


def test_the_jackknife_gives_the_scores_of_the_fit_without_each_group(rng):
    rows, y = grouped_rows(rng.normal(size=(60, 4)), np.arange(60) // 6), rng.normal(size=60)
    x, penalty = rows.values, np.array([0, 0.1, 1, 5])
    residuals = y - x @ (x.T @ y / (1 + penalty))
    found = leverage.restore(rows, rows.cross(residuals), 1 / (1 + penalty), leverage.JACKKNIFE)
    for g, scores in enumerate(found.scores):
        out = rows.group == g
        coef = np.linalg.solve(x[~out].T @ x[~out] + np.diag(penalty), x[~out].T @ y[~out])
        assert scores == pytest.approx(x[out].T @ (y[out] - x[out] @ coef))


def test_a_direction_that_one_group_fits_exactly_borrows_its_variance():
    group = np.arange(40) // 4
    rows = grouped_rows(np.column_stack([group == 3, group != 3]) * 1.0, group)
    directions = leverage.restore(rows, np.zeros((10, 2)), np.ones(2), leverage.CR2).directions
    terms = leverage.borrowed_terms(directions, np.arange(10.0))
    assert terms.T @ terms == pytest.approx(np.diag([3.0, 0.0]))


@pytest.mark.parametrize("treated", [2, 5, 20])
def test_a_mean_of_equal_groups_has_one_degree_of_freedom_fewer(treated):
    directions, unfitted = np.full((treated, 1), treated**-0.5), np.full(treated, 1 - 1 / treated)
    influence = Influence(directions, unfitted, np.arange(treated), np.ones(1))
    assert influence.dof(np.array([[3.0]]), 100.0) == pytest.approx(treated - 1)
    assert influence.largest_shares(np.array([[3.0]])) == pytest.approx(1 / treated)


@pytest.mark.parametrize("value", [0.5, 12.0, 1e4])
def test_a_doubtful_scale_gives_the_f_law(value):
    law = Law(Candidate(1.0, slice(4), np.ones(4)), np.eye(4), scale_dof=9.5)
    assert law.log_tail(value) == pytest.approx(scipy.stats.f.logsf(value / 4, 4, 9.5), rel=1e-6)


def test_skewed_noise_costs_degrees_of_freedom():
    candidate = Candidate(1.0, slice(1), np.ones(1))
    matrix, squares = np.array([[30.0]]), np.ones((30, 1))
    assert ScoreCovariance(matrix, squares, 0.5).law(candidate).scale_dof == pytest.approx(
        60 / 1.75
    )
    assert ScoreCovariance(matrix, squares, 0.0).law(candidate).scale_dof == np.inf


def law_of(terms):
    candidate = Candidate(1.0, slice(None), np.ones(terms.shape[1]))
    return ScoreCovariance(terms.T @ terms, terms**2, terms=terms).law(candidate)


@pytest.mark.parametrize("columns", [8, 30])
def test_the_law_of_few_terms_against_random_signs(rng, columns):
    terms = rng.normal(size=(40, columns)) * rng.lognormal(sigma=0.3, size=(40, 1))
    values = np.sum((rng.choice([-1, 1], (100_000, 40)) @ terms) ** 2, axis=1)
    usual, far = np.exp([law_of(terms).log_tail(q) for q in np.quantile(values, [0.95, 0.999])])
    # Normal signs have the greater kurtosis, which moves some of the tail further out.
    assert usual == pytest.approx(0.05, rel=0.1)
    assert 0.001 < far < 0.003


def test_one_term_alone_is_no_evidence():
    terms = np.array([[3.0, 4.0], [0.0, 0.0]])
    for value in 25.0, 30.0:
        expected = scipy.stats.chi2.logsf(1 + (value / 25 - 1) / 0.1**0.5, 1)
        assert law_of(terms).log_tail(value) == pytest.approx(expected, rel=1e-5)


def test_asymmetry_and_concentration(rng):
    r = rng.exponential(size=500)
    r -= r.mean()
    expected = scipy.stats.skew(r) ** 2 / scipy.stats.kurtosis(r, fisher=False) - 4 / 500
    assert [asymmetry(r), asymmetry(1e120 * r)] == pytest.approx([expected] * 2)
    assert asymmetry(np.append(r, -r)) == pytest.approx(0) == asymmetry(np.zeros(3))
    assert np.mean([asymmetry(one - one.mean()) > 0 for one in rng.normal(size=(400, 50))]) < 0.2
    assert concentration(np.array([[1.0, 0], [1, 5], [1, 0]])) == pytest.approx([1 / 3, 1])


@pytest.mark.parametrize("t", [1.0, 6.0, 1e4])
@pytest.mark.parametrize("doubt, overlap, dof", [(0, 1, 20), (1 / 20, 1, 10), (0, 4, 5)])
def test_wald_with_equal_groups_is_students_test(t, doubt, overlap, dof):
    test = Wald(np.array([t, 0.1]), np.ones(2), np.ones((20, 2)), np.full(2, doubt), overlap)
    expected = np.log(2) + scipy.stats.t.logsf(t, dof) - np.log(1 / 2)
    assert test.log_pvalue() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("width", [1, 2, 7, 31])
def test_windows_give_bartletts_estimate(rng, width):
    terms = rng.normal(size=(90, 3))
    weights = scipy.linalg.toeplitz(np.maximum(1 - np.arange(90) / width, 0))
    moving = hac.windows(terms, width)
    assert moving.T @ moving == pytest.approx(terms.T @ weights @ terms)


def test_bandwidth_is_one_for_white_terms_and_grows_with_the_correlation(rng):
    shocks = rng.normal(size=(1000, 6))
    series = (scipy.signal.lfilter([1], [1, -rho], shocks, axis=0) for rho in (0.3, 0.8, 0.999))
    weak, strong, endless = map(hac.bandwidth, series)
    assert hac.bandwidth(np.zeros((1000, 6))) == 1
    assert hac.bandwidth(shocks) <= 4 < weak < strong < endless <= 1000 / 8 + 1


def test_prewhitening_keeps_the_sum_and_removes_the_correlation(rng):
    residuals = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=1000))
    means, within = np.linspace(-1, 1, 1000)[:, None], 1e-3 * rng.normal(size=(1000, 1))
    runs = GroupScores(means * residuals[:, None] + within, means, residuals)
    terms = hac.prewhitened(runs, 1 / (1.81 - 1.8 * np.cos(np.pi * np.arange(1000) / 1000)))[:, 0]
    assert terms.sum() == pytest.approx(runs.scores.sum())
    assert abs(np.corrcoef(terms[1:], terms[:-1])[0, 1]) < 0.12


@pytest.mark.parametrize("phi, theta", [(0.0, 0.0), (0.9, 0.0), (0.9, -0.5), (0.5, 0.4)])
@pytest.mark.parametrize("signal", [0.0, 1e3])
def test_the_working_spectrum_is_found_whatever_the_signal(rng, phi, theta, signal):
    bands, fitted = hac.Bands(4000), 10
    noise = scipy.signal.lfilter([1, theta], [1, -phi], rng.normal(size=4000))
    squares, counts = bands.power(noise), bands.sizes * 1.0
    values = np.sqrt(squares[:fitted]) + signal * (np.arange(fitted) % 4 == 1)
    squares[:fitted] = counts[:fitted] = 0
    coordinates = working.Coordinates(values, np.eye(len(counts), fitted), np.zeros(fitted))
    family = hac.arma_family(np.pi * bands.centres / 4000)
    long_run = working.posterior(family, squares, counts, coordinates).typical[0]
    assert long_run == pytest.approx(((1 + theta) / (1 - phi)) ** 2, rel=0.4)


@pytest.mark.parametrize("tau2", [0.0, 1.0])
def test_the_working_intercepts_variance_is_found(rng, tau2):
    weights = np.resize([2.0, 40.0], 2000)
    squares = (1 + tau2 * weights) * rng.chisquare(1, 2000)
    none = working.Coordinates(np.empty(0), np.empty((2000, 0)), np.empty(0))
    found = working.posterior(cluster.random_intercepts(weights), squares, np.ones(2000), none)
    assert found.typical[:2] == pytest.approx(1 + tau2 * weights[:2], rel=0.4)


def test_mallows_lam_for_one_coordinate():
    lam = working.mallows_lam(np.ones(1), np.array([3.0]), np.array([2.0]), np.geomspace(99, 0.01))
    assert 1 / (1 + lam) == pytest.approx(1 - 1.2 * 2 / 9, rel=1e-3)
    assert working.prior_variance(np.array([4.0, 1]), np.full(2, 3.0), 2.0) == pytest.approx(1.5)
