"""A term of many levels that the solver eliminates, against the same term with its columns."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._inference import many_levels
from rpkrr._terms import elimination

LEVELS = elimination.FEWEST_LEVELS
pytestmark = pytest.mark.filterwarnings("ignore:separation")


def shops(rng, family="gaussian", n=2400, signal=0.25):
    shop = rng.permutation(n) % LEVELS
    effect = rng.normal(size=LEVELS)[shop]
    data = pd.DataFrame({"x": effect + rng.normal(size=n), "z": rng.normal(size=n)})
    data = data.assign(shop=pd.Categorical(shop), kind=rng.choice(list("abc"), n))
    eta = signal * effect + 0.4 * np.sin(2 * data.x) + 0.1 * data.z + 0.2 * (data.kind == "b")
    draws = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "poisson": lambda: rng.poisson(np.exp(eta + 1)),
        "binomial": lambda: 1.0 * (rng.random(n) < scipy.special.expit(eta)),
        "gamma": lambda: rng.gamma(4, np.exp(eta)),
    }
    return data.assign(y=draws[family](), w=rng.uniform(1, 2, n))


@pytest.fixture
def both(monkeypatch):
    """A call's result with the factor eliminated, and with its columns."""

    def results(call):
        chosen, among = [], elimination.among_reported
        with monkeypatch.context() as patch:
            patch.setattr(
                elimination, "among_reported", lambda t: chosen.append(among(t)) or chosen[-1]
            )
            eliminated = call()
        assert any(chosen)
        with monkeypatch.context() as patch:
            patch.setattr(elimination, "FEWEST_LEVELS", 10**6)
            return eliminated, call()

    return results


def assert_same(found, expected, tolerance):
    numbers = expected.select_dtypes("number").columns.drop("pvalue", errors="ignore")
    assert found.drop(columns=numbers).shape == expected.drop(columns=numbers).shape
    assert_allclose(found[numbers], expected[numbers], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_the_fit_is_that_of_columns(rng, both, family, weights):
    data, options = shops(rng, family), {"family": family, "errors": "iid", "weights": weights}
    found, expected = both(lambda: rpkrr.gam("y ~ s(x) + shop + z + kind", data, **options))
    found, new = pickle.loads(pickle.dumps(found)), data[:40]
    tolerance = 1e-4 if family == "gaussian" else 5e-3  # A family's λ is known no better.
    assert found.coef_names == expected.coef_names
    for name in ("coef", "coef_stderr", "df", "noise_var", "deviance", "aic", "explained"):
        assert_allclose(getattr(found, name), getattr(expected, name), tolerance, tolerance)
    assert_allclose(found.table["df"], expected.table["df"], 10 * tolerance)
    assert_allclose(found.interval(new), expected.interval(new), tolerance, tolerance)
    for report in (
        lambda fit: fit.coefficients(),
        lambda fit: fit.effect("shop"),
        lambda fit: fit.effect("shop", [3, 4], reference=5),
        lambda fit: fit.slope("x", [0.0, 1.0]),
        lambda fit: fit.contrast(new, data[40:80], average=True, weights=1),
    ):
        assert_same(report(found), report(expected), tolerance)
    bands = (fit.effect("shop", kind="simultaneous") for fit in (found, expected))
    assert_same(*bands, 0.02)  # They are simulated.
    design = found.design(new)
    assert_allclose(design @ found.params, found.predict(new, scale="link"))
    variances = np.einsum("ij,jk,ik->i", design, found.covariance, design)
    assert_allclose(variances, found.standard_error(new, scale="link") ** 2)


def test_the_row_is_the_f_test(rng, both):
    data = shops(rng).assign(area=lambda d: d.shop.cat.codes % 7 * 1.0)
    found, expected = both(lambda: rpkrr.gam("y ~ shop + z + kind + area", data, errors="iid"))
    for name in ("effect_log_pvalue", "effect_distance", "effect_distance_upper"):
        assert_allclose(
            found.table[name], expected.table[name], rtol=0.02 * ("dist" in name) + 1e-6
        )
    assert found.table["note"].tolist() == expected.table["note"].tolist()
    assert_same(found.coefficients(), expected.coefficients(), 1e-8)


@pytest.mark.parametrize("errors", ["iid", "auto"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_the_tables_agree(rng, both, family, errors):
    data = shops(rng, family, n=2600)
    call = lambda: rpkrr.gam("y ~ s(x) + shop + z", data, family=family, errors=errors).table  # noqa: E731
    found, expected = both(call)
    assert_allclose(found.effect_distance, expected.effect_distance, rtol=0.15, atol=0.01)
    if errors == "auto":  # The columns' Wald test also looks along each level's mean of x.
        options = {"family": family, "errors": "iid"}
        of_f_test = both(lambda: rpkrr.gam("y ~ s(x) + shop + z", data, **options).table)[1]
        expected.loc[1, "effect_log_pvalue"] = of_f_test.effect_log_pvalue[1]
    # In normal deviates, for the far tails of a sandwich are bounds.
    deviates = [-scipy.special.ndtri_exp(one.effect_log_pvalue) for one in (found, expected)]
    assert_allclose(*deviates, rtol=0.25, atol=0.3)


def test_a_lone_factor_and_one_that_is_given(rng, both):
    data = shops(rng)
    y = np.column_stack([data.y, rng.normal(size=len(data))])
    found, expected = both(
        lambda: rpkrr.distance_test(data.shop, y, covariates=data.z, errors="iid")
    )
    for name in ("log_pvalue", "statistic", "df", "zscore", "noise_var"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)
    new = data.shop[:9], data.z[:9]
    assert_allclose(found.fit.interval(*new), expected.fit.interval(*new), rtol=1e-6)
    assert_allclose(found.fit.explained, expected.fit.explained, atol=1e-8)
    found, expected = both(lambda: rpkrr.distance_test(data.x, y, given=data.shop, errors="iid"))
    assert_allclose(found.log_pvalue, expected.log_pvalue, rtol=1e-6)
    found, expected = both(lambda: rpkrr.kernel_ridge(data.shop, data.y, errors="iid"))
    assert_allclose(found.explained, expected.explained)
    assert len(found.plot().figure.axes) == len(expected.plot().figure.axes)


def test_every_container_gives_the_same(rng, monkeypatch):
    monkeypatch.setattr(elimination, "_CUBE_PER_ROW", 0)
    data = shops(rng, "poisson", n=9000, signal=0.05)[["x", "shop", "y"]]
    expected = rpkrr.additive_model(data, "y", family="poisson")
    found = rpkrr.additive_model(dd.from_pandas(data, npartitions=3), "y", family="poisson")
    assert_allclose(found.table.effect_log_pvalue, expected.table.effect_log_pvalue, rtol=0.01)
    counts = np.column_stack([data.y, rng.poisson(0.2, len(data))]) * 1.0
    dense, sparse = (
        rpkrr.distance_test(data.shop, y, family="poisson").log_pvalue
        for y in (counts, scipy.sparse.csr_array(counts))
    )
    assert_allclose(sparse, dense, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"errors": "hac"}, {"errors": "cluster", "groups": np.arange(600) % 50}, {"lam": 1e-3}],
)
def test_other_calls_keep_the_columns(rng, monkeypatch, options):
    monkeypatch.setattr(many_levels.LevelScores, "of", None)
    data = shops(rng, n=600, signal=2.0)
    assert rpkrr.distance_test(data.shop, data.y, **options).pvalue < 0.01


NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape) - 1,
    "rare events": lambda rng, shape: ((rng.random(shape) < 0.04) - 0.04) * 5,
}


@pytest.mark.parametrize("errors", ["iid", "auto"])
@pytest.mark.parametrize("noise", NOISES)
def test_size_and_power_in_small_uneven_groups(rng, noise, errors):
    n, tries = 1600, 400
    shop = np.append(np.arange(LEVELS), (LEVELS * rng.random(n - LEVELS) ** 2).astype(int))
    y = NOISES[noise](rng, (n, tries))
    if errors == "auto":  # The small groups are the noisy ones, which the F test takes for effects.
        y *= 0.5 + shop[:, None] / LEVELS
    effects = 0.35 * rng.normal(size=(LEVELS, tries))[shop]
    null, signal = (
        rpkrr.distance_test(pd.Categorical(shop), one, errors=errors).pvalue
        for one in (y, y + effects)
    )
    assert np.mean(null < 0.05) < 0.05 + 3 * (0.05 * 0.95 / tries) ** 0.5
    assert null.min() > 1e-5 and np.mean(signal < 0.05) > 0.9


def test_one_level_that_stands_out_is_found(rng):
    shop = np.arange(8000) % 400
    y = rng.exponential(size=8000) + 3.0 * (shop == 7)
    assert rpkrr.distance_test(pd.Categorical(shop), y).pvalue < 1e-3


@pytest.mark.parametrize("rows", [3, 12])
def test_a_levels_interval_follows_its_own_variance(rng, rows):
    shop, tries = np.arange(LEVELS * rows) % LEVELS, 10
    y = rng.normal(size=(len(shop), tries)) * np.where(shop % 2, 3.0, 0.3)[:, None]
    levels = pd.Categorical(shop)
    lower, upper = rpkrr.kernel_ridge(levels, y).interval(levels[:LEVELS])
    covered, widths = (lower < 0) & (upper > 0), upper - lower
    for half in covered[::2], covered[1::2]:
        assert half.mean() == pytest.approx(0.95, abs=3 * (0.05 * 0.95 / half.size) ** 0.5)
    textbook = 2 * scipy.stats.t.isf(0.025, rows - 1) * y[::LEVELS].std(axis=0, ddof=1) / rows**0.5
    assert_allclose(widths[0], textbook, rtol=1e-3)


def test_a_level_without_events_is_not_taken_for_certain(rng):
    shop = np.arange(LEVELS * 12) % LEVELS
    y = 1.0 * (rng.random(len(shop)) < 0.1) * (shop > 0)
    levels = pd.Categorical(shop)
    assert rpkrr.kernel_ridge(levels, y).interval(levels[:1])[1] > 0.1
