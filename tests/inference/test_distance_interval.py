"""The distance from the null, its interval, and the test of a tolerance."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._inference.distance import Distance

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.mark.parametrize("functions", [1, 5, 40])
@pytest.mark.parametrize("squares", [12.0, 90.0, 5000.0])
def test_the_law_is_nearly_the_noncentral_chi_square(functions, squares):
    z, one = np.full((functions, 1), (squares / functions) ** 0.5), np.ones(1)
    distance = Distance.of(z, np.eye(functions), False, 1e12 * one, one, 0 * one)
    for bound, tail in zip(distance.interval(0.9), (0.05, 0.95), strict=True):
        if bound[0] > 0 and squares > functions:
            assert scipy.stats.ncx2.sf(squares, functions, bound[0] ** 2) == pytest.approx(
                tail, abs=0.012
            )


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "hac"])
@pytest.mark.parametrize("size", [0.0, 0.3, 2.0])
def test_coverage_and_size_at_the_tolerance(rng, errors, size):
    x, groups = rng.random(1000), np.arange(1000) // 20
    mean = x + size * np.sin(7 * x)
    truth = size * np.std(np.sin(7 * x) - np.polyval(np.polyfit(x, np.sin(7 * x), 1), x))
    noise = rng.normal(size=(1000, 60)) * (1 if errors == "iid" else 0.5 + x[:, None])
    options = {"errors": errors, "groups": groups if errors == "cluster" else None}
    result = rpkrr.distance_test(
        x, mean[:, None] + noise, null="linear", tolerance=truth, **options
    )
    lower, upper = result.distance_interval()
    # At a true 0.05, 60 draws exceed these once in 1,400 times.
    assert np.sum((truth < lower) | (upper < truth)) <= 9 and np.sum(result.pvalue < 0.05) <= 9
    assert np.median(upper - lower) < 0.3 and np.median(result.distance) == pytest.approx(
        truth, abs=0.07
    )


def test_a_tolerance_below_the_distance_is_rejected(rng):
    x = rng.random(20_000)
    data = pd.DataFrame({"x": x, "y": rng.normal(x)})
    for tolerance, rejected in (0.2, True), (0.35, False):
        test = rpkrr.distance_test(data.x, data.y, tolerance=tolerance)
        tables = (
            rpkrr.screen(data, "y", tolerance=tolerance),
            rpkrr.additive_model(data, "y", tolerance=tolerance).table,
        )
        assert test.pvalue < 1e-10 if rejected else test.pvalue > 0.99
        for table in tables:
            found = table[["effect_pvalue", "effect_distance", "effect_distance_upper"]].values[0]
            assert_allclose(found, [test.pvalue, test.distance, test.distance_interval()[1]], 1e-4)
    with pytest.raises(ValueError, match="tolerance must be 0 or more"):
        rpkrr.distance_test(data.x, data.y, tolerance=-1)


def test_a_true_line_on_a_million_rows_is_shown_to_be_near_enough(rng):
    x = rng.random(10**6)
    result = rpkrr.distance_test(x, x[:, None] + rng.normal(size=(10**6, 9)), null="linear")
    assert np.median(result.distance_interval()[1]) < 0.006


def test_detail_products_weights_and_units_all_count(rng):
    x = rng.random((20_000, 3))
    noise, weights = rng.normal(size=20_000), np.where(x[:, 0] < 0.5, 9.0, 1.0)
    assert rpkrr.distance_test(x[:, 0], np.sin(300 * x[:, 0]) + noise).distance == pytest.approx(
        0.707, abs=0.03
    )
    product = 12 * (x[:, 0] - 0.5) * (x[:, 2] - 0.5)
    result = rpkrr.distance_test(x, 1e50 * (product + noise), null="additive")
    assert result.distance == pytest.approx(1e50, 0.03) and "x[0]:x[2]" in repr(result)
    step = (x[:, 0] < 0.5) * 1.0
    assert rpkrr.distance_test(
        step, step + noise / weights**0.5, weights=weights
    ).distance == pytest.approx(0.3, abs=0.02)


def test_a_sparse_y_has_the_distance_of_a_dense_one(rng):
    x = rng.random(5000)
    mean = np.exp(np.outer(np.sin(6 * x), [0.2, 0.6]) + np.array([-1, 1]))
    y = rng.poisson(mean)
    dense, sparse = (
        rpkrr.distance_test(x, one, family="poisson") for one in (y, scipy.sparse.csr_array(y))
    )
    assert_allclose(sparse.distance, dense.distance, 1e-4)  # The second is strong, and is fitted.
    assert_allclose(sparse.distance_interval(), dense.distance_interval(), 1e-4)
    assert_allclose(sparse.distance, np.log(mean).std(axis=0), atol=0.05)
