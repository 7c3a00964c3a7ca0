"""The moment pass and the sweep against the general blockwise path, on the same S."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._bases.kernels import expansion, routes, splines, tiles

DESIGNS = {
    "uniform": lambda rng, n: rng.random(n),
    "tied": lambda rng, n: rng.integers(24, size=n) / 24,
    "clustered": lambda rng, n: rng.choice([0.1, 0.5, 0.52, 0.9], n) + 2e-3 * rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n) / 40,
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", [rpkrr.Sobolev, rpkrr.PeriodicSobolev])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("sparse", [False, True])
def test_fast_routes_agree_with_the_general_one(rng, monkeypatch, design, kind, order, sparse):
    n, s = 900, 8
    x, y = DESIGNS[design](rng, n), rng.normal(size=(n, 2))
    sketch = rng.normal(size=(s, n))
    if sparse:
        sketch = scipy.sparse.csr_array(sketch * (rng.random((s, n)) < 6 / n))
    options = {"kernel": kind(order), "sketch": sketch, "weights": rng.uniform(0.9, 1.1, n)}
    options["lam"] = (4 * np.pi) ** (-2 * order)
    new = np.linspace(x.min() - 0.1 * np.ptp(x), x.max() + 0.1 * np.ptp(x), 30)

    def run():
        fit = rpkrr.kernel_ridge(x, y, **options)
        return (
            rpkrr.distance_test(x, y, **options).statistic,
            fit.predict(new),
            fit._predictor.parts[0].curve.design.basis,
        )

    *fast, basis = run()
    assert isinstance(basis, splines.Spline if sparse else expansion.Expansion)
    monkeypatch.setattr(routes, "SPLINE_ENTRIES", 0)
    monkeypatch.setattr(tiles, "SWEEP_FROM", n + 1)
    *general, basis = run()
    assert isinstance(basis, expansion.Expansion)
    assert_allclose(fast[0], general[0], rtol=1e-6)
    assert_allclose(fast[1], general[1], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"errors": "robust"}, {"null": "linear"}])
def test_all_orders_at_once(isa, rng, monkeypatch, options):
    x, y = rng.random(600), rng.normal(size=600)
    fast = rpkrr.adaptive_test(x, y, sketch_size=10, orders=(1, 2, 3), **options)
    monkeypatch.setattr(routes, "SPLINE_ENTRIES", 0)
    general = rpkrr.adaptive_test(x, y, sketch_size=10, orders=(1, 2, 3), **options)
    assert_allclose(fast.statistics, general.statistics, rtol=1e-6)
    assert fast.pvalue == pytest.approx(general.pvalue, rel=1e-3)


def test_an_isolated_group_gets_its_own_knots(rng):
    x = np.append(rng.normal(size=19_900), rng.normal(15, 0.3, 100))
    assert rpkrr.distance_test(x, 0.8 * (x > 10) + rng.normal(size=x.size)).pvalue < 1e-6
