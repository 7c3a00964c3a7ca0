"""given, null="additive" and categorical x: each one's size, and its power on a plain signal."""

import weakref

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
import statsmodels.formula.api as smf

import rpkrr
from rpkrr._api import engine

# Among hundreds of null responses, some draw a warning about their noise by chance.
many = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def assert_size(pvalues, level=0.1):
    error = np.sqrt(level * (1 - level) / len(pvalues))
    assert 3.3 * error < level, "so few p-values would accept a test that never rejects"
    assert np.mean(pvalues < level) == pytest.approx(level, abs=3.3 * error)


def correlated(rng, n, rho):
    z = rng.normal(size=n)
    return rho * z + np.sqrt(1 - rho**2) * rng.normal(size=n), z


@many
@pytest.mark.parametrize(
    "confounder", [lambda z: 3 * np.sin(2 * z), np.abs, lambda z: 2.0 * (z > 0.3)]
)
@pytest.mark.parametrize("n, errors", [(500, "auto"), (500, "iid"), (10_000, "iid")])
def test_given_removes_a_curved_confounder(rng, n, errors, confounder):
    x, z = correlated(rng, n, 0.95)
    y = confounder(z)[:, None] + rng.normal(size=(n, 300 if n < 1000 else 150))
    assert_size(rpkrr.distance_test(x, y, given=z, errors=errors).pvalue)
    assert rpkrr.distance_test(x, y[:, 0], covariates=z).pvalue < 1e-3


@pytest.mark.parametrize("test", [rpkrr.distance_test, rpkrr.adaptive_test])
@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "hac"])
def test_given_leaves_an_effect_of_x(rng, test, errors):
    x, z = correlated(rng, 2000, 0.6)
    y = 3 * np.sin(2 * z) + rng.normal(size=2000)
    options = {"errors": errors, "groups": np.arange(2000) // 20 if errors == "cluster" else None}
    result = test(x, np.c_[y, y + 0.4 * np.cos(2 * x)], given=z, **options)
    assert result.pvalue[0] > 1e-3 and result.pvalue[1] < 1e-6
    expected = 3 * np.sin(2 * 0.5) + 0.4 * np.array([0, 1])
    assert result.fit.predict([0.0], given=[0.5])[0] == pytest.approx(expected, abs=0.3)
    with pytest.raises(ValueError, match="given must be given"):
        result.fit.predict([0.0])


@many
@pytest.mark.parametrize(
    "shown", [lambda z: np.exp(3 * z), lambda z: -np.exp(z), lambda z: np.sinh(3 * z)]
)
def test_given_follows_an_effect_that_is_smooth_in_a_logarithm(rng, shown):
    x, z = correlated(rng, 500, 0.9)
    y = 3 * np.sin(2 * z)[:, None] + rng.normal(size=(500, 300))
    assert_size(rpkrr.distance_test(x, y, given=shown(z)).pvalue)


@many
def test_given_holds_the_joint_effect(rng):
    z = rng.normal(size=(1000, 3))
    joint = z[:, 0] * z[:, 1] + 2 * np.sin(z[:, 0] + z[:, 2])
    y = joint[:, None] + rng.normal(size=(1000, 100))
    assert_size(rpkrr.distance_test(joint + rng.normal(size=1000), y, given=z).pvalue, 0.2)


def test_given_may_hold_labels_and_times(rng):
    site, day = rng.integers(3, size=1000), rng.integers(365, size=1000)
    given = pd.DataFrame({"site": np.array(list("abc"))[site], "day": day.astype("M8[D]")})
    shared = site * np.sin(day / 60)
    x, y = shared + rng.normal(size=1000), shared + rng.normal(size=1000)
    assert rpkrr.distance_test(x, y, covariates=given).pvalue < 1e-6
    assert rpkrr.distance_test(x, y, given=given).pvalue > 0.01


def test_given_under_a_family(rng):
    x, z = correlated(rng, 3000, 0.8)
    eta = 2 * np.sin(2 * z)[:, None] + np.outer(x, [0, 0.6])
    y = rng.random(eta.shape) < scipy.special.expit(eta)
    result = rpkrr.distance_test(x, y, given=z, family="binomial")
    assert result.pvalue[0] > 0.01 and result.pvalue[1] < 1e-6


@pytest.mark.parametrize("x_of", [lambda z: z, lambda z: z**2, np.exp, np.abs])
def test_an_x_that_given_determines_is_refused(rng, x_of):
    z = rng.normal(size=1000)
    with pytest.raises(ValueError, match="given determines x"):
        rpkrr.distance_test(x_of(z), rng.normal(size=1000), given=z)


def test_many_responses_are_tested_as_one_at_a_time(rng):
    x, z = correlated(rng, 600, 0.6)
    y = np.sin(np.outer(z, [0, 2, 6])) * 3 + 0.2 * x[:, None] + rng.normal(size=(600, 3))
    together = rpkrr.distance_test(x, y, given=z)
    for j in range(3):
        alone = rpkrr.distance_test(x, y[:, j], given=z)
        assert together.log_pvalue[j] == pytest.approx(alone.log_pvalue, rel=1e-6)
        assert together.fit.predict(x, given=z)[:, j] == pytest.approx(
            alone.fit.predict(x, given=z)
        )


def test_dask_gives_what_memory_gives(rng):
    x, z = correlated(rng, 1000, 0.6)
    data = pd.DataFrame({"x": x, "z": z, "arm": rng.choice(list("ab"), 1000)})
    data["y"] = np.sin(2 * z) + 0.2 * x * (data.arm == "a") + rng.normal(size=1000)
    local, lazy = (
        rpkrr.distance_test(t[["x", "arm"]], t.y, given=t.z, null="additive")
        for t in (data, dd.from_pandas(data, 3))
    )
    assert lazy.log_pvalue == pytest.approx(local.log_pvalue, rel=1e-5)


@many
def test_interaction_of_two_curved_columns(rng):
    a, b = correlated(rng, 1000, 0.6)
    y = (3 * np.sin(2 * a) + b**2)[:, None] + rng.normal(size=(1000, 200))
    assert_size(rpkrr.distance_test(np.c_[a, b], y, null="additive").pvalue)
    assert rpkrr.distance_test(np.c_[a, b], y[:, 0] + 0.5 * a * b, null="additive").pvalue < 1e-6


@many
def test_whether_curves_differ_by_arm(rng):
    x = pd.DataFrame(
        {"dose": rng.random(900), "arm": rng.choice(list("abc"), 900, p=[0.7, 0.2, 0.1])}
    )
    y = (2 * np.sin(6 * x.dose) + (x.arm == "b")).to_numpy()[:, None] + rng.normal(size=(900, 200))
    assert_size(rpkrr.distance_test(x, y, null="additive").pvalue)
    differing = y[:, 0] + np.cos(6 * x.dose) * (x.arm == "c") * 1.5
    assert rpkrr.distance_test(x, differing, null="additive").pvalue < 1e-6
    with pytest.raises(ValueError, match="x needs two columns"):
        rpkrr.distance_test(x.dose, differing, null="additive")


def test_one_factor_gives_the_f_test(rng):
    data = pd.DataFrame({"g": rng.choice(list("abcd"), 200, p=[0.5, 0.3, 0.1, 0.1])})
    data = data.assign(z=rng.normal(size=200) + (data.g == "b"), w=rng.uniform(1, 1.5, 200))
    data["y"] = data.z + 0.4 * (data.g == "c") + rng.normal(size=200) / np.sqrt(data.w)
    full, null = (
        smf.wls(formula, data, weights=data.w).fit() for formula in ("y ~ g + z", "y ~ z")
    )
    result = rpkrr.distance_test(data.g, data.y, covariates=data.z, weights=data.w, errors="iid")
    assert result.pvalue == pytest.approx(full.compare_f_test(null)[1], rel=1e-6)
    assert result.df == 3
    labels = result.plot().get_xticklabels()
    assert [label.get_text() for label in labels] == list("abcd")


def test_one_factor_gives_the_chi_squared_test(rng):
    g = rng.choice(list("abc"), 3000)
    y = rng.random(3000) < 0.48 + 0.04 * (g == "a")
    expected = scipy.stats.chi2_contingency(pd.crosstab(g, y)).pvalue
    result = rpkrr.distance_test(g, y, family="binomial", errors="iid")
    assert result.pvalue == pytest.approx(expected, rel=1e-6)


def test_a_factor_is_its_own_linear_term(rng):
    x = pd.DataFrame({"dose": rng.random(600), "arm": rng.choice(list("abc"), 600)})
    y = x.dose + 2 * (x.arm == "b") + rng.normal(size=600)
    assert rpkrr.distance_test(x, y).pvalue < 1e-20
    assert rpkrr.distance_test(x, y, null="linear").pvalue > 0.01
    with pytest.raises(ValueError, match="x is categorical"):
        rpkrr.adaptive_test(x.arm, y)
    with pytest.raises(ValueError, match="nearly an identifier"):
        rpkrr.distance_test([f"row {i // 1.5}" for i in range(600)], y)


def test_a_response_that_cannot_be_tested_is_nan(rng):
    x, y = rng.random(300), rng.normal(size=(300, 3))
    y[:, 1] = 0
    with pytest.warns(rpkrr.RPKRRWarning, match=r"results for y\[1\] are NaN") as caught:
        result = rpkrr.distance_test(x, y)
    assert len(caught) == 1 and np.isnan(result.pvalue[1]) and "could not be tested" in repr(result)
    assert result.pvalue[[0, 2]] == pytest.approx(rpkrr.distance_test(x, y[:, [0, 2]]).pvalue)
    assert np.isnan(result.fit.predict([0.5])[0]).tolist() == [False, True, False]


def test_an_aliased_coefficient_is_nan_and_the_rest_are_sound(rng):
    x, y, site = rng.random(300), rng.normal(size=300), pd.get_dummies(rng.choice(list("abc"), 300))
    with pytest.warns(rpkrr.RPKRRWarning, match="coefficient of c is aliased"):
        fit = rpkrr.kernel_ridge(x, y, covariates=site)
    expected = rpkrr.kernel_ridge(x, y, covariates=site[["a", "b"]])
    assert fit.coef == pytest.approx([*expected.coef, np.nan], nan_ok=True)
    assert fit.coef_stderr == pytest.approx([*expected.coef_stderr, np.nan], nan_ok=True)


def test_the_fits_of_many_responses_are_not_held_together(rng, monkeypatch):
    """Each has its own penalties, and so matrices of the square of the functions."""
    seen, alive, finished = [], [], engine.with_errors

    def watched(adequate, *others):
        seen.append(weakref.ref(adequate.fit))
        alive.append(sum(one() is not None for one in seen))
        return finished(adequate, *others)

    monkeypatch.setattr(engine, "with_errors", watched)
    x, z = rng.normal(size=(2, 9000))
    rpkrr.distance_test(x, np.sin(z)[:, None] + rng.normal(size=(9000, 12)), given=z)
    assert len(seen) == 12
    assert max(alive) <= 2
