"""What errors="auto" chooses, and that its p-values hold where the family's variance does not."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import rpkrr
from rpkrr.sklearn import SketchedKernelRidge


def assert_holds(p):
    """At 0.05, within three standard errors; and no p-value is one that chance would not give."""
    assert np.mean(p < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(p))
    assert p.min() > 0.01 / len(p)


def every_call(data, **options):
    x, y = data["x"], data["y"]
    weights = options.pop("weights", None)
    options["weights"] = None if weights is None else data[weights]
    return [
        rpkrr.distance_test(x, y, **options),
        rpkrr.adaptive_test(x, y, **options),
        rpkrr.kernel_ridge(x, y, **options),
        rpkrr.additive_model(data, "y", columns=["x"], **options),
        rpkrr.gam("y ~ s(x)", data, **options),
    ]


@pytest.fixture
def rows(rng):
    """0/1 rows at twelve doses."""
    x = rng.integers(12, size=6000)
    return pd.DataFrame({"x": x, "y": 1.0 * (rng.logistic(size=6000) < 0.04 * x - 1)})


def frequencies(rows):
    return rows.groupby(["x", "y"], as_index=False).size()


def test_the_default_is_robust_unless_the_variance_is_stated(rows):
    def used(data, **options):
        return {one.errors for one in every_call(data, **options)}

    measured = rows.assign(y=rows.y + 1)
    assert used(measured) == used(rows, family="binomial") == {"robust"}
    assert used(rows.assign(one=1), family="binomial", weights="one") == {"robust"}
    assert used(measured, noise_var=0.2) == {"iid"}
    assert used(frequencies(rows), family="binomial", weights="size") == {"iid"}
    assert rpkrr.distance_test(rows.x, rows.y, method="asymptotic").errors == "iid"
    for errors, expected in ("auto", "robust"), ("iid", "iid"):
        assert SketchedKernelRidge(errors=errors).fit(rows[["x"]], rows.y).fit_.errors == expected


def test_aggregated_rows_give_the_raw_rows_evidence(rows):
    shares = rows.groupby("x", as_index=False).agg(y=("y", "mean"), size=("y", "size"))
    raw = rpkrr.gam("y ~ x", rows, family="binomial")
    assert raw.table.effect_pvalue[0] < 1e-3
    for table in frequencies(rows), shares:
        fit = rpkrr.gam("y ~ x", table, family="binomial", weights="size")
        assert_allclose([fit.coef, fit.coef_stderr], [raw.coef, raw.coef_stderr], 0.02)
        # Twelve shares estimate their dispersion, on ten degrees of freedom.
        assert fit.table.effect_pvalue[0] < 0.01
    counted = rpkrr.gam("y ~ x", frequencies(rows), family="binomial", weights="size")
    assert_allclose(counted.table.effect_log_pvalue, raw.table.effect_log_pvalue, 0.05)


def test_whole_sampling_weights_are_named_and_not_taken_for_trials(rng):
    x, y, weights = rng.random(800), rng.integers(2, size=800), rng.integers(100, 900, 800)
    options = {"family": "binomial", "weights": weights}
    with pytest.warns(rpkrr.RPKRRWarning, match="^weights are whole numbers"):
        result = rpkrr.distance_test(x, y, **options)
    assert result.errors == "robust"
    assert result.pvalue == rpkrr.distance_test(x, y, errors="robust", **options).pvalue > 0.01


@pytest.mark.parametrize("errors", ["auto", "cluster", "hac"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_unit_of_sampling_weights_changes_nothing(rng, family, errors):
    data = pd.DataFrame({"x": rng.random(600), "g": np.arange(600) // 10})
    data["y"] = 1 * (rng.logistic(size=600) < np.sin(4 * data.x) - 1) + (family == "gaussian")
    weights = rng.lognormal(0, 0.5, 600)
    options = {"family": family, "errors": errors, "groups": "g" if errors == "cluster" else None}
    one, other = (rpkrr.gam("y ~ s(x)", data, weights=weights * k, **options) for k in (1, 2e4))
    assert_allclose(one.interval(data), other.interval(data), 1e-3)
    assert_allclose(one.table.effect_log_pvalue, other.table.effect_log_pvalue, 1e-3)


@pytest.mark.parametrize("noise", ["standard_normal", "lognormal"])
def test_a_true_line_holds_under_a_spread_that_grows_with_a_long_tailed_x(rng, noise):
    x = rng.lognormal(size=(4, 400))
    each = (one[:, None] * getattr(rng, noise)(size=(400, 75)) for one in x)
    tests = (rpkrr.distance_test(*pair, null="linear") for pair in zip(x, each, strict=True))
    assert_holds(np.concatenate([test.pvalue for test in tests]))


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_overdispersed_counts_with_wide_exposures(rng, container):
    x, offset = rng.normal(size=200), 2 * rng.normal(size=200)
    y = rng.poisson(np.exp(offset + 1)[:, None] * rng.gamma(8, 1 / 8, (200, 100)))
    assert_holds(rpkrr.distance_test(x, container(y), family="poisson", offset=offset).pvalue)


@pytest.mark.parametrize("errors", ["auto", "cluster", "hac"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("expected", [0.4, 12])
def test_an_empty_cell_tells_as_much_as_its_expected_events(rng, family, errors, expected):
    """No event has the chance exp(−expected), however many rows the cell has."""
    data = pd.DataFrame({"x": 1.0 * (rng.permutation(3000) < 300), "g": np.arange(3000) // 3})
    data["y"] = 0.0
    data.loc[rng.choice(np.flatnonzero(data.x == 0), round(10 * expected), replace=False), "y"] = 1
    options = {
        "family": family,
        "errors": errors,
        "groups": data.g if errors == "cluster" else None,
    }
    alone = rpkrr.distance_test(data.x, data.y, **options).log_pvalue
    with pytest.warns(match="separation") if family != "gaussian" else nullcontext():
        fit = rpkrr.gam("y ~ x", data, **options)
    for log_pvalue in alone, fit.table.effect_log_pvalue[0]:
        assert -expected - 1 < log_pvalue < -expected / 3 + 0.5
    if family == "gaussian":  # The interval allows the cell an event or more.
        row = fit.coefficients().iloc[1]
        assert row.upper - row.estimate > 1 / 300


def test_an_idle_column_beside_a_curve_that_separates(rng):
    code = rng.integers(30, size=3000)
    data = pd.DataFrame({"code": 1.0 * code, "y": 1 * np.isin(code, [2, 11, 25])})
    data["idle"] = rng.normal(size=30)[code] + 0.5 * rng.normal(size=3000)
    with pytest.warns(rpkrr.RPKRRWarning):
        fit = rpkrr.gam("y ~ s(code) + s(idle)", data, family="binomial")
    assert not fit.table.effect_pvalue[1] < 0.01


def test_rare_columns_are_independent_until_they_meet(rng):
    pairs = 1 * (rng.random((30, 2, 3000)) < 0.008)
    assert_holds(np.array([rpkrr.independence_test(*pair).pvalue for pair in pairs]))
    pairs[0, :, :8] = 1
    assert rpkrr.independence_test(*pairs[0]).pvalue < 1e-4


def test_dependence_among_the_smaller_levels_of_factors(rng):
    common, rare = rng.integers(8, size=(2, 2000)), 8 + rng.integers(20, size=2000)
    x, y = np.where(rng.random((2, 2000)) < 0.3, rare, common)
    assert rpkrr.independence_test(pd.Categorical(x), pd.Categorical(y)).pvalue < 1e-6


@pytest.mark.parametrize(
    "family, draw",
    [
        ("gaussian", lambda rng, wave: 0.26 * wave + rng.exponential(size=wave.shape)),
        ("binomial", lambda rng, wave: 1 * (rng.logistic(size=wave.shape) < 0.9 * wave - 2.2)),
        ("poisson", lambda rng, wave: rng.poisson(np.exp(0.43 * wave - 1))),
    ],
)
def test_little_power_is_lost_to_iid_under_skewed_noise(rng, family, draw):
    """The loss is at most 0.04. Its standard error in these paired draws is 0.013."""
    x = rng.random(300)
    y = draw(rng, np.cos(2 * np.pi * x)[:, None] * rng.choice([-1, 1], 200))
    default, iid = (
        np.mean(rpkrr.distance_test(x, y, family=family, errors=errors).pvalue < 0.05)
        for errors in ("auto", "iid")
    )
    assert 0.4 < iid < 0.8 and default > iid - 0.07


def test_a_few_proportions_keep_the_binomial_variance_unless_they_are_overdispersed():
    dose, trials = np.arange(7.0), np.full(7, 100)
    steady, erratic = np.array([[20, 26, 27, 35, 38, 41, 50], [20, 70, 15, 62, 25, 80, 45]]) / 100
    options = {"family": "binomial", "weights": trials}
    with pytest.warns(rpkrr.RPKRRWarning, match="takes it as 1"):
        assert rpkrr.distance_test(dose, steady, **options).pvalue < 1e-5
    assert rpkrr.distance_test(dose, erratic, **options).pvalue > 0.1


def test_wild_rows_in_one_place_do_not_hide_a_signal_in_another(rng):
    x = rng.random(2000)
    y = 0.5 * np.sin(8 * x) + rng.normal(size=2000) * np.where(x > 0.98, 40, 1)
    assert rpkrr.distance_test(x, y).pvalue < 1e-6


@pytest.mark.parametrize("errors", ["auto", "cluster", "hac"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_linear_term_has_one_pvalue(rng, family, errors):
    data = pd.DataFrame({"a": rng.standard_t(2, 400) / 9, "z": rng.random(400), "g": range(400)})
    data["arm"] = rng.choice(["drug", "placebo"], 400)
    data["y"] = rng.poisson(np.exp(np.sin(4 * data.z) + 0.2 * (data.arm == "drug")))
    groups = data.g // 5 if errors == "cluster" else None
    fit = rpkrr.gam("y ~ a + arm + s(z)", data, family=family, errors=errors, groups=groups)
    coefficients = fit.coefficients().set_index("term").loc[["a", "arm=placebo"]]
    assert_allclose(coefficients.pvalue, fit.table.effect_pvalue[:2])


@pytest.mark.parametrize("n", [400, 6000])
def test_rows_that_are_repeated_count_once(rng, n):
    data = pd.DataFrame({"x": rng.random(n), "z": rng.normal(size=n), "y": rng.normal(size=n)})
    once, twice = (rpkrr.gam("y ~ s(x) + z", one) for one in (data, pd.concat([data, data])))
    assert_allclose(twice.coef_stderr, once.coef_stderr, 0.05)
    assert twice.table.effect_pvalue.min() > 0.01 and twice.df < 8


def test_rows_that_coincide_are_not_copies(rng):
    x, y = rng.integers(200, size=1500), rng.integers(3, size=1500)
    assert rpkrr.distance_test(x, y).pvalue == rpkrr.distance_test(x, y, errors="robust").pvalue


@pytest.mark.parametrize("n", [600, 20_000])
def test_two_columns_that_jump_at_one_threshold(rng, n):
    z = rng.normal(size=n)
    x = (z > 0.3) + rng.normal(0, 0.05, n)
    y = (z > 0.3)[:, None] + rng.normal(0, 0.05, (n, 12))
    assert_holds(rpkrr.distance_test(x, y, given=z).pvalue)
    assert rpkrr.distance_test(x, y[:, 0] + 0.3 * x, given=z).pvalue < 1e-4
    if n < 1000:
        assert_holds(np.array([rpkrr.independence_test(x, one, z).pvalue for one in y.T]))


def test_clusters_that_share_their_columns_are_no_jumps(rng):
    """x and z have 50 values each. A step between every two would leave nothing to test."""
    groups = np.arange(50).repeat(40)
    x, z = rng.normal(size=50)[groups], rng.normal(size=(50, 2))[groups]
    y = np.sin(z[:, :1]) + rng.normal(size=(50, 60))[groups] + rng.normal(size=(2000, 60))
    y[:, 40:] += x[:, None]
    p = rpkrr.distance_test(x, y, given=z, errors="cluster", groups=groups).pvalue
    assert_holds(p[:40])
    assert np.mean(p[40:] < 0.05) > 0.7


def test_a_jump_among_many_clusters_is_still_held(rng):
    groups = np.arange(400).repeat(5)
    z = rng.normal(size=400)
    x = (z > 0.3) + rng.normal(0, 0.05, 400)
    y = (z > 0.3)[groups, None] + rng.normal(0, 0.05, (2000, 12))
    found = rpkrr.distance_test(x[groups], y, given=z[groups], errors="cluster", groups=groups)
    assert_holds(found.pvalue)


def test_weights_that_depend_on_y_keep_their_precision(rng):
    """Cases and one control in a hundred, against White's covariance written out."""
    x = rng.normal(size=150_000)
    y = 1 * (rng.logistic(size=len(x)) < 0.25 * x - 5)
    kept = (y == 1) | (rng.random(len(x)) < 0.01)
    data = pd.DataFrame({"x": x, "y": y, "w": np.where(y, 1, 100.5)})[kept]
    fit = rpkrr.gam("y ~ x", data, family="binomial", weights="w")
    design, mu, w = np.c_[np.ones(len(data)), data.x], fit.predict(data), data.w.to_numpy()
    bread = np.linalg.inv(design.T * (w * mu * (1 - mu)) @ design)
    terms = (w * (data.y.to_numpy() - mu))[:, None] * design @ bread
    assert fit.coef_stderr[0] == pytest.approx(np.linalg.norm(terms[:, 1]), rel=0.02)
    assert fit.table.effect_pvalue[0] < 1e-4
