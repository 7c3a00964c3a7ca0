"""Binned means of all the rows, reliability diagrams, and transformed axes."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose

import rpkrr


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


@pytest.mark.parametrize("law", ["even", "skewed", "discrete", "kernel"])
def test_binned_means_use_every_row(rng, law):
    """Those of the pilot's rows alone would have errors of 0.08."""
    n = 400_000
    x = {"skewed": rng.lognormal(0, 0.5, n), "discrete": rng.integers(9, size=n) / 8}.get(law)
    x = rng.random(n) if x is None else x
    y = rng.normal(x)
    fit = rpkrr.kernel_ridge(x, y, kernel=rpkrr.Sobolev() if law == "kernel" else "auto")
    places, means = drawn(fit.plot(), "binned means")
    assert len(places) >= 9 and 0.002 < np.median(np.abs(means - places)) < 0.02
    if law == "discrete":
        assert_allclose(means, pd.Series(y).groupby(x).mean(), atol=1e-6)


def test_a_reliability_diagram(rng):
    def truth(chances):
        return scipy.special.expit(0.6 * scipy.special.logit(chances))

    predicted = rng.beta(2, 5, 50_000)
    y = rng.random(50_000) < truth(predicted)
    ax = rpkrr.plot.reliability(predicted, y)
    for label, tolerance in ("fit", 0.02), ("binned means", 0.08):
        places, heights = drawn(ax, label)
        assert places.min() > 0 and np.quantile(np.abs(heights - truth(places)), 0.9) < tolerance
    assert np.array_equal(*drawn(ax, "as predicted")) and "p = 1e-" in ax.get_title()
    with pytest.raises(ValueError, match="strictly between 0 and 1, but row 1"):
        rpkrr.plot.reliability([0.2, 1.0, 0.4], [0, 1, 1])


@pytest.mark.parametrize("term, inverse", [("log(b)", np.exp), ("I(1 / b)", np.reciprocal)])
def test_a_transformed_axis(rng, term, inverse):
    data = pd.DataFrame({"a": rng.random(2000), "b": rng.lognormal(0, 0.7, 2000)})
    data["y"] = rng.normal(np.cos(2 * np.log(data["b"])))
    fit = rpkrr.gam(f"y ~ s(a) + s({term})", data)
    ax = fit.plot("b", transformed=True, trends=True)
    places, heights = drawn(ax, "effect")
    assert (
        ax.get_xlabel() == term and np.ptp(np.diff(places)) < 0.05 * np.abs(np.diff(places)).mean()
    )
    assert_allclose(heights, fit.effect("b", inverse(places))["estimate"], atol=1e-6)
    assert [one.get_xlabel() for one in fit.plot(transformed=True).axes] == ["a", term]
    with pytest.raises(ValueError, match="one monotone transform; a has 0"):
        fit.plot("a", transformed=True)


def test_a_capped_column_has_its_transformed_axis(rng):
    data = pd.DataFrame({"a": np.minimum(rng.lognormal(7, 2, 20_000).round() + 1, 27_000)})
    data = data.assign(y=rng.normal(np.log(data["a"])), w=rng.random(20_000))
    fit = rpkrr.gam("y ~ log(a)", data, weights="w")
    assert fit.plot("a", transformed=True).get_xlabel() == "log(a)"
