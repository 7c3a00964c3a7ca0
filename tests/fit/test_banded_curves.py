"""A curve of many knots by its bands, against the dense matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._bases import hinges
from rpkrr._ext.spacing import sobolev_features
from rpkrr._solve import penalties

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.mark.parametrize("columns", [(), (1,), (7,)])
def test_the_hinges_multiply_as_their_matrix(rng, columns):
    places = np.sort(np.r_[0, rng.random(150) ** 2, 1])
    features = np.vstack([sobolev_features(places)[:, 1:], np.zeros(151)])
    own, coef = hinges.Hinges.of(features, places), rng.normal(size=(153, *columns))
    assert_allclose(own @ coef[:151], features @ coef[:151], atol=1e-12)
    assert_allclose(own.T @ coef, features.T @ coef, atol=1e-12)


def waves(rng, family="gaussian", rows=3000):
    t, k = rng.lognormal(size=rows), rng.integers(4, size=rows)
    data = pd.DataFrame({"t": t, "x": rng.random(rows), "k": pd.Categorical(k)})
    eta = np.sin(120 * t.argsort().argsort() / rows) + k / 9 + data.x**2 / 2
    return data.assign(y=rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta)))


@pytest.fixture
def problems(monkeypatch):
    """Those whose penalties were chosen beside a banded curve, each with its choice."""
    found, reml = [], penalties.reml

    def recorded(problem, *arguments, **options):
        chosen = reml(problem, *arguments, **options)
        found.extend([(problem, chosen)] if problem.blocks and problem.banded else [])
        return chosen

    monkeypatch.setattr(penalties, "reml", recorded)
    return found


@pytest.mark.parametrize("formula", ["y ~ s(x) + s(t) + k", "y ~ s(t) + s(x, k=6)"])
@pytest.mark.parametrize("variance", [None, 1.0])
def test_the_penalties_and_the_root_are_the_dense_ones(rng, problems, formula, variance):
    rpkrr.gam(formula, waves(rng))
    problem = problems[0][0]
    dense = replace(problem)
    dense.__dict__["banded"] = None
    chosen, expected = (penalties.reml(one, variance=variance) for one in (problem, dense))
    assert_allclose(list(chosen.values()), list(expected.values()), rtol=0.1)
    ridge = np.append(np.zeros(problem.fixed), problem.diagonal(chosen))
    root = problem.banded.root(problem.gram, ridge, problem.lengths).matrix
    assert_allclose(root.T @ (problem.gram + np.diag(ridge)) @ root, np.eye(len(root)), atol=1e-4)
    assert_allclose(problem.fit(chosen).rss, dense.fit(chosen).rss, rtol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("collinear", [False, True])
def test_a_table_is_the_same_by_bands(rng, monkeypatch, problems, family, collinear):
    data = waves(rng, family)
    data = data.assign(same=data.k == 1) if collinear else data
    by_bands = rpkrr.additive_model(data, "y", family=family)
    assert problems
    monkeypatch.setattr(hinges, "FEWEST", np.inf)
    dense = rpkrr.additive_model(data, "y", family=family)
    pd.testing.assert_frame_equal(by_bands.table, dense.table, rtol=0.02, atol=0.02)
    assert_allclose(by_bands.predict(data), dense.predict(data), rtol=5e-3, atol=5e-3)


def test_a_curve_whose_detail_another_follows_does_not_stay_grown(rng):
    school = rng.integers(150, size=3000)
    data = pd.DataFrame({"school": school, "pupil": school * 20 + rng.integers(-60, 60, size=3000)})
    data["y"] = rng.normal(np.sin(school * 0.9))
    fit = rpkrr.additive_model(data, "y")
    assert fit.table.df[0] > 60
    assert fit._fitted.curve.design.width < 220


@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_choose_which_of_two_equal_functions_is_dropped(seed):
    data = waves(np.random.default_rng(seed), "poisson", rows=300)
    data["same"] = data.k == 1
    table = rpkrr.additive_model(data, "y", family="poisson").table
    assert_allclose(table.df.iloc[2:], [3, 0], atol=1e-6)
