import dataclasses
import math

import numpy as np
import pytest
import reference
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

import rpkrr
from rpkrr import datasets, theory


def test_table_one():
    n, log = 2**45, 45 * math.log(2)
    for rates, expected in [
        (theory.polynomial_rates(n, 2, "estimation"), (2.0**-36, 2**9, 2.0**-36)),
        (theory.polynomial_rates(n, 2, "testing"), (2.0**-40, 2**10, 2.0**-40)),
        (theory.exponential_rates(n, 2, "estimation"), (log**0.5 / n, log**0.5, log**0.5 / n)),
        (theory.exponential_rates(n, 2, "testing"), (log**0.25 / n, log**0.5, log**0.25 / n)),
    ]:
        assert_allclose(dataclasses.astuple(rates), expected)
    with pytest.raises(ValueError, match="goal must be"):
        theory.polynomial_rates(100, 2, "both")


@pytest.mark.parametrize(
    "kernel, lam", [(rpkrr.Sobolev(), 1e-8), (rpkrr.Matern(), 1e-3), (rpkrr.Matern(), 2)]
)
@pytest.mark.parametrize("sparse", [False, True])
def test_against_the_full_eigendecomposition(rng, kernel, lam, sparse):
    x = rng.normal(size=600)
    sketch = (
        rng.normal(size=(80, 600)) * (rng.random((80, 600)) < (0.02 if sparse else 1)) / 80**0.5
    )
    values, vectors = np.linalg.eigh(reference.kernel_matrix(kernel, x) / 600)
    above = values > lam
    tail = theory.eigen_tail(x, lam, kernel=kernel)
    assert (tail.count, tail.tail_sum) == (
        above.sum(),
        pytest.approx(values[~above].sum(), rel=1e-6),
    )
    given = scipy.sparse.csr_array(sketch) if sparse else sketch
    check = theory.satisfiability(x, given, lam, kernel=kernel)
    head, rest = (
        sketch @ vectors[:, above],
        sketch @ vectors[:, ~above] * np.abs(values[~above]) ** 0.5,
    )
    distortion = np.abs(np.linalg.eigvalsh(head.T @ head) - 1).max(initial=0)
    constant = np.linalg.norm(rest, 2) / lam**0.5
    assert_allclose([check.distortion, check.constant], [distortion, constant], rtol=1e-4)
    assert check.holds == (distortion <= 0.5 and constant <= 2)


def test_separation(rng):
    x, sketch, kernel = rng.random(200), rng.normal(size=(10, 200)), rpkrr.PeriodicSobolev()
    fourth = np.linalg.matrix_power(reference.smoother(kernel, x, sketch, 1e-5), 4)
    expected = math.sqrt(1e-5 + math.sqrt(2 * np.trace(fourth)) / 200)
    assert theory.separation(x, 1e-5, kernel=kernel, sketch=sketch) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("options", [{}, {"lam": "gcv"}, {"lam": "rate", "null": "linear"}])
def test_power_is_the_tests_rejection_rate(rng, options):
    x = rng.random(100)
    f = 0.8 * np.sin(9 * x)
    y = f[:, None] + 2 * rng.normal(size=(100, 1500))
    p = rpkrr.distance_test(x, y, errors="iid", **options).pvalue
    power, size = theory.power(x, np.c_[f, 0 * f], noise_var=4, **options)
    assert abs(power - np.mean(p <= 0.05)) < reference.sampling_error(power, 1500)
    assert abs(size - 0.05) < reference.sampling_error(0.05, 32768)


def test_power_of_two_groups_is_the_z_tests():
    x = np.arange(100) % 2
    expected = scipy.stats.ncx2.sf(scipy.stats.chi2.isf(0.01, 1), 1, 25 * 0.5**2)
    power = theory.power(x, lambda x: x / 2, known_variance=True, level=0.01)
    assert abs(power - expected) < reference.sampling_error(expected, 32768)
    with pytest.raises(ValueError, match="f has 3 rows"):
        theory.power(x, [1, 2, 3])


def test_datasets():
    u = np.linspace(0, 1, 9)
    assert_allclose(
        datasets.beta_mixture(u),
        3 * scipy.stats.beta.pdf(u, 30, 17) + 2 * scipy.stats.beta.pdf(u, 3, 11),
    )
    assert datasets.polynomial([[2, 3, 5]]) == 4 + 12 + 120
    x, y = datasets.make_beta_mixture(5000, 2, rng=1)
    samples = [(x, "uniform"), (y - 2 * datasets.beta_mixture(x), "norm")]
    x, y = datasets.make_polynomial(5000, 2, rng=1)
    samples += [(x.ravel(), "norm"), (y - 2 * datasets.polynomial(x), "norm")]
    assert all(scipy.stats.kstest(*sample).pvalue > 1e-3 for sample in samples)
