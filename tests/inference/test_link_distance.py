"""Under a family, a strong effect's distance is on the link's scale."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special

import rpkrr

DRAWS = {
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "gamma": lambda rng, eta: rng.gamma(2, np.exp(eta) / 2),
    "binomial": lambda rng, eta: rng.binomial(1, scipy.special.expit(eta)),
}


@pytest.mark.parametrize("family", DRAWS)
def test_its_interval_covers_and_is_short(rng, family):
    x = rng.normal(size=1000)
    y = DRAWS[family](rng, np.tile(1.5 * x[:, None], 30))
    lower, upper = rpkrr.distance_test(x, y, family=family).distance_interval()
    assert np.mean((lower < 1.5 * x.std()) & (1.5 * x.std() < upper)) > 0.8
    assert np.mean(upper - lower) < (0.7 if family == "binomial" else 0.25)


@pytest.mark.parametrize("n", [3000, 20_000])
@pytest.mark.parametrize("errors", ["auto", "iid", "hac"])
def test_every_function_gives_it(rng, n, errors):
    x = rng.random(n)
    data = pd.DataFrame({"x": x, "y": DRAWS["gamma"](rng, 3 * np.sin(6 * x))})
    options = {"family": "gamma", "errors": errors}
    off_the_line = 3 * (np.sin(6 * x) - np.polyval(np.polyfit(x, np.sin(6 * x), 1), x))
    truths = [3 * np.sin(6 * x).std(), off_the_line.std()]
    tests = [
        rpkrr.distance_test(x, data.y, null=null, **options) for null in ("constant", "linear")
    ]
    assert [one.distance for one in tests] == pytest.approx(truths, 0.04)
    for table in rpkrr.gam("y ~ s(x)", data, **options).table, rpkrr.screen(data, "y", **options):
        assert [table.effect_distance[0], table.linearity_distance[0]] == pytest.approx(
            truths, 0.04
        )


def test_a_tolerance_is_on_that_scale_too(rng):
    x = rng.normal(size=3000)
    y = DRAWS["poisson"](rng, 1.5 * x)
    below, above = (rpkrr.distance_test(x, y, family="poisson", tolerance=t) for t in (1.2, 1.8))
    assert below.pvalue < 1e-3 and above.pvalue > 0.5


def test_one_row_does_not_decide_it(rng):
    x = np.append(rng.normal(size=5000), 6)
    y = np.append(rng.poisson(np.exp(0.3 * x[:-1] - 3)), 6)
    assert rpkrr.distance_test(x, y, family="poisson").distance < 0.6


def test_a_sum_of_many_columns_is_not_shrunk(rng):
    x = rng.normal(size=(3000, 5))
    result = rpkrr.distance_test(x, DRAWS["binomial"](rng, x.sum(axis=1)), family="binomial")
    lower, upper = result.distance_interval(0.99)
    assert lower < x.sum(axis=1).std() < upper < lower + 0.6


@pytest.mark.parametrize("errors", ["auto", "iid"])
def test_a_sparse_y_has_it_too(rng, errors):
    x = rng.normal(size=2000)
    y = DRAWS["poisson"](rng, np.outer(x, [1.5, 0.0, 1.0]) - 2)
    sparse, dense = (
        rpkrr.distance_test(x, one, family="poisson", errors=errors).distance
        for one in (scipy.sparse.csr_array(y), y)
    )
    assert sparse == pytest.approx(dense, 1e-3)
    assert sparse[[0, 2]] == pytest.approx([1.5, 1.0], 0.15)


def test_another_terms_level_without_events_does_not_undo_it(rng):
    data = pd.DataFrame({"x": rng.normal(size=3000), "k": rng.choice(list("abcde"), 3000)})
    data["y"] = DRAWS["poisson"](rng, 1.5 * data.x) * (data.k != "c")
    with pytest.warns(rpkrr.RPKRRWarning, match="separation"):
        table = rpkrr.gam("y ~ s(x) + k", data, family="poisson").table
    assert table.effect_distance[0] == pytest.approx(1.5, 0.06)
