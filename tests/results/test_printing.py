"""What is printed can be read without the manual."""

import re

import numpy as np
import pandas as pd
import pytest

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def test_an_additive_fit(rng):
    n, long = 3000, "a name that goes on " * 6
    data = pd.DataFrame(
        {long: rng.random(n), "still": 1.0, "site": rng.choice(list("abcdefghijklmn"), n)}
    )
    data["firm"] = pd.Categorical(np.arange(n) % 100)
    data["y"] = rng.poisson(rng.gamma(50, np.exp(6 * data[long]) / 50))
    data.loc[:4, long] = np.nan
    fit = rpkrr.additive_model(
        data, "y", covariates="firm", family="negative_binomial", nan_policy="omit"
    )
    text = repr(fit)
    assert max(map(len, text.splitlines())) <= 100 and not re.search(r"\bnan\b", text)
    for part in (
        "std. error",
        "theta",
        "dispersion",
        "still: it is constant",
        "5 more rows were left out",
        "firm (100 levels)",
        "3 more coefficients",
    ):
        assert part in text
    assert "firm=" not in text and "site=n" not in text and "site=n" in fit.summary()
    assert repr(fit.summary()) == str(fit.summary()) and "<table>" in fit.summary()._repr_html_()


def test_no_p_value_is_zero(rng):
    data = pd.DataFrame({"x": rng.random(5000)})
    data["y"] = rng.normal(data.x, 0.01)
    assert len(re.findall(r"1e-\d{4}", repr(rpkrr.additive_model(data, "y")).splitlines()[2])) == 2
    text = repr(rpkrr.distance_test(data.x, data.y))
    assert re.search(r"1e-\d{4}\s+0.29\d?\s+0.2\d+ to 0.2\d+\s+x", text) and "lam" not in text


def test_a_tiny_p_value_has_an_effect_size(rng):
    x = rng.random(2000)
    y = np.where(x < 0.5, np.sin(40 * x) + rng.normal(0, 0.1, 2000), rng.normal(0, 60, 2000))
    table = rpkrr.screen(pd.DataFrame({"x": x, "y": y}), "y", errors="robust")
    assert table.effect_size[0] > 0 and table.effect_distance[0] > 0


def test_a_notebook_is_told_not_to_typeset_dollars(rng):
    data = pd.DataFrame({"$ in, $ out": rng.random(100), "y": rng.normal(size=100)})
    fit = rpkrr.additive_model(data, "y")
    for shown in fit, fit.summary(), rpkrr.distance_test(data["$ in, $ out"], data.y):
        opening, _, rest = shown._repr_html_().partition(">")
        assert "mathjax_ignore" in opening and "tex2jax_ignore" in opening
        assert "$ in, $ out" in rest and rest.count("</div>") == 1
