"""Outside the fitted range a curve follows its secant over the outer half, and the fit says so."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr

expected = pytest.mark.filterwarnings("ignore:.*lies outside its fitted range")


@pytest.fixture(scope="module")
def data():
    """Both numbers run from 0 to 10. `income` is skewed, so that its curve is warped."""
    rng = np.random.default_rng(5)
    n = 800
    income = rng.lognormal(size=n)
    table = pd.DataFrame(
        {
            "age": np.linspace(0, 10, n),
            "income": 10 * (income - income.min()) / np.ptp(income),
            "arm": rng.choice(["a", "b"], n),
            "noise": rng.normal(0, 0.01, n),
        }
    )
    bends = np.sin(table.age) * (1 + (table.arm == "b")) + np.log1p(table.income * table.age)
    return table.assign(y=bends + 150 * table.noise)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")  # Not every model fits these data.
@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("s(age) + s(income)", "income"),
        ("arm + s(age, by=arm)", "age"),
        ("s(income) + s(age, by=income)", "income"),
        ("s(age, income, k=64)", "age"),
        ("s(age) + s(income) + ti(age, income)", "income"),
    ],
)
def test_every_report_follows_the_secant(data, terms, column):
    fit = rpkrr.gam(f"y ~ {terms}", data)
    rows = pd.DataFrame({"age": 3.0, "income": 2.0, "arm": "b", column: [-5, 0, 5, 10, 20.0]})
    below, low, middle, high, above = means = fit.predict(rows)
    assert_allclose([below, above], [low + (low - middle), high + 2 * (high - middle)], atol=1e-8)

    design = fit.design(rows)
    errors = np.sqrt(np.diag(design @ fit.covariance @ design.T))
    assert_allclose(design @ fit.params, means, atol=1e-8)
    assert_allclose(fit.standard_error(rows), errors, rtol=1e-6)
    assert_allclose(np.mean(fit.interval(rows), axis=0), means, atol=1e-8)
    assert_allclose(fit.contrast(rows, rows[2:3]).estimate, means - middle, atol=1e-8)

    by = {name: rows[name][0] for name in fit.x_names if name != column}
    effect = fit.effect(column, rows[column], by=by, reference=5)
    assert_allclose(effect.estimate, means - middle, atol=1e-8)
    slopes = fit.slope(column, [-5, 20], by=by).estimate
    assert_allclose(slopes, [(middle - low) / 5, (high - middle) / 5], atol=1e-7)


@expected
@pytest.mark.parametrize("columns", [["age"], ["income"], ["age", "income"]])
def test_a_line_goes_on_as_a_line(data, columns):
    x = data[columns].to_numpy()
    new = np.array([[-10.0, 1.0], [25.0, 2.0]])[:, : len(columns)]
    responses = np.column_stack([x.sum(axis=1), 1 - 2 * x.sum(axis=1)]) + data[["noise"]].to_numpy()
    truth = np.column_stack([new.sum(axis=1), 1 - 2 * new.sum(axis=1)])
    assert_allclose(rpkrr.kernel_ridge(x, responses).predict(new), truth, rtol=0.02)


@pytest.mark.parametrize(
    ("columns", "options"),
    [(["age"], {"lam": "gcv"}), (["age", "income", "noise"], {}), (["arm", "age"], {})],
)
def test_the_automatic_kernel_follows_the_secant(data, columns, options):
    fit = rpkrr.kernel_ridge(data[columns], data.y, **options)
    with pytest.warns(rpkrr.RPKRRWarning, match="^age lies outside"):
        middle, end, beyond = fit.predict(data.iloc[[0, 0, 0]].assign(age=[5, 10, 15])[columns])
    assert beyond - end == pytest.approx(end - middle)


@expected
def test_cycles_and_arithmetic_keep_their_own_forms(data):
    y = data.age**2 + np.sin(2 * np.pi * data.age) + np.log(data.income + 1) + data.noise
    fit = rpkrr.gam("y ~ I(age**2) + s(age, period=1) + s(log(income + 1))", data.assign(y=y))
    new = pd.DataFrame({"age": [20.25, -3.25], "income": [99.0, 1.0]})
    assert_allclose(fit.predict(new), new.age**2 + [1, -1] + np.log(new.income + 1), atol=0.05)


def test_a_named_kernel_keeps_its_own_mathematics(data):
    fit = rpkrr.kernel_ridge(data.age, data.y, kernel=rpkrr.Sobolev(), lam=1e-6)
    at_end, beyond = fit.predict([10.0, 12.0])
    assert (beyond - at_end) / 2 == pytest.approx(fit.derivative([10.0])[0][0], rel=1e-6)


def test_the_slope_at_an_end_is_that_of_the_curve_inside(data):
    fit = rpkrr.kernel_ridge(data.age, data.y)
    inside = np.diff(fit.predict([0, 1e-7, 10 - 1e-7, 10]))[::2] / 1e-7
    assert_allclose(fit.derivative([0.0, 10.0])[0], inside, rtol=1e-5)
    assert_allclose(fit.slope("age", [0, 10]).estimate, inside, rtol=1e-5)


def test_far_rows_are_counted_and_near_ones_pass(data):
    fit = rpkrr.gam("y ~ s(age) + income", data)
    near = pd.DataFrame({"age": [-0.3, 5.0, 10.4], "income": 500.0})
    assert np.isfinite(fit.predict(near)).all()  # A warning would be an error here.
    assert np.isfinite(fit.predict(data.assign(age=data.age.replace(10, 12)))).all()
    with pytest.warns(rpkrr.RPKRRWarning, match="in 800 rows"):
        fit.predict(data.assign(age=11))

    far = near.assign(age=[-0.3, 5.0, 25.0])
    calls = [
        lambda: fit.predict(far),
        lambda: fit.predict(dd.from_pandas(far, npartitions=3)),
        lambda: fit.interval(far),
        lambda: fit.design(far),
        lambda: fit.residuals(far.assign(y=0.0)),
        lambda: fit.contrast(near, far),
        lambda: fit.contrast(near, far, average=True),
        lambda: fit.effect("age", far.age),
        lambda: fit.effect("age", [1, 2], reference=25),
        lambda: fit.slope("age", far.age),
    ]
    for call in calls:
        with pytest.warns(
            rpkrr.RPKRRWarning, match="^age .* 0 to 10 in 2 rows, by up to 1.5 times"
        ):
            call()


def test_errors_name_the_column(data):
    fit = rpkrr.gam("y ~ s(age) + log(income + 1)", data.assign(y=np.exp(data.age)), family="gamma")
    with pytest.raises(ValueError, match=r"^age lies too far from the fitted rows"):
        fit.predict(data.assign(age=1e5))
    with pytest.raises(ValueError, match=r"^offset reaches 5000"):
        fit.predict(data, offset=5000)
    with pytest.raises(ValueError, match=r"^b column 'age' has 800 missing"):
        fit.contrast(data, data.assign(age=np.nan))
    with pytest.raises(ValueError, match=r"is not finite where income is -2"):
        fit.slope("income", -2)
