"""Effects, slopes and contrasts: against predictions, the truth, and other containers."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
PAIR = {"interactions": [("dose", "arm")]}


def trial(rng, n=1500):
    data = pd.DataFrame({"dose": rng.random(n), "arm": rng.choice(["drug", "placebo"], n)})
    data["age"] = rng.lognormal(3, 0.4, n)
    return data, np.sin(3 * data.dose) + (data.arm == "drug") * data.dose**2 + np.log(data.age) - 3


@pytest.fixture
def data(rng):
    data, eta = trial(rng)
    return data.assign(y=rng.normal(eta, 0.5))


@pytest.fixture
def fit(data):
    return rpkrr.additive_model(data, "y", **PAIR)


def test_an_effect_against_a_reference_is_a_difference_of_predictions(fit, data):
    found = fit.effect("dose", [0.2, 0.9], by="arm", reference=0.5)
    assert list(found) == ["dose", "arm", "estimate", "std_error", "lower", "upper", "pvalue"]
    rows = found[["dose", "arm"]].assign(age=20.0)
    expected = fit.contrast(rows, rows.assign(dose=0.5))
    assert_allclose(found[list(expected)], expected, rtol=1e-7)
    matrix = fit.design(rows) - fit.design(rows.assign(dose=0.5))
    assert_allclose(matrix @ fit.params, found.estimate)
    assert_allclose(np.diag(matrix @ fit.covariance @ matrix.T), found.std_error**2)
    assert_allclose(fit.design(data) @ fit.params, fit.predict(data))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_effects_are_centred_on_the_rows(rng, family):
    data, eta = trial(rng)
    fit = rpkrr.additive_model(data.assign(y=rng.poisson(np.exp(eta))), "y", family=family, **PAIR)
    assert fit.effect("age", data.age).estimate.mean() == pytest.approx(0, abs=1e-9)
    assert fit.effect(("dose", "arm"), data).estimate.mean() == pytest.approx(0, abs=1e-9)
    each = fit.effect("dose", data.dose, by="arm").groupby("arm").estimate.mean()
    assert_allclose(each, 0, atol=1e-3)


@pytest.mark.parametrize("family, error", [("gaussian", 1e-8), ("poisson", 0.02)])
def test_the_effect_of_a_dense_sketch_is_centred_on_the_rows(rng, family, error):
    """Under a family the pilot corrects a weighted mean, with a standard error near 0.003."""
    x = rng.random(12_000)
    mean = np.exp(np.sin(5 * x))
    y = rng.poisson(mean) if family == "poisson" else rng.normal(mean)
    fit = rpkrr.kernel_ridge(pd.DataFrame({"a": x}), y, family=family, sketch="gaussian")
    assert fit.effect("a", at=x)["estimate"].mean() == pytest.approx(0, abs=error)


def test_an_effect_without_by_is_averaged_over_its_partner(fit, data):
    apart = fit.effect("dose", 0.9, by="arm", reference=0.1).estimate
    shares = data.arm.value_counts(normalize=True).sort_index()
    assert fit.effect("dose", 0.9, reference=0.1).estimate[0] == pytest.approx(
        shares.values @ apart
    )


def test_a_slope_is_the_derivative_of_the_effect(fit):
    rise = fit.effect("dose", 0.501, by="arm", reference=0.499)
    slope = fit.slope("dose", 0.5, by="arm")
    assert_allclose(slope[["estimate", "std_error"]], rise[["estimate", "std_error"]] / 0.002, 1e-2)


def test_ratios_and_simultaneous_bands(rng):
    data, eta = trial(rng)
    fit = rpkrr.additive_model(data.assign(y=rng.logistic(eta) > 0), "y", family="binomial")
    link, ratio = (fit.effect("age", reference=20, scale=one) for one in ("link", "ratio"))
    ends = ["estimate", "lower", "upper"]
    assert_allclose(ratio[ends], np.exp(link[ends]))
    band = fit.effect("age", reference=20, kind="simultaneous")
    assert (
        1.1 < np.median((band.upper - band.lower) / (link.upper - link.lower)) < 2.2
    )  # This curve is nearly flat.
    same = fit.effect("arm", "placebo", reference="placebo", scale="ratio").iloc[0]
    assert (same.estimate, same.std_error, same.pvalue) == (1, 0, 1)


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "hac"])
def test_the_difference_of_two_curves_is_found(data, errors):
    groups = np.arange(len(data)) // 30 if errors == "cluster" else None
    fit = rpkrr.additive_model(data, "y", errors=errors, groups=groups, **PAIR)
    gap = fit.effect("arm", "drug", by="dose", reference="placebo", level=0.999)
    assert ((gap.lower < gap.dose**2) & (gap.dose**2 < gap.upper)).all()
    assert gap.pvalue.iloc[-1] < 1e-10 and gap.std_error.median() < 0.08


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda d: dd.from_pandas(d, 3)])
def test_every_container_and_a_pickle_give_the_same_tables(fit, data, convert):
    def reports(one, convert):
        rows, moved = convert(data), convert(data.assign(dose=data.dose / 2))
        tables = [one.effect("dose", by="arm"), one.slope("age"), one.coefficients()]
        tables += [one.contrast(rows, moved), one.contrast(rows, moved, average=True)]
        kinds = {type(table) for table in [*tables, one.check(rows)]}
        found = [np.array(table["std_error"]) for table in tables]
        return [*found, one.residuals(rows), one.design(rows) @ one.params], kinds

    other = pickle.loads(pickle.dumps(rpkrr.additive_model(convert(data), "y", **PAIR)))
    found, kinds = reports(other, convert)
    assert kinds == {type(other.table)}
    assert_allclose(np.concatenate(found), np.concatenate(reports(fit, lambda d: d)[0]), 1e-5, 1e-6)


def test_rows_are_paired_by_position_and_one_row_with_all(fit, data):
    first, last = data.head(3), data.tail(3)
    assert_allclose(fit.contrast(first, last).estimate, fit.predict(first) - fit.predict(last))
    assert_allclose(
        fit.contrast(first, last[:1]).estimate, fit.predict(first) - fit.predict(last)[0]
    )
    assert_allclose(
        fit.contrast(first[:1], last).estimate, fit.predict(first)[0] - fit.predict(last)
    )


def test_times_come_back_as_times(rng):
    days = pd.Series(pd.date_range("2020", periods=500), name="day")
    fit = rpkrr.kernel_ridge(days, np.arange(500) / 100 + rng.normal(size=500))
    found = fit.effect("day", days[[400]], reference=pd.Timestamp("2020-01-01"))
    assert found.day[0] == days[400] and found.estimate[0] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("null", ["constant", "linear"])
def test_the_fit_of_a_test_reports_too(data, null):
    fit = rpkrr.distance_test(data.dose, data.y, given=data.age, covariates=data.arm, null=null).fit
    assert fit.effect("dose", data.dose).estimate.mean() == pytest.approx(0, abs=1e-3)
    assert fit.effect("age", 40, reference=20).estimate[0] == pytest.approx(np.log(2), abs=0.1)
    assert fit.effect("arm", "placebo", reference="drug").estimate[0] == pytest.approx(fit.coef[0])
    assert np.sum(fit.residuals(data) ** 2) == pytest.approx(fit.deviance)
    assert_allclose(fit.slope("dose", 0.3).estimate, fit.derivative([0.3])[0])


def test_a_tested_factor_has_its_coefficients(data):
    found = rpkrr.distance_test(data.arm, data.y).fit.coefficients()
    means = data.groupby("arm").y.mean()
    assert found.term.tolist() == ["Intercept", "arm=placebo"]
    assert_allclose(found.estimate, [means.drug, means.placebo - means.drug])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda f, d: f.effect("weight"), "term must be one of"),
        (lambda f, d: f.effect("arm", reference="none"), "reference for arm has 'none'"),
        (lambda f, d: f.effect("dose", [0.1, np.nan]), "at for dose"),
        (lambda f, d: f.effect("dose", by="dose"), "the term itself"),
        (lambda f, d: f.effect("dose", by=["arm"]), "by must be a column"),
        (lambda f, d: f.effect("dose", reference=[0, 1]), "one value"),
        (lambda f, d: f.effect(("dose", "age"), [1, 2, 3]), "dict or a pair"),
        (lambda f, d: f.effect("dose", scale="ratio"), "identity link"),
        (lambda f, d: f.slope("arm"), "no slope"),
        (lambda f, d: f.contrast(d, d[:5]), "has 5 rows"),
        (lambda f, d: f.contrast(d, d, groups=1), "groups is not an argument"),
        (lambda f, d: f.residuals(d.drop(columns="y")), "lacks the column 'y'"),
        (lambda f, d: f.residuals(d, "working"), "kind must be one of"),
        (lambda f, d: rpkrr.kernel_ridge(d.dose, d[["y", "age"]]).effect("dose"), "one response"),
        (
            lambda f, d: rpkrr.additive_model(d, "y", offset=d.age).residuals(d),
            "offset must be passed",
        ),
        (lambda f, d: rpkrr.additive_model(d, "y", weights=d.age).check(d), "weights must be"),
    ],
)
def test_bad_arguments_are_named(fit, data, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit, data)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_check_ranks_a_planted_pair_first(rng, family):
    data = pd.DataFrame(rng.normal(size=(3000, 4)), columns=list("abcd"))
    eta = np.sin(data.a) + 0.4 * data.b * data.d
    data["y"] = rng.normal(eta) if family == "gaussian" else rng.logistic(eta) > 0
    found = rpkrr.additive_model(data, "y", family=family).check(data)
    assert len(found) == 6 and found.column[0] == "b:d" and found.adjusted[0] < 1e-8
    mended = rpkrr.additive_model(data, "y", family=family, interactions=[("b", "d")])
    assert np.log(found.pvalue[0]) == pytest.approx(mended.table.effect_log_pvalue[4], rel=0.1)
    rest = mended.check(data)
    assert "b:d" not in rest.column.tolist() and rest.adjusted.min() > 0.01


@pytest.mark.parametrize(
    "threshold",
    ["I(dose > 0)", "I(dose >= 5)", "I(dose == 5)", "I(dose < 10)", "I(dose > 5.00005)"],
)
def test_a_jump_is_no_part_of_a_slope(rng, threshold):
    doses = pd.DataFrame({"dose": np.arange(220) % 11.0, "y": rng.normal(size=220)})
    fit = rpkrr.gam(f"y ~ dose + {threshold}", doses)
    found = fit.slope("dose", [0, 5, 10])
    np.testing.assert_allclose(found.estimate, fit.coef[0], rtol=1e-6)
    np.testing.assert_allclose(found.std_error, fit.coef_stderr[0], rtol=1e-6)


def test_a_slope_is_from_the_right_at_a_bend_and_nan_where_it_is_infinite(rng):
    doses = pd.DataFrame({"dose": np.arange(220) % 11.0, "y": rng.normal(size=220)})
    hinge = rpkrr.gam("y ~ maximum(dose - 5, 0)", doses)
    np.testing.assert_allclose(hinge.slope("dose", [4, 5]).estimate, [0, hinge.coef[0]], atol=1e-9)
    root = rpkrr.gam("y ~ sqrt(dose)", doses)
    with pytest.warns(rpkrr.RPKRRWarning, match="no finite slope where dose is 0"):
        found = root.slope("dose", [0, 4])
    np.testing.assert_allclose(found.estimate, [np.nan, root.coef[0] / 4])
