"""The error models' mathematics on small matrices, against textbook forms."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.stats
from forms import forms

import rpkrr
from rpkrr._ext import events, sandwich
from rpkrr._inference.error_models import cluster, group_scores, hac
from rpkrr._inference.error_models.group_scores import CR2, JACKKNIFE, GroupRows, GroupScores
from rpkrr._inference.error_models.wald import Wald
from rpkrr._inference.error_models.working_covariance import (
    NoiseProfiles,
    Posterior,
    RidgeOfResponse,
    WorkingCovariance,
)
from rpkrr._inference.uncertainty import GroupInfluence
from rpkrr._laws.law import SandwichLaw


def scores_of(values, group, residuals):
    """The scores of groups whose rows are held as they are, after a centre of zero for each."""
    sample = SimpleNamespace(
        times=values.__matmul__,
        totals=lambda group, factors, count: np.eye(count)[group].T * factors @ values,
        deviations=lambda coef, centres, group: [(slice(None), values @ coef - centres[group])],
        squared_norms=lambda coef: np.sum((values @ coef) ** 2, axis=1),
    )
    count, centres = group.max() + 1, None
    if count < len(group):
        centres = np.zeros((count, values.shape[1]))
        group, residuals = np.append(np.arange(count), group), np.append(centres[:, 0], residuals)
    ones = np.ones(len(group))
    rows = GroupRows(sample, ones, group, count, 0 * ones, np.ones(count), centres)
    return GroupScores(rows, residuals, np.ones(count))


def single_rows(residuals, *columns):
    """The scores of groups of one row, whose design is the constant and these columns."""
    values = np.column_stack([np.ones(len(residuals)), *columns])
    return scores_of(values, np.arange(len(values)), residuals)


def dense_restored(design, group, residuals, shrinkage, power):
    found = []
    for g in range(group.max() + 1):
        x, e = design[group == g], residuals[group == g]
        values, vectors = np.linalg.eigh(np.eye(len(x)) - x * shrinkage @ x.T)
        found.append(x.T @ (vectors * values**-power) @ vectors.T @ e)
    return np.array(found)


@pytest.mark.parametrize("power", [CR2, JACKKNIFE])
@pytest.mark.parametrize("groups, size", [(12, 9), (20, 4), (300, 1), (300, 5), (30, None)])
def test_corrected_scores_against_dense(rng, power, groups, size):
    group = np.repeat(np.arange(groups), size or rng.integers(1, 10, groups))
    group = group if size == 1 else rng.permutation(group)
    values = np.linalg.qr(rng.standard_t(4, (len(group), 6)))[0]
    residuals, shrinkage = rng.normal(size=len(group)), np.linspace(1, 0.1, 6)
    found = scores_of(values, group, residuals).corrected(np.diag(shrinkage**0.5), power)
    expected = dense_restored(values, group, residuals, shrinkage, power)
    assert found.of(np.eye(6)) == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_the_jackknife_gives_the_scores_of_the_fit_without_each_group(rng):
    x, group, y = np.linalg.qr(rng.normal(size=(60, 4)))[0], np.arange(60) // 6, rng.normal(size=60)
    penalty = np.array([0, 0.1, 1, 5])
    fitted = scores_of(x, group, y).less(x.T @ y / (1 + penalty))
    for g, scores in enumerate(
        fitted.corrected(np.diag((1 + penalty) ** -0.5), JACKKNIFE).of(np.eye(4))
    ):
        out = group == g
        coef = np.linalg.solve(x[~out].T @ x[~out] + np.diag(penalty), x[~out].T @ y[~out])
        assert scores == pytest.approx(x[out].T @ (y[out] - x[out] @ coef))


def test_a_direction_that_one_group_fits_exactly_is_marked():
    group = np.arange(40) // 4
    values = np.column_stack([(group == 3) / 2, (group != 3) / 6])
    scores = scores_of(values, group, np.zeros(40))
    directions = scores.with_directions(np.eye(2), CR2)[1]
    along = directions.vectors @ scores.rows.times(np.eye(2))
    assert directions.group[directions.exact].tolist() == [3]
    assert np.abs(along[directions.exact]) == pytest.approx(np.array([[1.0, 0.0]]))
    assert directions.leverage[~directions.exact] == pytest.approx(np.full(9, 1 / 9))


def test_a_row_that_is_fitted_exactly_borrows_its_variance(rng):
    x, y, alone = rng.random(200), 3 * rng.normal(size=200), np.arange(200) == 7
    fit = rpkrr.kernel_ridge(x, y, covariates=alone, errors="robust", lam=1e9)
    assert fit.coef_stderr == pytest.approx([y[~alone].std(ddof=1) * (1 + 1 / 199) ** 0.5], 1e-3)


@pytest.mark.parametrize("treated", [2, 5, 20])
def test_a_mean_of_equal_groups_has_one_degree_of_freedom_fewer(treated):
    directions, unfitted = np.full((treated, 1), treated**-0.5), np.full(treated, 1 - 1 / treated)
    influence = GroupInfluence(directions, unfitted, np.arange(treated), np.ones(1))
    assert influence.dof(np.array([[3.0]]), 100.0) == pytest.approx(treated - 1)
    assert influence.one_group_exceeds(np.array([[3.0]]), (1 - 1e-6) / treated).all()
    assert not influence.one_group_exceeds(np.array([[3.0]]), (1 + 1e-6) / treated).any()


@pytest.mark.parametrize("value", [0.5, 12.0, 1e4])
def test_a_doubtful_scale_gives_the_f_law(value):
    candidates, doubt = forms((0, np.ones(4), 1.0)), np.array([1 / 9.5])
    law = SandwichLaw(candidates, np.eye(4), self_terms=np.zeros(1), inverse_dofs=doubt)
    assert log_tail(law, value) == pytest.approx(scipy.stats.f.logsf(value / 4, 4, 9.5), rel=1e-6)


def log_tail(law, value):
    return law.log_tails(np.array([value]))[0]


def law_of(terms, skew=0.0):
    count, columns = terms.shape
    candidate, ends = forms((0, np.ones(columns), 1.0)), np.zeros(1, np.int64)
    scores = terms.sum(axis=0), terms.T @ terms, ends
    *_, self_terms, inverse_dofs = sandwich.score_law(
        *scores, terms, np.ones(count), 1.0, np.ones((1, columns)), skew, False
    )
    allowances = {"self_terms": self_terms, "inverse_dofs": inverse_dofs, "terms": terms}
    return SandwichLaw(candidate, terms.T @ terms, **allowances)


def test_skewed_noise_costs_degrees_of_freedom():
    assert 1 / law_of(np.ones((30, 1)), 0.5).inverse_dofs == pytest.approx([60 / 0.9])
    assert law_of(np.ones((30, 1)), 0.0).inverse_dofs == [0]


@pytest.mark.parametrize("columns", [8, 30])
def test_the_law_of_few_terms_against_random_signs(rng, columns):
    terms = rng.normal(size=(40, columns)) * rng.lognormal(sigma=0.3, size=(40, 1))
    values = np.sum((rng.choice([-1, 1], (100_000, 40)) @ terms) ** 2, axis=1)
    usual, far = np.exp([log_tail(law_of(terms), q) for q in np.quantile(values, [0.95, 0.999])])
    # Normal signs have the greater kurtosis, which moves some of the tail further out.
    assert usual == pytest.approx(0.05, rel=0.1)
    assert 0.001 < far < 0.003


def test_one_term_alone_is_no_evidence():
    terms = np.array([[3.0, 4.0], [0.0, 0.0]])
    for value in 25.0, 30.0:
        expected = scipy.stats.chi2.logsf(1 + (value / 25 - 1) / 0.1**0.5, 1)
        assert log_tail(law_of(terms), value) == pytest.approx(expected, rel=1e-5)


def asymmetry(residuals):
    return events.asymmetry_of(residuals, np.ones(len(residuals)))


def test_asymmetry_and_concentration(rng):
    r = rng.exponential(size=500)
    r -= r.mean()
    expected = scipy.stats.skew(r) ** 2 / scipy.stats.kurtosis(r, fisher=False) - 4 / 500
    assert [asymmetry(r), asymmetry(1e3 * r)] == pytest.approx([expected] * 2)
    assert asymmetry(np.append(r, -r)) == pytest.approx(0) == asymmetry(np.zeros(3))
    assert np.mean([asymmetry(one - one.mean()) > 0 for one in rng.normal(size=(400, 50))]) < 0.2
    squares = np.array([[1.0, 0], [1, 5], [1, 0]])
    assert sandwich.wald_parts(squares**0.5, np.ones(3), 1, 0)[0] == pytest.approx([3, 1])
    assert sandwich.wald_parts(squares**0.5, [1, 2, 3], 1, 0)[0] == pytest.approx([6, 2])


@pytest.mark.parametrize("errors", ["robust", "cluster", "hac"])
def test_the_fourth_powers_of_huge_residuals_do_not_overflow(rng, errors):
    x, y = rng.random(500), rng.exponential(size=500)
    options = {"errors": errors, "groups": np.arange(500) % 50 if errors == "cluster" else None}
    plain, huge = (rpkrr.distance_test(x, scale * y, **options).pvalue for scale in (1, 1e90))
    assert huge == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("t", [1.0, 6.0, 1e4])
@pytest.mark.parametrize("skew, overlap, dof", [(0, 1, 20), (1, 1, 10), (0, 4, 5)])
def test_wald_with_equal_groups_is_students_test(t, skew, overlap, dof):
    test = Wald(np.array([t, 0.1]), np.ones(2), np.ones((20, 2)), np.ones(20), skew, overlap)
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
    runs = single_rows(residuals, means)
    runs = replace(runs, within=within * [0, 1])
    bands = hac.Bands(1000)
    spectrum = 1 / (1.81 - 1.8 * np.cos(np.pi * bands.centres / 1000))
    known = Posterior(np.zeros(1), spectrum[None])
    meat = hac.NeweyWest(
        1.0, bands=bands, posterior=known, prewhitening=True, length=1, unfitted=spectrum**0
    )
    terms = meat.terms(runs, np.eye(2))[0][:, 1]
    assert terms.sum() == pytest.approx(runs.of(np.eye(2))[:, 1].sum())
    assert abs(np.corrcoef(terms[1:], terms[:-1])[0, 1]) < 0.12


def working_covariance(profiles, y, functions, lam=1e9):
    """For groups of one row, and a ridge on orthonormal `functions` whose eigenvalues are 1."""
    count, width = functions.shape
    coordinates, to_curved = functions.T @ y, np.eye(1 + width)[:, 1:]
    residuals = y - functions @ coordinates / (1 + lam)
    ridge = SimpleNamespace(
        lam=[lam],
        nu=np.ones(width),
        rss=[residuals @ residuals],
        to_curved=to_curved,
        to_basis=to_curved[:, :0],
        others=SimpleNamespace(residual_root=to_curved[:, :0]),
        spectrum=SimpleNamespace(rank=width),
        path=SimpleNamespace(
            mu=np.ones(width), coordinates=coordinates[None], grid=np.geomspace(99, 0.01)
        ),
    )
    own = RidgeOfResponse(ridge, 0, 1.0)
    return WorkingCovariance(profiles, single_rows(residuals, functions), own, count)


@pytest.mark.parametrize("phi, theta", [(0.0, 0.0), (0.9, 0.0), (0.9, -0.5), (0.5, 0.4)])
@pytest.mark.parametrize("signal", [0.0, 1e3])
def test_the_working_spectrum_is_found_whatever_the_signal(rng, phi, theta, signal):
    cosines = scipy.fft.idct(np.eye(4000, 10), axis=0, norm="ortho")
    y = scipy.signal.lfilter([1, theta], [1, -phi], rng.normal(size=4000))
    y += signal * cosines[:, 1::4].sum(axis=1)
    long_run = working_covariance(hac.arma_spectra(hac.Bands(4000)), y, cosines).posterior.typical[
        0
    ]
    assert long_run == pytest.approx(((1 + theta) / (1 - phi)) ** 2, rel=0.4)


@pytest.mark.parametrize("tau2", [0.0, 1.0])
def test_the_working_intercepts_variance_is_found(rng, tau2):
    weights = np.resize([2.0, 40.0], 2000)
    y = np.sqrt(1 + tau2 * weights) * rng.normal(size=2000)
    found = working_covariance(cluster.random_intercepts(weights), y, np.empty((2000, 0)))
    assert found.posterior.typical[:2] == pytest.approx(1 + tau2 * weights[:2], rel=0.4)


def test_mallows_lam_for_one_coordinate():
    """The coordinate is 3, and the other 100 rows have the variance 2."""
    profiles = NoiseProfiles(np.ones((1, 101)), np.zeros(1), np.square, np.ones(101))
    y, function = np.append(3.0, np.full(100, 2**0.5)), np.eye(101, 1)
    lam, _, variance = working_covariance(profiles, y, function, 0.02).smoothing(free=True)
    assert (1 / (1 + lam), variance) == pytest.approx((1 - 2 / 9, 2), rel=1e-3)
    assert working_covariance(profiles, y, function, 0.02).smoothing(free=False)[0] == 0.02
    assert working_covariance(profiles, y, function, 5.0).smoothing(free=True)[0] == 5.0


@pytest.mark.parametrize("coordinate, error", [(3.0, 1e-5), (30.0, 1e-5), (3000.0, 1e-3)])
def test_pooling_many_groups_keeps_the_wald_pvalue(rng, coordinate, error):
    squares, ones = rng.lognormal(0, 2, (3000, 1)) * (rng.random((3000, 1)) < 0.9), np.ones(1)
    counts = rng.integers(1, 9, 3000) * 1.0
    weights = np.append(1.0, -(coordinate**2) * squares[:, 0] / (counts @ squares[:, 0]))
    exact = rpkrr.quadratic_form_sf(0.0, weights, np.append(1.0, counts), log=True)
    test = Wald(coordinate * ones, ones, squares**0.5, counts, 0.0)
    assert test.log_pvalue() == pytest.approx(exact - np.log(0.75), rel=error)


@pytest.mark.parametrize("n", [3000, 20_000])
def test_the_two_ways_to_square_the_scores_agree(rng, monkeypatch, n):
    x, z = rng.lognormal(size=(n, 2)), rng.normal(size=n)
    y = rng.normal(size=n) * x[:, 0]
    found = []
    for many in 0, np.inf:
        monkeypatch.setattr(group_scores, "_MANY_SCORES", many)
        result = rpkrr.distance_test(x, y, covariates=z)
        found.append([*result.log_pvalues, *result.distance_interval(), *result.fit.coef_stderr])
    np.testing.assert_allclose(*found, rtol=1e-6)
