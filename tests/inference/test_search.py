"""The search's p-value, against plain simulation and against cases that have a formula."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from forms import forms
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

from rpkrr._ext import loops
from rpkrr._ext.search import Search
from rpkrr._laws.candidates import Selection
from rpkrr._laws.law import NullLaw


def scan(start, size, count, prior=1.0):
    """One kernel's candidates, from smooth to rough."""
    index = np.arange(1, size + 1)
    return [
        (start, 1 / (1 + (index / cut) ** 4), prior if j == 0 else prior / 2)
        for j, cut in enumerate(np.geomspace(1, 0.75 * size, count))
    ]


def two_kernels(dof, size=7):
    """Cosines in a skewed x and in its ranks: R with R Rᵀ the covariance, and the candidates."""
    ranks = (np.arange(dof + 1) + 0.5) / (dof + 1)
    bases = [np.cos(np.pi * np.outer(u, np.arange(size + 1))) for u in (ranks, ranks**2)]
    columns = np.hstack([np.linalg.qr(basis)[0][:, 1:] for basis in bases])
    root = columns.T @ scipy.linalg.null_space(np.ones((1, dof + 1)))
    return root, scan(0, size, 4) + scan(size, size, 3, 0.4)


def search_of(candidates, covariance, dof=0):
    return Search(forms(*candidates), dof).under(covariance)


def assert_within_two_percent(found, rejections):
    """The plain simulation's own error is allowed three standard deviations."""
    assert found == pytest.approx(rejections.mean(), rel=0.02 + 3 / np.sqrt(rejections.sum()))


@pytest.mark.parametrize("dof, known", [(9, False), (24, False), (24, True)])
def test_two_kernels_against_plain_simulation(rng, dof, known):
    """With 9 degrees of freedom for 14 scores, the covariance is singular."""
    root, candidates = two_kernels(dof)
    search = search_of(candidates, root @ root.T, 0 if known else dof)
    law = NullLaw(forms(*candidates), root @ root.T, 0 if known else dof)
    normals = rng.standard_normal((dof, 2**19), np.float32)
    values = law.coefficients @ (root @ normals) ** 2
    values /= 1.0 if known else np.mean(normals**2, axis=0)
    for log_p in -1.5, -3.0, -3.8, -5.0:
        limits = law.quantiles(log_p + np.log([prior for *_, prior in candidates]))
        assert_within_two_percent(
            np.exp(search.adjusted(np.array([log_p])))[0], (values > limits[:, None]).any(0)
        )


@pytest.mark.parametrize("rest", [None, 25.0])
def test_gcv_against_plain_simulation(rng, rest):
    variances = np.array([0.4, 1.3, 1.0, 0.8, 1.0, 1.0]) if rest else np.ones(6)
    grid = forms(*((start, d, 1.0) for start, d, _ in scan(0, 6, 10)))
    law, dof, d = NullLaw(grid, np.diag(variances)), 30, grid.shrinkages
    selection = Selection(d * (2 - d), (dof - grid.dfs) ** 2, dof, rest)
    squares = variances[:, None] * rng.standard_normal((6, 2**19)) ** 2
    total = squares.sum(axis=0) + rng.chisquare(dof - 6, 2**19)
    rejects = law.coefficients @ squares > law.quantiles(np.full(10, -3.4))[:, None]
    chosen = rejects[selection.pick(squares, total), np.arange(2**19)]
    assert_within_two_percent(
        np.exp(Search(grid, 0, selection).under(law.covariance).adjusted(np.array([-3.4])))[0],
        chosen,
    )


@pytest.mark.parametrize("level, tolerance", [(3.5, 0.02), (7, 0.05), (20, 0.12), (50, 0.2)])
def test_nested_chi_squares_far_into_the_tail(level, tolerance):
    """P(χ²₃ > a, or χ²₃ + χ²₂ > b) = P(χ²₃ > a) + ∫₀ᵃ density₃(q) exp(−(b − q) / 2) dq."""
    candidates = [(0, np.ones(size), 1.0) for size in (3, 5)]
    a, b = chi2.isf(np.exp(-level), [3, 5])
    beyond, _ = scipy.integrate.quad(lambda q: chi2.pdf(q, 3) * np.exp(level - (b - q) / 2), 0, a)
    price = np.exp(search_of(candidates, np.eye(5)).adjusted(np.array([-level], float))[0] + level)
    assert price == pytest.approx(1 + beyond, rel=tolerance)


def test_fifty_kernels_with_copies_and_uneven_priors():
    """A copy with a smaller prior costs nothing, and the 25 originals are independent."""
    priors = 0.1 / np.arange(1, 26)
    d = np.array([1.0, 0.8, 0.3])
    candidates = [(3 * j, d, prior) for j, prior in enumerate([*priors, *priors / 2])]
    log_p = np.array([0.0, -1.0, -2.0, -3.0, -8.0, -30.0])
    found = search_of(candidates, np.kron(np.ones((2, 2)), np.eye(75))).adjusted(log_p)
    exact = -np.expm1(np.log1p(-np.outer(np.exp(log_p), priors)).sum(axis=1))
    assert_allclose(np.exp(found[:4]), exact[:4], rtol=0.02)
    assert_allclose(np.exp(found[4:]), exact[4:], rtol=0.1)


@pytest.mark.parametrize("dof", [1, 2, 3, 9, 200])
def test_monotone_and_between_one_try_and_bonferroni(dof):
    root, candidates = two_kernels(dof, min(dof, 7))
    log_p = -np.append(0, np.geomspace(1e-3, 1e4, 500))
    found = search_of(candidates, root @ root.T, dof).adjusted(log_p)
    bound = log_p + np.log(sum(prior for *_, prior in candidates))
    assert found[0] == 0 and (np.diff(found) < 0).all()
    assert (log_p - 1e-12 <= found).all() and (found <= bound + 1e-12).all()
    assert found[-1] == pytest.approx(bound[-1], abs=1e-9)


def test_one_candidate_costs_nothing_whatever_its_prior():
    search = search_of(scan(0, 4, 1, prior=0.25), np.eye(4))
    assert search.adjusted(np.atleast_1d(np.log(0.03 / 0.25))) == pytest.approx(np.log(0.03))
    assert search.adjusted(np.atleast_1d(np.log(1 / 0.25))) == 0


@pytest.mark.parametrize("variance", [0.0, 1e-40, 1e40])
def test_a_kernel_may_have_any_scale_or_no_variance(variance):
    covariance = np.diag([1.0] * 4 + [variance] * 4)
    found = search_of(scan(0, 4, 1) + scan(4, 4, 1), covariance).adjusted(
        np.atleast_1d(np.log(0.02))
    )
    assert np.exp(found) == pytest.approx(1 - 0.98**2 if variance else 0.02, rel=0.02)


def test_result_ignores_order_of_calls_and_instruction_set(isa):
    root, candidates = two_kernels(40)
    log_p = -np.geomspace(0.1, 200, 30)
    together = search_of(candidates, root @ root.T, 40).adjusted(log_p)
    search = search_of(candidates, root @ root.T, 40)
    assert_array_equal([search.adjusted([one])[0] for one in log_p[::-1]], together[::-1])

    loops.select("baseline")
    assert_allclose(search_of(candidates, root @ root.T, 40).adjusted(log_p), together, rtol=1e-5)


def test_result_moves_smoothly_with_the_covariance(rng):
    root, candidates = two_kernels(40)
    roots = [root * (1 + 1e-9 * rng.normal(size=root.shape)) for _ in range(20)]
    found = [search_of(candidates, one @ one.T, 40).adjusted([-4.0]) for one in roots]
    assert np.ptp(found) < 1e-6
