import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr


@pytest.fixture
def data(rng):
    frame = pd.DataFrame(rng.random((400, 2)), columns=["a", "b"])
    yield frame.assign(y=np.sin(5 * frame["a"]) + rng.normal(size=400), text="none")
    plt.close("all")


def test_curve_shows_the_fit_and_the_null(data):
    result = rpkrr.distance_test(data["a"], data["y"], null="linear")
    ax = result.plot()
    fit, null, dots = (line.get_xydata() for line in ax.lines)
    assert_allclose(fit[:, 1], result.fit.predict(fit[:, 0]))
    assert_allclose(null[:, 1], np.polyval(np.polyfit(data["a"], data["y"], 1), null[:, 0]))
    assert dots[:, 1].mean() == pytest.approx(data["y"].mean(), abs=0.01)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == (
        "a",
        "y",
        2,
    )  # A band and a rug.


def test_known_null_times_and_several_columns(data):
    null = rpkrr.distance_test(data["a"], data["y"], null=np.cos).plot().lines[1].get_xydata()
    assert_allclose(null[:, 1], np.cos(null[:, 0]), atol=1e-3)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["a"], "D")
    ax = rpkrr.kernel_ridge(times, data["y"]).plot()
    assert abs(ax.lines[0].get_xdata()[0] - times.min()) < pd.Timedelta("1s")
    result = rpkrr.distance_test(data[["a", "b"]], data[["y"]], covariates=np.arange(400) % 3)
    assert result.plot("b", "y").get_xlabel() == "b"
    with pytest.raises(ValueError, match="column must be one of"):
        result.plot("c")


@pytest.mark.parametrize("test", [rpkrr.distance_test, rpkrr.adaptive_test])
def test_evidence(data, test):
    result = test(data["a"], data["y"])
    ax = rpkrr.plot.evidence(result)
    assert_allclose(ax.lines[0].get_ydata(), -result.log_pvalues / np.log(10))
    assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), result.fit.gcv_scores)


def test_screen_panel(data):
    figure = rpkrr.plot.screen(data, "y")
    assert [ax.get_xlabel() for ax in figure.axes] == ["a", "b"]
    assert "text" in figure.get_supxlabel()


def test_html_escapes_names(data):
    fit = rpkrr.kernel_ridge(data["a"].rename("<b>"), data["y"])
    assert "&lt;b&gt;" in fit._repr_html_()


def test_names_are_drawn_literally(rng):
    data = pd.DataFrame({"cost_$_per_$": rng.random(200), "_$a$": rng.choice(["$_$", "b"], 200)})
    data["y_$_$"] = rng.normal(size=200)
    for name in data.columns[:2]:
        ax = rpkrr.distance_test(data[name], data["y_$_$"]).plot()
        ax.figure.canvas.draw()
        assert ax.get_xlabel() == name
    rpkrr.plot.screen(data.assign(**{"one_$_$": 1}), "y_$_$").canvas.draw()
    rpkrr.additive_model(data, "y_$_$").plot().canvas.draw()


def test_a_curve_by_a_factor_is_lines_of_the_effect(data):
    data["arm"] = np.where(data["b"] < 0.5, "drug", "placebo")
    fit = rpkrr.additive_model(data, "y", columns=["a", "arm"], interactions=[("a", "arm")])
    ax = fit.plot("a:arm")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["drug", "placebo"]
    x, y = ax.lines[1].get_xydata().T
    assert_allclose(y, fit.effect(("a", "arm"), (x, "placebo")).estimate)
    x, y = fit.plot("arm", by="a", reference="placebo").lines[0].get_xydata().T
    assert_allclose(y, fit.effect("arm", "drug", by={"a": x}, reference="placebo").estimate)


def test_a_surface_is_blank_where_there_are_no_data(data):
    half = data[data["a"] < data["b"]]
    pair = rpkrr.additive_model(half, "y", columns=["a", "b"], interactions=[("a", "b")])
    for ax in pair.plot("a:b"), rpkrr.distance_test(half[["a", "b"]], half["y"]).plot():
        values = ax.collections[0].get_array()
        assert (
            values.mask[0, -1]
            and 0.3 < values.mask.mean() < 0.6
            and np.ptp(values.compressed()) > 1
        )


def test_ratios_offsets_and_trimmed_tails_are_named(rng):
    data = pd.DataFrame({"x": rng.lognormal(0, 1.5, 3000), "logit": rng.normal(size=3000)})
    data["y"] = rng.logistic(data["logit"]) > 0
    fit = rpkrr.additive_model(data, "y", family="binomial", offset="logit")
    ax = fit.plot("x", scale="ratio", reference=1, kind="simultaneous")
    assert (
        ax.get_yscale() == "log"
        and "odds ratio" in ax.get_ylabel()
        and "→" in ax.texts[0].get_text()
    )
    ax = rpkrr.distance_test(
        data["logit"], data["y"], family="binomial", offset=data["logit"]
    ).plot()
    assert "departure from the offset" in ax.get_ylabel()
    assert_allclose(ax.lines[0].get_ydata(), 1, atol=0.3)
