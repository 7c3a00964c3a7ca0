"""All the candidates' laws at once, against SciPy's distributions and plain eigenvalues."""

import numpy as np
import pytest
import scipy.stats
from forms import forms
from numpy.testing import assert_allclose, assert_array_equal

from rpkrr._laws.law import NullLaw


@pytest.fixture
def candidates(rng):
    blocks = (0, 9), (0, 9), (9, 3), (0, 9)
    return forms(*((start, rng.random(size) ** 3, 1.0) for start, size in blocks))


def test_weights_are_the_eigenvalues(rng, candidates):
    root = rng.normal(size=(12, 5))
    law = NullLaw(candidates, root @ root.T)
    for j, d in enumerate(candidates.shrinkages):
        weights = np.linalg.svd(d[:, None] * root, compute_uv=False) ** 2
        assert_allclose(law.weights[j], np.pad(weights, (0, 9 - len(weights))), atol=1e-13)


@pytest.mark.parametrize("responses", [1, 20, 3000])
@pytest.mark.parametrize("dof", [0, 7, 500])
def test_tails_of_projections_are_chi_square_or_beta(rng, responses, dof):
    sizes = np.array([[1], [4]])
    law = NullLaw(forms(*((0, np.ones(k), 1.0) for k in (1, 4))), np.eye(4), dof)
    exact = scipy.stats.chi2(sizes)
    if dof:
        exact = scipy.stats.beta(sizes / 2, (dof - sizes) / 2, scale=dof)
    pvalues = rng.random((2, responses)) ** rng.choice([1, 2 if dof == 7 else 20], responses)
    values = exact.isf(pvalues)
    assert_allclose(law.log_tails(values), np.log(pvalues), rtol=1e-7, atol=1e-8)
    assert_allclose(law.quantiles(np.log([0.05, 0.05])), exact.isf(0.05)[:, 0], rtol=2e-3)


@pytest.mark.parametrize("dof", [0, 12, 1000])
def test_many_responses_get_the_tails_of_one(rng, candidates, dof):
    law = NullLaw(candidates, np.eye(12), dof)
    values = law.means[:, None] * np.exp(3 * rng.normal(size=(4, 2000)))
    values[:, :100], values[:, 100:200] = 0.0, values[:, 100, None]
    one_by_one = np.transpose([law.log_tails(column) for column in values.T[::20]])
    assert_allclose(law.log_tails(values)[:, ::20], one_by_one, rtol=1e-7, atol=1e-8)


def test_a_candidate_without_variance_has_no_evidence(candidates):
    law = NullLaw(candidates, np.zeros((12, 12)))
    assert_array_equal(law.log_tails(np.ones(4)), 0)
    assert_array_equal(law.quantiles(-np.ones(4)), np.inf)
