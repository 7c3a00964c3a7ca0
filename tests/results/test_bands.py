"""Simultaneous bands, prediction intervals and slopes."""

import numpy as np
import pytest

import rpkrr


def test_a_simultaneous_band_holds_the_whole_curve(rng):
    x, grid = rng.random(1000), np.linspace(0.01, 0.99, 200)
    fit = rpkrr.kernel_ridge(x, np.sin(6 * x)[:, None] + rng.normal(size=(1000, 60)))

    def whole(kind):
        lower, upper = fit.interval(grid, kind=kind, level=0.9)
        truth = np.sin(6 * grid)[:, None]
        return ((lower < truth) & (truth < upper)).all(axis=0).mean()

    assert whole("simultaneous") > 0.8 and whole("pointwise") < 0.7


def test_for_a_line_the_band_is_nearly_scheffes(rng):
    x = np.linspace(-1, 1, 2000)
    fit = rpkrr.kernel_ridge(x, rng.normal(size=2000), kernel=np.inner, lam=1e-9, noise_var=1.0)
    lower, upper = fit.interval([0.0], kind="simultaneous")
    # Over a bounded range it lies between the pointwise 1.96 and √χ²₂ = 2.45.
    assert 2.35 < (upper - lower) / 2 / fit.standard_error([0.0]) < 2.48


def test_a_prediction_interval_holds_new_rows(rng):
    x, new = rng.random((2, 4000))
    fit = rpkrr.kernel_ridge(x, np.sin(6 * x) + 0.5 * rng.normal(size=4000))
    lower, upper = fit.interval(new, kind="prediction", level=0.8)
    y = np.sin(6 * new) + 0.5 * rng.normal(size=4000)
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.8, abs=0.025)
    counts = rpkrr.kernel_ridge(x, rng.poisson(2, 4000), family="poisson")
    with pytest.raises(ValueError, match="is for a Gaussian y"):
        counts.interval(new, kind="prediction")


@pytest.mark.parametrize("kernel", ["auto", rpkrr.Sobolev(3), rpkrr.Gaussian(0.3)])
def test_slopes(rng, kernel):
    x, grid = rng.random(3000), np.linspace(0.1, 0.9, 20)
    z = rng.normal(size=3000)
    y = (np.sin(6 * x) + z)[:, None] + 0.3 * rng.normal(size=(3000, 100))
    fit = rpkrr.kernel_ridge(x, y, kernel=kernel, covariates=z)
    slopes, errors = fit.derivative(grid)
    rise = fit.predict(grid + 1e-4, 0 * grid) - fit.predict(grid - 1e-4, 0 * grid)
    assert slopes == pytest.approx(rise / 2e-4, abs=1e-3)
    covered = np.abs(slopes - 6 * np.cos(6 * grid)[:, None]) < 1.96 * errors
    assert covered.mean() > 0.92 and errors.mean() < 3 * slopes.std(axis=1).mean()


def test_a_familys_slope_is_on_the_links_scale(rng):
    x = rng.random(20_000)
    fit = rpkrr.kernel_ridge(x, rng.poisson(np.exp(2 * x)), family="poisson")
    assert fit.derivative([0.5])[0] == pytest.approx([2], abs=0.15)
    assert fit.predict([0.5]) == pytest.approx(np.exp(fit.predict([0.5], scale="link")))
    (line, *_) = fit.plot(scale="link", kind="simultaneous").lines
    assert line.get_ydata() == pytest.approx(2 * line.get_xdata(), abs=0.08)
    with pytest.raises(ValueError, match="one numeric column"):
        rpkrr.kernel_ridge(rng.random((50, 2)), rng.random(50)).derivative([[0, 0]])
