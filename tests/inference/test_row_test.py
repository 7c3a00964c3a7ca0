"""The compiled test of independent rows, against dense matrices and the test of clusters."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose

import rpkrr
from rpkrr._ext import events, laws
from rpkrr._inference.error_models import robust, row_test
from rpkrr._inference.error_models.group_test import GroupTest
from rpkrr._inference.error_models.grouped import Grouped
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.robust import Robust
from rpkrr._inference.error_models.shared_sample import SharedSample
from rpkrr._sweep import repeats, survey
from rpkrr._sweep.scores import Runs

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def table(rng, n=300):
    data = pd.DataFrame({"a": rng.lognormal(size=n), "b": rng.random(n), "c": rng.normal(size=n)})
    data["y"] = rng.poisson(np.exp(np.sin(3 * data.b) + np.log(data.a) / 4) * rng.gamma(2, 0.5, n))
    return data.assign(k=pd.Categorical(rng.integers(4, size=n)))


def as_clusters_of_one(response):
    """The judgement of `GroupTest`, from sums by row that are made densely here."""
    rows, n = response.rows, len(response.rows.root)
    x = rows.sample.times(np.eye(rows.sample.design.width))
    sums = np.array([rows.root**2 * x, rows.root * rows.residuals * rows.unit * x])
    groups = Grouped._of(Runs(n, 1), sums, rows, x.T[:, :0])
    meat = Meat(max(response.ridge.ridge.dof[0], 1.0))
    return GroupTest(response, groups, meat, response.ridge.lam).judgement()


@pytest.mark.parametrize("n", [100, 300])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_is_the_test_of_clusters_of_one_row(rng, monkeypatch, isa, family, n):
    pairs, walds, wald = [], [], GroupTest._wald
    monkeypatch.setattr(GroupTest, "_wald", lambda *given: walds.append(given) or wald(*given))

    def both(self, response, may_keep_family):
        compiled = row_test.judged(response, row_test.Rows.of(response), False)
        pairs.append((compiled, as_clusters_of_one(replace(response))))  # With a search anew.
        return compiled

    monkeypatch.setattr(Robust, "judged", both)
    data = table(rng, n)
    rpkrr.additive_model(data, "y", family=family)
    rpkrr.distance_test(data[["a", "b", "c"]], data.y, covariates=data.k, family=family)
    assert walds
    for compiled, plain in pairs:
        for name in "zscores", "log_pvalues", "verdict":
            assert_allclose(getattr(compiled, name), getattr(plain, name), 1e-4, 1e-6)
        assert_allclose(compiled.distance.table, plain.distance.table, 1e-4, 1e-6)


def test_a_nulls_leverages_are_those_of_its_dense_hat_matrix(rng, monkeypatch):
    hats, original = [], row_test.Problem.of
    monkeypatch.setattr(
        row_test.Problem, "of", lambda one: hats.append(one.alternative.null) or original(one)
    )
    rpkrr.additive_model(table(rng), "y")
    assert any(null.fit.hat.problem.whole for null in hats)
    for null in hats:
        x, q = (null.pilot.times(one) for one in (np.eye(null.design.width), null.fit.to_basis))
        hat, (whole, lost, mixed) = q @ q.T, null.fit.hat.from_whole()
        inverse, of_residuals = whole.inverses
        assert_allclose(x @ (inverse - lost @ lost.T) @ x.T, hat, atol=1e-7)
        of_residuals = of_residuals - lost @ mixed.T - mixed @ lost.T
        assert_allclose(x @ of_residuals @ x.T, 2 * hat - hat @ hat, atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_squared_scores_are_the_same_in_the_tested_functions(rng, monkeypatch, family):
    data, found = table(rng, 9000), []
    for answer in False, True:
        for module in row_test, robust:
            monkeypatch.setattr(module, "are_fewer_products", lambda *_, answer=answer: answer)
        found.append(rpkrr.additive_model(data, "y", family=family).table.select_dtypes("number"))
    assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize("family, n", [("gaussian", 300), ("poisson", 300), ("poisson", 3500)])
def test_copies_of_rows_are_tested_as_their_clusters(rng, monkeypatch, family, n):
    data = table(rng, n).assign(y=lambda rows: rng.poisson(3 + rows.b * (300 / n) ** 0.5))
    data = data.loc[data.index.repeat(rng.integers(1, 5, n)), ["a", "b", "y"]]
    test = partial(rpkrr.additive_model, data, "y", family=family)
    by_rows = test().table
    monkeypatch.setattr(repeats, "_MOST_COUNTED", 0)
    by_clusters, by_each = test().table, test(errors="robust").table
    # Estimated counts give the nulls slightly different penalties.
    assert_allclose(by_clusters.effect_log_pvalue, by_rows.effect_log_pvalue, 0.05, 0.05)
    assert_allclose(by_clusters.effect_distance_upper, by_rows.effect_distance_upper, 0.05)
    assert by_each.effect_log_pvalue.sum() < 1.5 * by_rows.effect_log_pvalue.sum()


def test_a_laws_weights_are_the_eigenvalues(rng):
    root = rng.normal(size=(12, 9))
    d = np.zeros((3, 12))
    d[0, :5], d[1, 5:], d[2, 5:] = rng.random(5), rng.random(7), 0.01 ** np.arange(7)
    for weights, own in zip(laws.weights(d**2, root @ root.T), d, strict=True):
        expected = np.linalg.svd(own[:, None] * root, compute_uv=False)[:7] ** 2
        assert_allclose(weights, expected, atol=1e-10 * expected[0])


def test_squares_that_rise_with_the_leverage_are_seen_and_even_ones_seldom(rng):
    x = np.linspace(-1, 1, 500)[:, None]
    shares = [
        np.mean(
            [
                events.squares_vary(np.ones(500), x**2, x, rng.normal(0, sd[:, 0]) ** 2)
                for _ in range(200)
            ]
        )
        for sd in (1 + 0 * x, 1 + x**2)
    ]
    assert shares[0] < 0.12 and shares[1] > 0.95


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_shared_sample_gives_what_all_the_rows_do(rng, monkeypatch, family):
    """There is a strong step in few rows, a weak effect of a skewed column, and an idle one."""
    n, served, serving = 30_000, [], SharedSample.serving
    data = pd.DataFrame({"a": rng.random(n), "b": rng.lognormal(size=n), "c": rng.normal(size=n)})
    mean = 5 * (data.a > 0.97) + np.log(data.b) / 4 - 5
    noise = rng.standard_t(4, n) * (1 + data.b)
    data["y"] = mean + noise if family == "gaussian" else rng.random(n) < scipy.special.expit(mean)
    monkeypatch.setattr(
        SharedSample, "serving", lambda *given: served.append(serving(*given)) or served[-1]
    )
    sampled = rpkrr.additive_model(data, "y", family=family).table
    assert any(served) and not all(served)
    monkeypatch.setattr(survey, "PILOT_ROWS", n)
    exact = rpkrr.additive_model(data, "y", family=family).table
    for name in "effect_log_pvalue", "linearity_log_pvalue":
        assert_allclose(sampled[name], exact[name], 0.2, 0.3)
    assert_allclose(sampled.effect_distance_upper, exact.effect_distance_upper, 0.15)
