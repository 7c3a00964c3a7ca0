"""Several absorbed factors, and two-way clusters, against dense regressions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._solve import crossed
from rpkrr._terms import elimination

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: 1.0 * (rng.logistic(eta) > 0),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta - 1)),
    "negative_binomial": lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    "tweedie": lambda rng, eta: rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
}


def panel(rng, family, n=1500):
    """Two of the factors fall into two unconnected halves, and one row is alone in its firm."""
    half = np.arange(n) % 2
    codes = {
        "firm": 2 * rng.integers(50, size=n) + half,
        "day": 2 * rng.integers(35, size=n) + half,
    }
    codes["place"], codes["firm"][-1] = rng.integers(66, size=n), 100
    effects = sum(rng.normal(0, 0.4, 101)[code] for code in codes.values())
    data = pd.DataFrame({name: pd.Categorical(code) for name, code in codes.items()})
    data = data.assign(x=rng.random(n), z=effects + rng.normal(size=n))
    return data.assign(y=DRAWS[family](rng, (effects + np.sin(5 * data.x) + 0.2 * data.z).values))


def analysed(data, family, factors):
    """Under "iid", since a sandwich takes the leverages of several factors at their average."""
    others, options = data[["z", *factors]], {"family": family, "errors": "iid"}
    test = rpkrr.distance_test(data.x, data.y, covariates=others, null="linear", **options)
    fit = rpkrr.kernel_ridge(data.x, data.y, covariates=others, lam=1e-5, **options)
    return [
        test.log_pvalue,
        fit.coef[0],
        fit.coef_stderr[0],
        fit.df,
        *fit.predict(data.x, others)[:50],
    ]


@pytest.mark.parametrize("family", DRAWS)
@pytest.mark.parametrize(
    "factors, steps", [(["firm", "day"], 10**6), (["firm", "day", "place"], 0)]
)
def test_absorbed_factors_are_their_dummies(rng, monkeypatch, family, factors, steps):
    monkeypatch.setattr("rpkrr._fit.conditioning.FEW_LEVELS", 1000)  # Dummies keep their bias.
    data = panel(rng, family)
    expected = analysed(data, family, factors)
    monkeypatch.setattr(elimination, "among_covariates", lambda columns, _: columns[1:])
    monkeypatch.setattr(crossed, "_USUAL_STEPS", steps)
    assert_allclose(
        analysed(data, family, factors), expected, 1e-6 if family == "gaussian" else 2e-3, 1e-5
    )


def test_thousands_of_levels_in_two_covariates_in_memory_and_on_dask(rng):
    codes = rng.integers(2500, size=(2, 20_000))
    data = pd.DataFrame({"a": pd.Categorical(codes[0]), "b": pd.Categorical(codes[1])})
    effects = rng.normal(size=2500)[codes].sum(axis=0)
    data = data.assign(x=effects + rng.normal(size=20_000), y=rng.normal(effects))
    found = [
        rpkrr.distance_test(one.x, one.y, covariates=one[["a", "b"]])
        for one in (data, dd.from_pandas(data, 3))
    ]
    assert found[0].pvalue > 0.01 and found[0].noise_var == pytest.approx(1, abs=0.04)
    assert found[1].pvalue == pytest.approx(found[0].pvalue, 1e-5)


def two_ways(rng, counts, rows=2):
    a, b = (one.ravel().repeat(rows) for one in np.indices(counts))

    def shared(*shape):
        parts = [
            rng.normal(size=(count, *shape))[one] for count, one in zip(counts, (a, b), strict=True)
        ]
        return sum(parts) + rng.normal(size=(len(a), *shape))

    return np.column_stack([a, b]), shared


def test_two_way_errors_are_the_sum_of_each_less_the_cells(rng):
    groups, shared = two_ways(rng, (40, 30))
    x, z, y = rng.integers(2, size=len(groups)), shared(), shared()

    def variance(labels):
        return (
            rpkrr.kernel_ridge(x, y, covariates=z, errors="cluster", groups=labels).coef_stderr ** 2
        )

    expected = variance(groups[:, 0]) + variance(groups[:, 1]) - variance(groups @ [100, 1])
    text = pd.DataFrame({"b": groups[:, 1], "a": [f"firm {j}" for j in groups[:, 0]]})
    assert_allclose([variance(groups), variance(text)], [expected] * 2, 0.01)
    with pytest.raises(ValueError, match="one column or two; got 3"):
        variance(np.c_[groups, x])


def test_two_ways_that_share_nothing_keep_most_of_the_power(rng):
    groups = np.c_[np.arange(1800) % 60, rng.permutation(1800) % 30]
    x = rng.normal(size=1800)
    y = rng.normal(size=(1800, 80)) + 0.15 * np.sin(1.5 * x)[:, None]
    found = rpkrr.distance_test(x, y, errors="cluster", groups=groups).pvalue
    assert np.mean(found < 0.05) > 0.62


def test_two_way_size_and_power(rng):
    groups, shared = two_ways(rng, (30, 30), rows=1)
    x, y = shared(), shared(130)
    y[:, 120:] += np.sin(x)[:, None]
    found = rpkrr.distance_test(x, y, errors="cluster", groups=groups).pvalue
    assert np.sum(found[:120] < 0.05) <= 13 and np.mean(found[120:] < 0.05) > 0.8
    assert np.mean(rpkrr.distance_test(x, y[:, :120]).pvalue < 0.05) > 0.4
