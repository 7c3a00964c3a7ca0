"""Every route to the sketched products, and T from them, against dense and 60-digit arithmetic."""

import numpy as np
import pytest
import reference
import scipy.sparse
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._bases.kernels import tiles


def inverse_quadratic(a, b):
    return 1 / (1 + ((a[:, None] - b) ** 2).sum(axis=2))


RADIAL = [
    rpkrr.Gaussian(),
    rpkrr.Gaussian([0.5, 1, 2]),
    *(rpkrr.Matern(nu, 1.3) for nu in (0.5, 1.5, 2.5)),
    inverse_quadratic,
]
SPLINES = [kind(m) for kind in (rpkrr.Sobolev, rpkrr.PeriodicSobolev) for m in (1, 2, 3, 4)]


def design(rng, kernel, n):
    return rng.random(n) if kernel in SPLINES else rng.normal(size=(n, 3))


def assert_products(x, y, kernel, sketch, result):
    k = reference.kernel_matrix(kernel, x) / len(x)
    s = sketch.toarray() if scipy.sparse.issparse(sketch) else sketch
    b = k @ s.T
    for got, expected in (result.SK2St, b.T @ b), (result.SKSt, s @ b), (result.SKy, b.T @ y):
        assert_allclose(got, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("kernel", RADIAL + SPLINES)
@pytest.mark.parametrize("sparse", [False, True])
def test_products(isa, rng, kernel, sparse):
    for n, s in (5, 2), (203, 13), (530, 27):
        x, y = design(rng, kernel, n), rng.normal(size=(n, 2))
        sketch = rng.normal(size=(s, n))
        if sparse:
            sketch = scipy.sparse.csr_array(sketch * (rng.random((s, n)) < 4 / n))
        assert_products(x, y, kernel, sketch, rpkrr.sketch_gram(x, y, kernel=kernel, sketch=sketch))


@pytest.mark.parametrize("kernel", RADIAL + SPLINES)
def test_statistic(rng, kernel):
    x, y, sketch = design(rng, kernel, 300), rng.normal(size=300), rng.normal(size=(9, 300))
    lam = np.linalg.eigvalsh(reference.kernel_matrix(kernel, x) / 300)[-3]
    result = rpkrr.distance_test(x, y, null="zero", kernel=kernel, sketch=sketch, lam=lam)
    delta = reference.smoother(kernel, x, sketch, lam)
    assert result.statistic == pytest.approx(np.mean((delta @ y) ** 2), rel=1e-7)
    assert result.df == pytest.approx(np.trace(delta), rel=1e-6)


@pytest.mark.parametrize("order, s", [(2, 40), (3, 20), (4, 20)])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("sparse", [False, True])
def test_statistic_where_the_textbook_solve_fails(rng, monkeypatch, order, s, periodic, sparse):
    n, lam = 100, (np.pi * s / 2) ** (-2 * order)
    x, y, sketch = rng.random(n), rng.normal(size=n), rng.normal(size=(s, n))
    sketch *= rng.random((s, n)) < (0.08 if sparse else 1)
    expected = reference.precise_statistic(order, periodic, x, y, sketch, lam)
    kernel = (rpkrr.PeriodicSobolev if periodic else rpkrr.Sobolev)(order, (0, 1))
    given = scipy.sparse.csr_array(sketch) if sparse else sketch
    for sweep_from in (512, 32):
        monkeypatch.setattr(tiles, "SWEEP_FROM", sweep_from)
        result = rpkrr.distance_test(x, y, null="zero", kernel=kernel, sketch=given, lam=lam)
        assert result.statistic == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("d", [1, 2, 4, 7])
def test_offset_points_and_many_panels(isa, rng, monkeypatch, d):
    monkeypatch.setattr(tiles, "PANEL", 48)
    x, y, sketch = rng.normal(size=(500, d)) + 1e8, rng.normal(size=500), rng.normal(size=(5, 500))
    kernel = rpkrr.Gaussian()
    assert_products(x, y, kernel, sketch, rpkrr.sketch_gram(x, y, kernel=kernel, sketch=sketch))


@pytest.mark.parametrize("name", ["gaussian", "rademacher"])
def test_random_sketches_have_variance_one_over_s(name):
    # A narrow kernel on distinct points is the identity, so SKy with y = I shows S.
    options = {"kernel": rpkrr.Gaussian(1e-3), "sketch": name, "sketch_size": 16}
    sketch = 400 * rpkrr.sketch_gram(np.arange(400.0), np.eye(400), **options).SKy
    assert np.mean(16 * sketch**2) == pytest.approx(1, abs=3.5 * np.sqrt(2 / sketch.size))
    assert np.allclose(np.abs(sketch), 0.25) == (name == "rademacher")


@pytest.mark.parametrize("kernel", [rpkrr.Gaussian(), rpkrr.Sobolev()])
def test_eigen_sketch_finds_the_leading_eigenvalues(rng, kernel):
    x = design(rng, kernel, 600)
    result = rpkrr.sketch_gram(x, kernel=kernel, sketch="eigen", sketch_size=10)
    expected = np.linalg.eigvalsh(reference.kernel_matrix(kernel, x) / 600)[::-1][:10]
    assert_allclose(result.SKSt, np.diag(expected), rtol=1e-7, atol=1e-13)
    assert result.SKy is None


@pytest.mark.parametrize("kernel", [rpkrr.Matern(), inverse_quadratic, rpkrr.Sobolev(1)])
@pytest.mark.parametrize("name", ["nystrom", "sparse", "exact"])
def test_named_sketches_against_their_own_matrix(rng, kernel, name):
    x, y = design(rng, kernel, 200), rng.normal(size=200)
    options = {"kernel": kernel, "sketch": name, "sketch_size": None if name == "exact" else 12}
    k = reference.kernel_matrix(kernel, x) / 200
    sketch = np.linalg.solve(k, rpkrr.sketch_gram(x, np.eye(200), **options).SKy.T).T
    assert (np.abs(sketch) > 1e-4).sum(axis=1).max() == (8 if name == "sparse" else 1)
    expected = np.mean((reference.smoother(kernel, x, sketch, 1e-3) @ y) ** 2)
    result = rpkrr.distance_test(x, y, null="zero", lam=1e-3, **options)
    assert result.statistic == pytest.approx(expected, rel=1e-7)


def test_sparse_sketch_that_touches_every_row(rng):
    n = 5000
    x, y = rng.random(n), rng.normal(size=n)
    sketch = scipy.sparse.csr_array((rng.choice([-1, 1], n), (rng.integers(10, size=n), range(n))))
    for kernel in rpkrr.Sobolev(), rpkrr.Matern(0.5):
        sparse, dense = (
            rpkrr.distance_test(x, y, kernel=kernel, sketch=s, lam=1e-4)
            for s in (sketch, sketch.toarray())
        )
        assert sparse.statistic == pytest.approx(dense.statistic, rel=1e-8)
        assert_allclose(sparse.fit.predict(x[:5]), dense.fit.predict(x[:5]), atol=1e-8)
