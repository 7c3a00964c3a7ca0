"""Predictions from a dict, and at rows that have gaps or new levels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
MODELS = {
    "curves": "y ~ s(x, k=8) + s(log(z), k=6) + arm + offset(log(t))",
    "interactions": "y ~ s(x, by=arm, k=6) + arm * flag + I(z > 0.1) + I(arm == 'a'):t",
    "absorbed": "y ~ s(x, k=6) + z + t | arm + site:flag",
    "random": "y ~ s(x, k=6) + arm + (1 + z | site)",
}


@pytest.fixture
def table(rng):
    n = 1200
    data = pd.DataFrame(
        {"x": rng.random(n), "z": rng.choice([0.1, 0.5, 2, 3], n), "t": 1 + rng.random(n)}
    )
    data = data.assign(
        arm=rng.choice(list("abc"), n, p=[0.6, 0.3, 0.1]), site=rng.integers(15, size=n)
    )
    data = data.assign(flag=rng.random(n) < 0.5).astype({"z": np.float32})
    eta = np.sin(5 * data["x"]) + (data["arm"] == "b") + data["site"] / 15
    return data.assign(y=rng.poisson(np.exp(eta)))


@pytest.mark.parametrize("name", MODELS)
def test_one_row_in_any_form_is_that_row_of_the_table(table, name):
    fit = rpkrr.gam(MODELS[name], table, family="poisson")
    table.loc[1, "x"], table.loc[2, "site"] = 1.3, 99 if name == "random" else 0
    expected = fit.predict(table[:6])
    for j in range(6):
        row = table[j : j + 1]
        for one in row, pl.from_pandas(row), row.iloc[0].to_dict() | {"tags": [1, 2]}:
            assert_allclose(fit.predict(one), expected[j : j + 1], rtol=1e-12)
    columns = {k: v.tolist() if k in "xz" else v.to_numpy() for k, v in table[:6].items()}
    assert_allclose(fit.predict(columns), expected, rtol=1e-12)
    mixed = table.iloc[0].to_dict() | {"x": table["x"][:3]}
    assert_allclose(
        fit.predict(mixed), fit.predict(table.iloc[[0] * 3].assign(x=[*table["x"][:3]]))
    )


@pytest.mark.parametrize(
    "name, column, stranger",
    [
        ("curves", "arm", "new"),
        ("curves", "x", np.nan),
        ("curves", "z", -1.0),
        ("absorbed", "arm", None),
        ("absorbed", "t", np.inf),
        ("random", "arm", "new"),
    ],
)
def test_the_average_is_over_the_fitted_rows(table, name, column, stranger):
    fit = rpkrr.gam(MODELS[name], table, family="poisson")
    new = table[:3].copy()
    new.loc[1, column] = stranger
    rows = table.iloc[[1] * len(table)].assign(**{column: table[column].to_numpy()})
    expected = fit.predict(table[:3], scale="link")
    expected[1] = fit.predict(rows, scale="link").mean()
    for data in new, dd.from_pandas(new, 2), new.to_dict("list"):
        assert_allclose(fit.predict(data, unknown="average"), np.exp(expected), rtol=1e-6)
        assert_allclose(fit.predict(data, unknown="nan", scale="link"), expected * [1, np.nan, 1])
        with pytest.raises(ValueError, match=rf"{column}.* in row 1 \(counting from 0\).*unknown="):
            fit.predict(data)
    with pytest.raises(ValueError, match=column):
        fit.predict(new.iloc[1].to_dict())


def test_covariates_random_levels_and_offsets(table):
    fit = rpkrr.additive_model(table, "y", columns=["x"], covariates=["arm", "t"], offset="z")
    row = {"x": 0.5, "arm": "new", "t": None, "z": 1.0}
    expected = fit.predict(table.assign(x=0.5, z=1.0)).mean()
    assert fit.predict(row, unknown="average") == pytest.approx(expected)
    assert np.isnan(fit.predict(row | {"z": None}, unknown="average"))
    mixed = rpkrr.gam(MODELS["random"], table)
    row = {"x": 0.5, "arm": "a", "z": 1.0, "site": None}
    assert mixed.predict(row, unknown="average") == pytest.approx(mixed.predict(row, random="zero"))
    curves = rpkrr.kernel_ridge(table["x"], table[["y", "t"]])
    found = curves.predict({"x": [0.5, None]}, unknown="average")
    assert_allclose(found, [curves.predict([0.5])[0], table[["y", "t"]].mean()])


def test_refusals(table):
    fit = rpkrr.gam("y ~ x + z", table)
    for message, call in {
        "lacks the column 'z'": lambda: fit.predict({"x": 1}),
        "different lengths": lambda: fit.predict({"x": [1, 2], "z": [1]}),
        "unknown must be": lambda: fit.predict({"x": 1, "z": 1}, unknown="zero"),
        "scale must be": lambda: fit.predict({"x": 1, "z": 1}, scale="ratio"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="'z' holds text"):
        fit.predict({"x": 1, "z": "1"})


@pytest.mark.parametrize("name", MODELS)
def test_an_average_contrast_has_the_dense_standard_error(table, name):
    """Some rows lie outside the range. One row repeated has that row's own contrast."""
    fit = rpkrr.gam(MODELS[name], table, family="poisson")
    for x in 0.2, 1.2:
        a, b = table.iloc[[3] * 5].assign(x=x), table.iloc[[4] * 5]
        assert_allclose(fit.contrast(a, b, average=True), fit.contrast(a, b)[:1], rtol=1e-7)
