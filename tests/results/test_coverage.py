"""Intervals hold what they claim to, or say that the data cannot tell."""

import numpy as np
import pandas as pd
import pytest

import rpkrr

GRID = np.linspace(0.02, 0.98, 25)
quiet = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def inside(interval, truth):
    return (interval[0] <= truth) & (truth <= interval[1])


@quiet
@pytest.mark.parametrize("errors", ["iid", "robust", "hac"])
@pytest.mark.parametrize("size", [0.0, 0.25, 2.0])
def test_bands_cover_from_no_signal_to_a_strong_one(rng, errors, size):
    x, truth = rng.random(300), size * np.sin(6 * GRID)[:, None]
    y = size * np.sin(6 * x)[:, None] + rng.normal(size=(300, 60))
    fit = rpkrr.kernel_ridge(x, y, errors=errors)
    assert inside(fit.interval(GRID), truth).mean() > 0.9
    # At a true 0.95, 60 curves fall below this once in 300 times.
    assert inside(fit.interval(GRID, kind="simultaneous"), truth).all(axis=0).mean() > 0.85
    assert fit.standard_error(GRID).mean() < 0.3


@quiet
def test_a_weak_curve_is_covered_wherever_it_stands_in_the_model(rng):
    covered, new = [], pd.DataFrame({"a": 0.5, "b": GRID})
    for _ in range(40):
        data = pd.DataFrame(rng.random((300, 2)), columns=["a", "b"])
        data["y"] = data.a + 0.25 * np.sin(6 * data.b) + rng.normal(size=300)
        first, second = (rpkrr.additive_model(data, "y", columns=list(c)) for c in ("ab", "ba"))
        assert first.standard_error(new) == pytest.approx(second.standard_error(new), rel=0.1)
        covered.append(inside(first.interval(new), 0.5 + 0.25 * np.sin(6 * GRID)))
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize("order", [["none", "A", "B"], ["B", "A", "none"]])
def test_a_cell_that_cannot_occur_is_not_predicted(rng, order):
    arm = pd.Categorical(np.repeat(["none", "A", "A", "B", "B"], 60), order)
    dose = np.repeat(["zero", "low", "high", "low", "high"], 60)
    data = pd.DataFrame({"arm": arm, "dose": dose, "y": np.repeat(np.arange(5), 60)})
    fit = rpkrr.additive_model(data.assign(y=data.y + rng.normal(size=300)), "y")
    new = pd.DataFrame({"arm": ["none", "B"], "dose": "high"})
    with pytest.warns(rpkrr.RPKRRWarning, match="do not identify the mean at 1 of"):
        found = fit.predict(new)
    assert np.isnan(found[0]) and found[1] == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("levels", [10, 100])
def test_a_column_that_levels_determine_cannot_be_changed_alone(rng, levels):
    firm, x = np.arange(1000) % levels, rng.random(1000)
    others = pd.DataFrame({"age": rng.normal(size=levels)[firm], "firm": pd.Categorical(firm)})
    with pytest.warns(rpkrr.RPKRRWarning, match="aliased"):
        fit = rpkrr.kernel_ridge(x, x + rng.normal(size=1000), covariates=others)
    assert np.isfinite(fit.predict(x, others)).all()
    with pytest.warns(rpkrr.RPKRRWarning, match="do not identify"):
        assert np.isnan(fit.interval(x, others.assign(age=others.age + 1))).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_prediction_intervals_follow_unequal_variance(rng, weighted):
    def draw(x):
        weights = {"weights": (0.2 + 2 * x) ** -2} if weighted else {}
        return x + (0.2 + 2 * x) * rng.normal(size=len(x)), weights

    x = rng.random(4000)
    y, weights = draw(x)
    fit = rpkrr.kernel_ridge(x, y, errors="robust", **weights)
    for start in 0.0, 0.8:
        new = rng.uniform(start, start + 0.2, 5000)
        future, weights = draw(new)
        covered = inside(fit.interval(new, kind="prediction", **weights), future)
        assert covered.mean() == pytest.approx(0.95, abs=0.025)


def test_the_weights_of_new_rows_are_checked(rng):
    data = pd.DataFrame({"x": rng.random(500), "w": 4.0, "y": rng.normal(size=500) / 2})
    fit = rpkrr.additive_model(data, "y", weights="w")
    by_name, by_number = (fit.interval(data, kind="prediction", weights=w) for w in ("w", 4))
    assert np.allclose(by_name, by_number)
    assert np.mean(by_name[1] - by_name[0]) == pytest.approx(1.96, rel=0.1)
    with pytest.warns(rpkrr.RPKRRWarning, match="for weight 1"):
        fit.interval(data, kind="prediction")
    with pytest.raises(ValueError, match="weights must be positive"):
        fit.interval(data, kind="prediction", weights=0 * data.w)
    with pytest.raises(ValueError, match='need kind="prediction"'):
        fit.interval(data, weights="w")
    with pytest.raises(ValueError, match="weights"):
        fit.interval(data, kind="prediction", weights="absent")


@quiet
@pytest.mark.parametrize("levels", [60, 300])
def test_a_level_without_events_gets_no_narrow_interval(rng, levels):
    firm, x = np.arange(3 * levels) // 3, rng.normal(size=3 * levels)
    y, others = rng.poisson(0.6, len(x)), pd.Categorical(firm)
    lower, upper = rpkrr.kernel_ridge(x, y, covariates=others, family="poisson").interval(x, others)
    empty = np.bincount(firm, y)[firm] == 0
    assert (lower[empty] < 0.6).all() and (upper[empty] > 0.6).all()
    assert np.isfinite(upper[~empty]).all()


def test_a_surface_covers_on_a_slanted_strip(rng):
    along, across = 20 * rng.random(1500), rng.random(1500)
    mean = np.sin(along / 2) * np.cos(4 * across)
    data = pd.DataFrame(
        {"east": along + across, "north": along - across, "y": rng.normal(mean, 0.3)}
    )
    fit = rpkrr.gam("y ~ s(east, north)", data)
    lower, upper = fit.interval(data)
    assert np.mean((lower < mean) & (mean < upper)) > 0.88 and np.mean(upper - lower) < 0.35


def test_an_interaction_with_a_factor_is_as_sharp_as_curves_by_level(rng):
    at, act, arm = (
        np.arange(51),
        rng.negative_binomial(0.6, 0.04, 200_000),
        rng.random(200_000) < 0.5,
    )

    def lift(act):
        return 0.12 * np.tanh(np.log1p(act) - 2)

    data = pd.DataFrame(
        {"act": act, "arm": arm, "y": rng.normal(np.log1p(act) + arm * lift(act), 0.2)}
    )
    widths = []
    for formula in "y ~ s(act) + arm + ti(act, arm)", "y ~ arm + s(act, by=arm)":
        gap = rpkrr.gam(formula, data).effect("arm", True, by={"act": at}, reference=False)
        assert (np.abs(gap.estimate - lift(at)) < 4 * gap.std_error).all()
        widths.append(gap.std_error.mean())
    assert widths[0] < 1.1 * widths[1]


def test_short_exposures_leave_a_default_interval_as_it_is(rng):
    """One event in a moment's exposure swells Pearson's estimate, but not the prior's scale."""
    x, exposure = rng.random(5000), np.append(1e-5, np.ones(4999))
    y = np.append(1, rng.random(4999) < 0.03 * np.exp(np.sin(5 * x[1:])))
    data = pd.DataFrame({"x": x, "y": y, "exposure": exposure})
    fits = (
        rpkrr.gam("y ~ s(x) + offset(log(exposure))", data, family="poisson", errors=e)
        for e in ("auto", "iid")
    )
    default, plain = (fit.effect("x").std_error.mean() for fit in fits)
    assert default == pytest.approx(plain, 0.15)
