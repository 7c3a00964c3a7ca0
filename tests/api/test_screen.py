"""`screen` gives what a loop of `distance_test` would, and a note where that would fail."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from tables import LIBRARIES, N, mixed

import rpkrr


@pytest.fixture
def frame(rng):
    return mixed(rng)


@pytest.fixture(params=LIBRARIES)
def table(request, frame):
    return LIBRARIES[request.param](frame)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_screen(frame, table):
    out = rpkrr.screen(table, "y", nan_policy="omit")
    assert type(out) is type(table)
    out = (out if isinstance(out, pd.DataFrame) else out.to_pandas()).set_index("column")
    assert list(out.index) == list(frame.columns[1:])
    assert list(out["n"]) == [N, N, N - 1, N - 1, N, N, N, N, 0]
    direct = rpkrr.distance_test(frame["a"], frame["y"], null="linear")
    assert out["linearity_pvalue"]["a"] == pytest.approx(direct.pvalue)
    assert out["effect_adjusted"].min() == pytest.approx(
        8 * out["effect_pvalue"].min(), rel=1e-6, abs=0
    )
    assert out["effect_size"]["b"] == pytest.approx(0.5, abs=0.15)
    reasons = {
        "flag": "linearity: nothing",
        "site": "linearity: x is categorical",
        "label": "linearity",
        "one": "constant",
    }
    assert list(out["note"].dropna().index) == list(reasons)
    assert all(reason in out["note"][name] for name, reason in reasons.items())
    assert list(out["effect_pvalue"].isna()) == [False] * 8 + [True]


def test_screen_takes_options_by_column_name(frame):
    options = {"errors": "cluster", "groups": "label", "covariates": ["site", "b"], "adjust": "fdr"}
    out = rpkrr.screen(frame.drop(columns=["count", "flag", "one"]), "y", **options)
    assert list(out["column"]) == ["a", "when", "wait"]
    direct = rpkrr.distance_test(
        frame["a"],
        frame["y"],
        errors="cluster",
        groups=frame["label"],
        covariates=frame[["site", "b"]],
    )
    assert out["effect_pvalue"][0] == pytest.approx(direct.pvalue)
    assert_allclose(
        out["effect_adjusted"], scipy.stats.false_discovery_control(out["effect_pvalue"])
    )


def test_screen_gathers_its_warnings(rng):
    data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"])
    data["y"] = np.repeat(rng.normal(size=200), 10)
    with pytest.warns(rpkrr.RPKRRWarning, match=r"serial correlation.*\(testing a, b\)") as caught:
        rpkrr.screen(data, "y")
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize(
    "response, options, message",
    [
        ("z", {}, "response names 'z'"),
        ("y", {"columns": ["q"]}, "columns names 'q'"),
        ("y", {}, "column 'count' as x, x has 1 missing"),
        ("label", {}, "y column 'label' holds text"),
        ("one", {"columns": ["a"]}, "response cannot be tested"),
        ("y", {"errors": "x"}, "errors must be"),
        ("y", {"adjust": "none"}, "adjust must be"),
        ("y", {"kernal": "auto"}, "unexpected keyword argument 'kernal'"),
        ("y", {"null": "zero"}, "null cannot be given"),
    ],
)
def test_screen_raises_faults_of_the_call(frame, response, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.screen(frame, response, **options)


@pytest.fixture
def claims(rng):
    n = 1500
    data = pd.DataFrame({"age": rng.normal(size=n), "log_years": rng.uniform(-1, 1, n)})
    data["proxy"] = data.age + rng.normal(size=n) / 2
    data["power"], data["region"] = rng.lognormal(size=n) / 2, rng.choice(list("abcd"), n)
    eta = np.sin(2 * data.age) + np.sin(2 * data.power) / 2 + 0.4 * (data.region == "a")
    return data.assign(y=rng.poisson(np.exp(eta + data.log_years)))


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "offset": "log_years", "given": "age"},
        {"family": "negative_binomial", "offset": "log_years", "covariates": ["age"]},
        {"errors": "robust", "offset": "log_years", "given": ["age"], "lam": 1e-4},
    ],
    ids=range(3),
)
def test_families_offsets_and_given(claims, options):
    out = rpkrr.screen(claims, "y", **options).set_index("column")
    assert list(out.index) == ["proxy", "power", "region"]
    rows = ("offset", "given", "covariates")
    options = {k: claims[v] if k in rows else v for k, v in options.items()}
    for column, found in out.iterrows():
        effect = rpkrr.distance_test(claims[column], claims.y, **options)
        assert found.effect_log_pvalue == pytest.approx(effect.log_pvalue)
        assert found.effect_size == pytest.approx(effect.fit.explained, abs=0.01)
        if column != "region":
            linearity = rpkrr.distance_test(claims[column], claims.y, null="linear", **options)
            assert found.linearity_log_pvalue == pytest.approx(linearity.log_pvalue, rel=0.01)
    assert (out.effect_pvalue < 1e-3).tolist() == ["given" not in options, True, True]


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_notes(claims):
    data = claims[["y", "age", "region"]].assign(
        policy=[f"P{i // 1.5}" for i in range(len(claims))],
        price=claims.power.map("{:.2f}".format),
        months=12 * claims.age,
    )
    notes = rpkrr.screen(data, "y", given="age").set_index("column").note
    assert notes["region"] == "linearity: x is categorical, so there is no line to depart from"
    assert "nearly an identifier" in notes["policy"]
    assert "numbers as text" in notes["price"]
    assert "given determines x" in notes["months"]
    with pytest.raises(TypeError, match="given column 'price' holds numbers as text"):
        rpkrr.screen(data, "y", given="price")
    with pytest.raises(ValueError, match=r'response cannot be tested.*family="binomial"'):
        rpkrr.screen(data, "y", family="binomial")


def test_a_factor_gets_the_f_test(rng):
    data = pd.DataFrame({"arm": rng.choice(list("abc"), 200), "y": rng.normal(size=200)})
    expected = scipy.stats.f_oneway(*(y for _, y in data.groupby("arm").y)).pvalue
    assert rpkrr.screen(data, "y", errors="iid").effect_pvalue[0] == pytest.approx(expected)


def test_both_tests_refine_the_sketch(rng):
    data = pd.DataFrame({"x": rng.random(4000)})
    data["y"] = np.sin(300 * data.x) + rng.normal(size=4000)
    expected = rpkrr.distance_test(data.x, data.y, null="linear").log_pvalue
    assert expected < -100
    assert rpkrr.screen(data, "y").linearity_log_pvalue[0] == pytest.approx(expected)


def test_the_threads_do_not_matter(rng):
    data = pd.DataFrame(rng.normal(size=(300, 7)))
    one, two = (
        rpkrr.screen(data, 0, sketch="gaussian", rng=np.random.default_rng(1), n_threads=threads)
        for threads in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize("adjust", ["holm", "fdr"])
def test_a_result_as_a_table(rng, adjust):
    x, y = rng.random(200), pd.DataFrame(rng.normal(size=(200, 9))).assign(flat=1.0)
    y[0] += x
    with pytest.warns(rpkrr.RPKRRWarning, match="results for flat are NaN"):
        result = rpkrr.distance_test(x, y)
    out = result.to_frame(adjust)
    assert tuple(out.response) == result.y_names
    assert_allclose(out.pvalue, result.pvalue)
    expected = multipletests(result.pvalue[:9], method={"fdr": "fdr_bh"}.get(adjust, adjust))[1]
    assert_allclose(out.adjusted, [*expected, np.nan])
    assert rpkrr.adaptive_test(x, y[0]).to_frame().shape == (1, 13)
