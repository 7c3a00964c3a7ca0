"""Terms that the other curves of a model could also fit."""

import numpy as np
import pandas as pd
import pytest

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
SEASON = "y ~ s(year, k=20) + s(year, period=1, k=8)"


def pvalue(formula, row, **columns):
    return rpkrr.gam(formula, pd.DataFrame(columns), n_threads=1).table.effect_pvalue[row]


def wiggly(rng, x, length):
    """About a draw of the Gaussian process with this length scale."""
    angles = np.outer(x, rng.normal(size=50) / length) + rng.uniform(0, 2 * np.pi, 50)
    return np.cos(angles).sum(axis=1) / 5


def test_a_season_is_found_beside_a_trend(rng):
    year = np.arange(300) / 100
    y = rng.normal(year / 3 + np.sin(2 * np.pi * year), 0.3)
    assert pvalue(SEASON, 1, year=year, y=y) < 1e-10


def test_a_wiggly_trend_is_not_taken_for_a_season(rng):
    """The sum of −2 log p has the mean 60 and the standard deviation 11."""
    year = np.arange(200) / 100
    draws = (rng.normal(wiggly(rng, year, 0.3), 0.3) for _ in range(30))
    pvalues = [pvalue(SEASON, 1, year=year, y=y) for y in draws]
    assert 30 < -2 * np.log(pvalues).sum() < 95


def test_a_wiggly_curve_is_not_taken_for_a_linear_term(rng):
    x = rng.random(200)
    draws = (rng.normal(wiggly(rng, x, 0.15), 0.3) for _ in range(20))
    pvalues = [pvalue("y ~ s(x, k=20) + sin(19 * x)", 1, x=x, y=y) for y in draws]
    assert -2 * np.log(pvalues).sum() < 65
    assert pvalue("y ~ s(x) + sin(19 * x)", 1, x=x, y=rng.normal(np.sin(19 * x), 0.3)) < 1e-10


@pytest.mark.parametrize("common", ["", "+ s(x, k=10)"])
def test_arms_are_compared_at_the_same_x(rng, common):
    """The arms share one rising curve, and their means differ only because their x do."""
    arm = np.arange(300) % 3
    x = rng.random(300) + arm / 10
    y = rng.normal(3 * x**2, 0.3)
    formula = f"y ~ C(arm) {common} + s(x, by=C(arm), k=10)"
    assert pvalue(formula, 0, arm=arm, x=x, y=y) > 0.01
    assert pvalue(formula, 0, arm=arm, x=x, y=y + (arm == 1)) < 1e-6


@pytest.mark.parametrize("other", ["s(log(x + 1))", "s(x, period=1)", "I(2 * x)"])
def test_what_a_curve_holds_anyway_is_not_tested(rng, other):
    x = rng.random(300)
    data = pd.DataFrame({"x": x, "y": rng.normal(np.sin(5 * x))})
    row = rpkrr.gam(f"y ~ s(x) + {other}", data).table.iloc[1]
    assert np.isnan(row.effect_pvalue) and "determine" in row.note


def test_given_determines_even_a_season(rng):
    year = np.arange(900) / 300
    with pytest.raises(ValueError, match="given determines x"):
        rpkrr.distance_test(np.sin(2 * np.pi * year), rng.normal(size=900), given=year)
