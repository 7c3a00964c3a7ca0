"""The pieces of a shape's test, each against a plain reference."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._inference.shapes import cone_test
from rpkrr._inference.shapes.readings import Readings
from rpkrr._laws.union import log_union
from rpkrr._results import shapes
from rpkrr._terms.shaped import SHAPES


def windows_of(fit, column="x"):
    (curve,) = shapes.curves_of(fit._fitted, column, None)
    return curve, curve.in_windows(-np.inf, np.inf)[0]


@pytest.mark.parametrize("threshold", [2.0, 5.0, 9.0])
def test_the_union_of_equally_correlated_variables(threshold):
    """They are independent given their common part, which leaves one integral."""
    count, rho = 30, 0.8
    loadings = np.hstack([np.full((count, 1), rho**0.5), (1 - rho) ** 0.5 * np.eye(count)])
    common = np.linspace(-8, 16, 20_001)
    below = scipy.special.log_ndtr((threshold - rho**0.5 * common) / (1 - rho) ** 0.5)
    density = -np.expm1(count * below) * np.exp(-(common**2) / 2) / np.sqrt(2 * np.pi)
    expected = np.log(scipy.integrate.trapezoid(density, common))
    assert log_union(loadings, np.full(count, threshold)) == pytest.approx(expected, abs=0.12)


@pytest.mark.parametrize("name", ["increasing", "convex"])
def test_no_curve_of_the_shape_gives_a_negative_contrast(rng, name):
    """Such curves are sums of steps, or of hinges and a line, with positive weights."""
    places, weights, shape = np.sort(rng.lognormal(size=30)), rng.exponential(size=30), SHAPES[name]
    readings = Readings(places, weights, *[None] * 7)
    runs = cone_test.stretches(30, shape.order + 1)
    rows = cone_test.local_contrasts(readings, runs, shape.order)
    hinges = np.maximum(places[:, None] - places, 0)
    assert (rows @ (hinges if name == "convex" else hinges > 0)).min() > -1e-12
    assert_allclose(rows @ np.vander(places, shape.order), 0, atol=1e-12)
    assert [0, 30] in runs.tolist() and np.abs(rows).sum(axis=1).min() > 0


@pytest.mark.parametrize("n", [1500, 20_000])
@pytest.mark.parametrize("errors", ["iid", "robust"])
def test_readings_are_the_rows_own_means_in_windows(rng, n, errors):
    """Also beside a step, which the spline cannot follow."""
    x, w = rng.random(n), rng.uniform(0.5, 2, n)
    y = 2 * (x > 0.5) + rng.normal(size=n) / w**0.5
    fit = rpkrr.kernel_ridge(x, y, weights=w, errors=errors, sketch_size=12)
    curve, readings = windows_of(fit)
    knots = np.pad(curve._host.knots, 3, mode="edge")
    windows = scipy.interpolate.BSpline.design_matrix(x, knots, 3).toarray().T * w
    means = windows / windows.sum(axis=1, keepdims=True)
    assert_allclose(readings.places, means @ x, atol=1e-8)
    assert_allclose(np.diff(readings.values), np.diff(means @ y), atol=1e-5)
    steps = np.diff(means, axis=0)
    squares = fit.noise_var / w if errors == "iid" else (y - fit.predict(x)) ** 2
    found = np.diff(np.diff(readings.covariance, axis=0), axis=1).diagonal()
    assert_allclose(found, steps**2 @ squares, rtol=1e-3 if errors == "iid" else 0.1)


def test_each_value_of_a_discrete_column_is_a_window(rng):
    x = rng.choice([0.0, 1, 2, 5, 20], 400)
    y = rng.normal(size=400)
    _, readings = windows_of(rpkrr.kernel_ridge(x, y))
    assert readings.places.tolist() == [0, 1, 2, 5, 20]
    assert_allclose(np.diff(readings.values), np.diff(pd.Series(y).groupby(x).mean()), atol=1e-6)


def test_the_distance_is_that_of_isotonic_regression(rng):
    x = rng.integers(8, size=200_000)
    means = np.array([0, 1, 0.5, 0.7, 2, 3, 2.5, 4])
    counts = np.bincount(x)
    nearest = scipy.optimize.isotonic_regression(means, weights=counts).x
    expected = np.sqrt(np.average((means - nearest) ** 2, weights=counts))
    result = rpkrr.distance_test(x, rng.normal(means[x], 0.05), null="increasing")
    assert result.distance == pytest.approx(expected, rel=0.003)
    assert result.log_pvalue < -1000 and np.isfinite(result.log_pvalue)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_constrained_fit_meets_the_conditions_of_its_optimum(rng, family):
    """The score less the penalty's gradient is −Kᵀν, for ν ≥ 0 on the constraints that bind."""
    data = pd.DataFrame({"x": rng.random(2000), "z": rng.normal(size=2000)})
    eta = np.sin(4 * data["x"]) + 0.3 * data["z"]
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    fit = rpkrr.gam('y ~ s(x, shape="increasing", k=12) + z', data, family=family)
    sums, design, own = fit._fitted.sums, fit.design(data), fit._fitted.terms[0].own
    functions = sums.functions.matrix(len(sums.owners)).toarray()[sums.columns]
    coef = np.linalg.lstsq(functions, fit.params)[0]
    gradient = functions.T @ design.T @ (data["y"] - fit.predict(data)) - sums.penalties[0] * coef
    binding = np.diff(fit.params[own]) < 1e-9
    normals = np.diff(functions[own], axis=0)[binding]
    multipliers, left = scipy.optimize.nnls(normals.T, -gradient)
    assert binding.any() and multipliers.max() > 1 and left < 1e-3 * np.linalg.norm(gradient)
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(data, "deviance") ** 2), rel=1e-5)
