"""The automatic kernel's components, and a sketch that grows with the detail in the data."""

import numpy as np
import pytest
import scipy.signal

import rpkrr


@pytest.mark.parametrize("sigma", [1, 3])
def test_skewed_x_is_seen_on_its_ranks(rng, sigma):
    z = rng.normal(size=5000)
    mean, x = 0.08 * np.sin(2 * z), np.exp(sigma * z)
    assert rpkrr.theory.power(x, mean) > 0.69
    result = rpkrr.distance_test(x, 10 * mean + rng.normal(size=5000))
    assert result.component == "ranks of x" and "ranks of x" in repr(result)
    assert np.mean((result.fit.predict(x) - 10 * mean) ** 2) < 0.01


@pytest.mark.parametrize(
    "mean, component",
    [
        (lambda x: 0.3 * np.sin(3 * x[:, 4]), "x[4]"),
        (lambda x: 0.3 * x[:, 0] * x[:, 1], "products of 2 columns"),
        (lambda x: 0.4 * x[:, 0] * x[:, 1] * x[:, 2], "products of 3 columns"),
    ],
)
def test_the_result_says_what_carried_the_evidence(rng, mean, component):
    x = rng.normal(size=(2000, 8))
    y = mean(x) + rng.normal(size=2000)
    result = rpkrr.distance_test(x, y)
    assert result.pvalue < 1e-6 and result.component.endswith(component)
    named = rpkrr.distance_test(x, y - mean(x), kernel=rpkrr.Gaussian(2))
    assert set(named.components) == {"all columns"}


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("n, d", [(40, 3), (1000, 1), (1000, 6)])
def test_the_search_over_components_holds_its_size(rng, n, d):
    x, y = rng.lognormal(size=(n, d)), rng.normal(size=(n, 4000))
    pvalues = rpkrr.distance_test(x, y, errors="iid").pvalue
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.011)


@pytest.mark.parametrize("ordered", [False, True])
def test_fine_detail_is_found_and_followed(rng, ordered):
    x = np.linspace(0, 1, 600) if ordered else rng.random(600)
    mean = np.sin(50 * np.pi * x)
    y = mean + 0.1 * rng.normal(size=600)
    result = rpkrr.distance_test(x, y)
    assert result.pvalue < 1e-10 and result.sketch_size > 100
    for fit in result.fit, rpkrr.kernel_ridge(x, y):
        assert np.sqrt(np.mean((fit.predict(x) - mean) ** 2)) < 0.07
    with pytest.warns(rpkrr.RPKRRWarning) as caught:
        rpkrr.distance_test(x, y, sketch_size=20)
    assert ["sketch_size" in str(one.message) for one in caught] == [True]
    assert "errors" not in str(caught[0].message)


def test_only_the_responses_with_detail_are_refined(rng):
    x = rng.random(600)
    y = rng.normal(size=(600, 2)) + np.outer(np.sin(50 * np.pi * x), [0, 3])
    result = rpkrr.distance_test(x, y)
    for j in range(2):
        alone = rpkrr.distance_test(x, y[:, j])
        assert result.log_pvalue[j] == pytest.approx(alone.log_pvalue, rel=1e-6)
        assert result.fit.predict(x)[:, j] == pytest.approx(alone.fit.predict(x))


@pytest.mark.parametrize("rho", [0.5, 0.9, 0.99])
def test_serial_correlation_warns_though_it_passes_for_detail(rng, rho):
    noise = scipy.signal.lfilter([1], [1, -rho], rng.normal(size=1000))
    with pytest.warns(rpkrr.RPKRRWarning, match="serial correlation"):
        assert rpkrr.distance_test(np.arange(1000), noise).sketch_size > 40


@pytest.mark.parametrize("errors", ["auto", "iid"])
def test_a_finer_scan_goes_on_where_the_coarser_ended(rng, errors):
    x = rng.random(3000)
    y = rng.normal(np.sin(56 * np.pi * x) / 2)
    finer, first = (rpkrr.distance_test(x, one, errors=errors) for one in (y, rng.normal(x)))
    assert finer.sketch_size > first.sketch_size and finer.pvalue < 1e-10
    # A sixteenth of λ doubles the degrees of freedom.
    assert first.lams.min() / 32 < finer.lams.max() < first.lams.min()
    # Its search costs as much as so many separate tries, at 0.5% of the level.
    bound = finer.log_pvalues.min() + np.log(len(finer.lams) / 0.005)
    assert finer.log_pvalue <= bound + 1e-9
    assert errors == "auto" or finer.log_pvalue == pytest.approx(bound)
