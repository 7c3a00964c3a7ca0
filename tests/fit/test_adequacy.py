"""The lack-of-fit test that makes a term grow, against Zheng's statistic written out densely."""

import numpy as np
import pandas as pd
import pytest
from reference import sampling_error

import rpkrr
from rpkrr._fit import adequacy
from rpkrr._sweep.sweeper import complete

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def checked(monkeypatch, x, y, **options):
    """The term of a fit that cannot grow, the lack of fit of each response, and the residuals."""
    calls, function = [], adequacy.lack_of_fit
    with monkeypatch.context() as patch:
        patch.setattr(adequacy, "lack_of_fit", lambda *a: calls.append(a) or function(*a))
        fit = rpkrr.kernel_ridge(x, y, sketch_size=10, errors="iid", **options)
    ((term,), regression, coef, rss, *_), *others = calls
    assert not others
    pilot, passed = (
        complete(function([term], regression, coef, rss, everywhere)).shares[term]
        for everywhere in (False, True)
    )
    return term, pilot, passed, y - fit.predict(x)


def zheng(cell, weights, residuals):
    """T over its standard error, and over the residual squares, from every pair of rows."""
    same, a = cell[:, None] == cell, weights * residuals
    products = np.outer(a, a) * (same & ~np.eye(len(a), dtype=bool)) / (same @ weights)
    statistic = products.sum()
    return statistic / np.sqrt(2 * np.sum(products**2)), statistic * weights.mean() / (a @ a)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("cycles", [15, 50])
def test_the_statistic_and_its_variance_against_dense(monkeypatch, rng, weighted, cycles):
    x, weights = rng.random(900), rng.uniform(0.5, 4, 900) if weighted else None
    y = np.sin(2 * np.pi * cycles * x) + rng.normal(size=900)
    term, pilot, passed, residuals = checked(monkeypatch, x, y, weights=weights)
    knots = term.columns[0].bsplines(16 * term.sketch_size + 1).knots
    cell, w = np.searchsorted(knots[1:-1], x, "right"), weights if weighted else np.ones(900)
    zscores, shares = np.transpose([zheng(cell // size, w, residuals) for size in (1, 4)])
    assert [*pilot, *passed] == pytest.approx([shares.max()] * 2, rel=1e-6)
    for factor, significant in (0.999, True), (1.001, False):
        monkeypatch.setattr(adequacy, "SIGNIFICANT", factor * zscores.max())
        assert (checked(monkeypatch, x, y, weights=weights)[1] > 0) == significant


@pytest.mark.parametrize("noise", ["normal", "unequal", "skewed"])
def test_false_alarms_are_rare(monkeypatch, rng, noise):
    x, k = rng.random(1000), 2000
    y = rng.exponential(size=(1000, k)) if noise == "skewed" else rng.normal(size=(1000, k))
    y *= np.exp(2 * x)[:, None] if noise == "unequal" else 1
    # Each of the two sizes of cell has about one chance in a thousand.
    assert np.mean(checked(monkeypatch, x, y)[1] > 0) < 0.002 + sampling_error(0.002, k)
    # At one standard error each has 16%, less a little for what the fit took.
    monkeypatch.setattr(adequacy, "SIGNIFICANT", 1.0)
    assert 0.1 < np.mean(checked(monkeypatch, x, y)[1] > 0) < 0.32


@pytest.mark.parametrize("cycles", [15, 50])
def test_detail_beyond_the_term_is_found(monkeypatch, rng, cycles):
    x = rng.random(1000)
    y = 0.7 * np.sin(2 * np.pi * cycles * x)[:, None] + rng.normal(size=(1000, 200))
    assert np.mean(checked(monkeypatch, x, y)[1] > 0) > 0.97 - sampling_error(0.97, 200)


def test_a_pass_finds_what_is_too_slight_for_the_pilot(monkeypatch, rng):
    x = rng.random(200_000)
    y = 0.05 * np.sin(30 * np.pi * x) + rng.normal(size=len(x))
    _, pilot, passed, _ = checked(monkeypatch, x, y)
    assert pilot == 0 and passed == pytest.approx(0.05**2 / 2, rel=0.5)


def test_one_warning_names_all_the_terms_that_a_coarse_curve_puts_in_doubt(rng):
    t = rng.random(3000)
    a, b, y = rng.normal(np.sin(40 * t), size=(3, 3000))
    data = pd.DataFrame({"t": t, "a": a, "b": b, "idle": rng.random(3000), "y": y})
    with pytest.warns(rpkrr.RPKRRWarning) as caught:
        rpkrr.gam("y ~ s(t, k=4) + s(a) + b + idle", data)
    (doubt,) = [str(one.message) for one in caught if "too coarse" in str(one.message)]
    assert "too coarse in t, and can grow no more. a, b share what it misses" in doubt
