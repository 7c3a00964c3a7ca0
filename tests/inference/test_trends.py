"""A trend in dependent noise, beside other terms."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import rpkrr

N = 800


def series(rng, rho=0.8):
    return scipy.signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=N))


def table(rng):
    data = pd.DataFrame({"t": np.linspace(0, 1, N), "idle": rng.normal(size=N)})
    data["arm"] = rng.choice(["a", "b", "c"], N)
    return data.assign(slow=series(rng, 0.95), y=np.sin(6 * data.t) + series(rng))


@pytest.mark.parametrize("terms", ["s(t) + idle", "s(idle) + arm + s(t)", "s(t) + slow"])
def test_a_trend_is_covered_beside_idle_terms(rng, terms):
    coverages, widths = [], []
    for _ in range(4):
        data = table(rng)
        fit = rpkrr.gam(f"y ~ {terms}", data, errors="hac")
        lower, upper = fit.interval(data)
        coverages.append(np.mean((lower < np.sin(6 * data.t)) & (np.sin(6 * data.t) < upper)))
        widths.append(np.mean(upper - lower))
    assert np.mean(coverages) > 0.85
    assert np.median(widths) < 1.6  # A curve that follows the noise has a band of 3.


def test_a_cluster_level_curve_is_smoothed_beside_an_idle_column(rng):
    group = np.arange(2000) // 20
    data = pd.DataFrame({"x": rng.random(100)[group], "idle": rng.normal(size=2000), "g": group})
    data["y"] = np.sin(4 * data.x) + rng.normal(size=100)[group] + rng.normal(0, 0.3, 2000)
    alone, beside = (
        rpkrr.gam(f"y ~ {terms}", data, errors="cluster", groups="g")
        for terms in ("s(x)", "s(idle) + s(x)")
    )
    assert beside.table.df[1] == pytest.approx(alone.table.df[0], rel=0.2)


def test_a_curve_that_adjusts_another_term_is_not_smoothed_away(rng):
    data = table(rng)
    epidemics = series(rng, 0.97)
    data["exposure"] = epidemics + rng.normal(0, 0.5, N)
    data["y"] = 2 * epidemics + rng.normal(0, 0.5, N)
    rough, found = (
        rpkrr.gam("y ~ s(t) + exposure", data, errors=errors).coef[0] for errors in ("iid", "hac")
    )
    assert found == pytest.approx(rough) and abs(found) < 0.6  # Without the curve it is 1.6.


def test_the_upper_bound_allows_a_signal_that_looks_like_slow_noise(rng):
    t = np.linspace(0, 1, N)
    signal = np.cos(np.pi * np.outer(t, np.arange(2, 30))) @ rng.normal(0, 0.1, 28)
    result = rpkrr.distance_test(t, signal + rng.normal(size=N), errors="hac")
    assert signal.std() < result.distance_interval()[1] < 1.6 * signal.std()


def test_dates_that_are_out_of_order_are_refused(rng):
    data = table(rng).assign(day=pd.date_range("2020", periods=N))
    data["born"] = rng.permutation(data.day)
    forwards, backwards = (
        rpkrr.gam("y ~ s(day) + born", rows, errors="hac").table.effect_log_pvalue[0]
        for rows in (data, data[::-1])
    )
    assert forwards == pytest.approx(backwards, rel=0.05)
    shuffled = data.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="'day' is out of order"):
        rpkrr.gam("y ~ s(day)", shuffled, errors="hac")
    with pytest.raises(ValueError, match="given column 'day' is out of order"):
        rpkrr.distance_test(shuffled.idle, shuffled.y, given=shuffled.day, errors="hac")


def test_a_curve_that_is_left_rough_has_the_band_of_its_noise(rng):
    data = table(rng)
    data["exposure"] = pd.Series(data.y - np.sin(6 * data.t)).rolling(25, 1, center=True).mean()
    data["exposure"] += rng.normal(0, 0.3, N)
    fit = rpkrr.gam("y ~ s(t) + exposure", data, errors="hac")
    band = fit.effect("t", data.t)
    truth = np.sin(6 * data.t) - np.sin(6 * data.t).mean()
    assert fit.df > 50 and truth.between(band.lower, band.upper).mean() > 0.8  # One draw: ±0.05.
    assert np.mean(band.upper - band.lower) < 5  # The noise alone spans 3.9.
