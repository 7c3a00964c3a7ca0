"""Aggregated rows, with their numbers as weights, report what the rows themselves report."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import special

import rpkrr

# Without penalties the fits of the rows and of their cells are the same to rounding.
FORMULA = "bought ~ visits * arm + region * arm"


@pytest.fixture(scope="module")
def shoppers():
    """The rows of an experiment, and their cells. Most have few visits, and live in the south."""
    rng = np.random.default_rng(3)
    n = 6000
    rows = pd.DataFrame(
        {
            "visits": rng.geometric(0.2, n),
            "arm": rng.choice(["new", "old"], n),
            "region": rng.choice(["east", "north", "south"], n, p=[0.1, 0.1, 0.8]),
        }
    )
    lift = 0.1 * (rows.visits - 5) + (rows.region == "east")
    rows["bought"] = 1.0 * (rng.random(n) < special.expit(lift * (rows.arm == "new") - 0.5))
    grouped = rows.groupby(["visits", "arm", "region"], as_index=False)
    return rows, grouped.agg(bought=("bought", "mean"), shoppers=("bought", "size"))


@pytest.fixture(scope="module")
def fits(shoppers):
    rows, cells = shoppers
    return (
        rpkrr.gam(FORMULA, rows, family="binomial", errors="iid"),
        rpkrr.gam(FORMULA, cells, family="binomial", weights="shoppers", errors="iid", noise_var=1),
    )


def arms(table):
    return table.assign(arm="new"), table.assign(arm="old")


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=1e-5, atol=1e-7)


def test_effects_and_slopes_are_those_of_the_rows(fits):
    of_rows, of_cells = fits
    assert_same(*(fit.effect("arm", reference="old") for fit in fits))
    assert_same(*(fit.effect("arm", by="region") for fit in fits))
    assert_same(of_rows.effect("visits"), of_cells.effect("visits"))
    assert_same(of_rows.slope("visits", 3), of_cells.slope("visits", 3))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("n", [1000, 20_000])
def test_a_curve_is_centred_by_the_weights(rng, family, n):
    """A few rows hold most of the weight, so a sample of the rows would not do."""
    data = pd.DataFrame({"x": rng.random(n), "z": rng.normal(size=n), "w": 1.0})
    data.loc[data.nlargest(8, "x").index, "w"] = n / 4
    data["y"] = rng.poisson(data.w * np.exp(np.sin(3 * data.x) + 0.3 * data.x * data.z)) / data.w
    fit = rpkrr.gam("y ~ s(x)", data, family=family, weights="w", errors="iid")
    level = np.average(fit.predict(data, scale="link"), weights=data.w)
    assert fit.coefficients().estimate[0] == pytest.approx(level, abs=1e-6)
    assert np.average(fit.effect("x", data.x).estimate, weights=data.w) == pytest.approx(
        0, abs=1e-6
    )

    product = rpkrr.gam("y ~ x * z", data, family=family, weights="w", errors="iid")
    coef = dict(zip(product.coef_names, product.coef, strict=True))
    expected = coef["z"] + coef["x:z"] * np.average(data.x, weights=data.w)
    assert product.slope("z", 0.0).estimate[0] == pytest.approx(expected, rel=1e-6)


def test_a_picture_holds_other_columns_at_their_weighted_medians(rng):
    x = rng.random(300)
    others = pd.DataFrame({"age": np.arange(300.0), "kind": ["rare"] * 200 + ["usual"] * 100})
    weights = np.where(others.kind == "usual", 6e-4, 1e-4)
    y = x + others.age / 100 + (others.kind == "usual") + rng.normal(0, 0.1, 300)
    fit = rpkrr.kernel_ridge(x, y, covariates=others, weights=weights)
    grid, drawn = fit.plot(ax=Figure().add_subplot()).lines[0].get_data()
    typical = pd.DataFrame({"age": np.full(len(grid), 233.0), "kind": "usual"})
    np.testing.assert_allclose(drawn, fit.predict(grid, typical))


@pytest.mark.parametrize("scale", ["response", "ratio"])
def test_an_average_contrast_is_that_of_the_rows(shoppers, fits, scale):
    rows, cells = shoppers
    of_rows, of_cells = fits
    options = {"average": True, "scale": scale}
    expected = of_rows.contrast(*arms(rows), **options)
    assert_same(of_cells.contrast(*arms(cells), **options), expected)
    assert_same(of_cells.contrast(*arms(rows), weights=1, **options), expected)
    assert_same(of_rows.contrast(*arms(cells), weights="shoppers", **options), expected)
    assert_same(of_rows.contrast(*arms(cells), weights=cells.shoppers / 7e9, **options), expected)
    in_polars = (pl.DataFrame(one.to_dict("list")) for one in arms(cells))
    assert_same(of_cells.contrast(*in_polars, **options), expected)
    # One row is its own average, whatever the other table's weights are.
    against_one = of_cells.contrast(cells, rows[:1], **options)
    assert_same(against_one, of_rows.contrast(rows, rows[:1], **options))


def test_a_ridge_fit_averages_by_weights_beside_absorbed_levels(rng):
    data = pd.DataFrame({"x": rng.random(700), "shop": [f"s{i % 70}" for i in range(700)]})
    data["w"] = rng.integers(3, size=700)
    fit = rpkrr.kernel_ridge(data[["x"]], rng.normal(data.x), covariates=data[["shop"]])
    repeated = data.loc[data.index.repeat(data.w)]
    weighted = fit.contrast(data, data[:1], average=True, weights="w")
    assert_same(weighted, fit.contrast(repeated, data[:1], average=True))


def test_weights_that_cannot_serve_an_average_are_named(shoppers, fits):
    rows, cells = shoppers
    fit = fits[1]
    with pytest.warns(rpkrr.RPKRRWarning, match="counts every row alike; pass weights"):
        fit.contrast(*arms(rows), average=True)
    with pytest.raises(ValueError, match="b lacks the column 'shoppers'"):
        fit.contrast(cells, rows, average=True)
    with pytest.raises(ValueError, match="need average=True"):
        fit.contrast(*arms(cells), weights="shoppers")
    with pytest.raises(ValueError, match="weights must be positive or 0"):
        fit.contrast(*arms(cells), average=True, weights=cells.shoppers - 2)
    with pytest.raises(ValueError, match="a has no complete row of positive weight"):
        fit.contrast(*arms(cells), average=True, weights=0)
