"""`screen` gives what a loop of `distance_test` would, and a note where that would fail."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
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
    assert out["effect_adjusted"]["b"] == pytest.approx(
        8 * out["effect_pvalue"]["b"], rel=1e-6, abs=0
    )
    assert out["effect_size"]["b"] == pytest.approx(0.5, abs=0.15)
    reasons = {
        "flag": "linearity: nothing",
        "site": "linearity: nothing",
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
        ("y", {"null": "zero"}, "null cannot be given"),
    ],
)
def test_screen_raises_faults_of_the_call(frame, response, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.screen(frame, response, **options)
