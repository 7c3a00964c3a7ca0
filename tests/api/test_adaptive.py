import math

import numpy as np
import pytest
import reference
import scipy.optimize

import rpkrr


@pytest.mark.parametrize("periodic", [False, True])
def test_each_order_is_a_distance_test(rng, periodic):
    x, sketch, covariates = rng.random(300), rng.normal(size=(12, 300)), rng.normal(size=300)
    y = 0.3 * np.sin(6 * x) + rng.normal(size=300)
    options = {"sketch": sketch, "null": "linear", "covariates": covariates}
    result = rpkrr.adaptive_test(x, y, periodic=periodic, **options)
    assert result.orders == (1, 2, 3, 4)
    for i, m in enumerate(result.orders):
        lam = (math.log(math.log(300)) / 300**2) ** (2 * m / (4 * m + 1)) / (2 * np.pi) ** (2 * m)
        kernel = (rpkrr.PeriodicSobolev if periodic else rpkrr.Sobolev)(m)
        alone = rpkrr.distance_test(x, y, kernel=kernel, lam=lam, **options)
        assert result.statistics[i] == pytest.approx(alone.statistic)
        assert result.log_pvalues[i] == pytest.approx(alone.log_pvalue)
    assert result.order == result.orders[result.log_pvalues.argmin()]
    assert 0 < result.log_pvalue - result.log_pvalues.min() < math.log(4)
    assert f"order {result.order}" in repr(result)


def test_asymptotic_rule_is_the_gumbel_limit(rng):
    x, y, sketch = rng.random(200), rng.normal(size=200), rng.normal(size=(10, 200))
    options = {"periodic": True, "null": "zero", "noise_var": 1, "method": "asymptotic"}
    result = rpkrr.adaptive_test(x, y, orders=[2, 3], sketch=sketch, **options)
    taus = []
    for m, lam in zip([2, 3], result.lams, strict=True):
        delta = reference.smoother(rpkrr.PeriodicSobolev(m), x, sketch, lam)
        squared = delta @ delta
        taus.append((y @ squared @ y - np.trace(squared)) / np.sqrt(2 * np.sum(squared**2)))
    b = scipy.optimize.brentq(lambda b: 2 * np.pi * b**2 * np.exp(b**2) - 9, 0, 3)
    assert result.zscores == pytest.approx(taus, rel=1e-5)
    assert result.pvalue == pytest.approx(1 - np.exp(-np.exp(-b * (max(taus) - b))), rel=1e-5)


@pytest.mark.parametrize("n, orders", [(8103, (2,)), (8104, (2, 3))])
def test_the_papers_orders_grow_with_n(n, orders):
    x, y = rpkrr.datasets.make_beta_mixture(n, rng=1)
    assert rpkrr.adaptive_test(x, y, method="asymptotic").orders == orders


@pytest.mark.parametrize(
    "options, message",
    [
        ({"orders": []}, "orders must hold"),
        ({"orders": [2, 2]}, "none twice"),
        ({"orders": [7]}, "orders must be from 1 to 6"),
        ({"orders": 3}, "orders must be a sequence"),
        ({"periodic": "yes"}, "periodic must be"),
        ({"sketch_size": [5, 5]}, "sketch_size has 2 entries"),
        ({"domain": (0, 0.5)}, "outside the kernel's domain"),
    ],
)
def test_bad_options(rng, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.adaptive_test(rng.random(50), rng.random(50), **options)
