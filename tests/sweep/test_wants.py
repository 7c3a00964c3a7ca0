"""The sums that sweeps give, for every kind of basis and in lanes, against the dense matrix X."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rpkrr
from rpkrr._ext import loops
from rpkrr._inference.error_models import sandwich
from rpkrr._sweep import information, plan, sweeper
from rpkrr._sweep.survey import pilot_positions

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
N = 17_000  # More than the pilot, and two parts.


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def check_against_dense(want, sums, block, matrices):
    """Return whether it is a kind of want that is checked here."""
    kind = type(want).__name__
    if kind not in (
        "Information",
        "SquaredScores",
        "SquaredFunctions",
        "GroupTotals",
        "PearsonSquares",
    ):
        return False
    design = want.at.design
    rows = design.rows(block)
    if design not in matrices:
        matrices[design] = design.matrix(rows)
    matrix, found = matrices[design], want.at.at(block, rows)
    w, r = np.ones(len(block)) if found.weights is None else found.weights, found.values
    if kind == "Information":
        assert_close(sums.gram, (matrix.T * w) @ matrix)
        scale = np.sqrt(sums.gram.max() * sums.squares.max())
        np.testing.assert_allclose(sums.cross, (matrix.T * w) @ r, atol=1e-10 * scale)
        assert_close(sums.squares, w @ r**2)
        assert sums.deviance == pytest.approx(found.deviance) and sums.certain == found.certain
    elif kind == "SquaredScores":
        assert_close(sums, (matrix.T * (w * r[:, 0]) ** 2) @ matrix)
    elif kind == "SquaredFunctions":
        functions = design.times(rows, want.functions)
        assert_close(sums, (functions.T * (w * r[:, 0]) ** 2) @ functions)
    elif kind == "PearsonSquares":
        capped = np.minimum(w, want.cap)
        assert_close(sums[:, 0], [(capped * w) @ r[:, 0] ** 2, capped.sum()])
    else:
        members = want.grouping.at(block), np.arange(len(block))
        for own, factor in zip(sums, (w, w * r[:, 0]), strict=True):
            assert_close(own, scipy.sparse.csr_array((factor, members)) @ matrix)
    return True


@pytest.fixture
def checked(monkeypatch):
    """Check each sweep's sums as they are made, and count the wants of each kind."""
    counts, sweep, matrices = Counter(), sweeper.sweep, {}

    def checking(rows, wants):
        answers, block = sweep(rows, wants), rows.take(np.arange(rows.length))
        for want, sums in zip(wants, answers, strict=True):
            counts[type(want).__name__] += check_against_dense(want, sums, block, matrices)
        return answers

    monkeypatch.setattr(sweeper, "sweep", checking)
    return counts


CASES = {
    "one column": lambda x, y, z: (x[:, 0], y, {}),
    "skewed": lambda x, y, z: (np.exp(x[:, 0]), 50 + y, {}),
    "no constant": lambda x, y, z: (x[:, 0], y, {"null": "zero"}),
    "responses": lambda x, y, z: (x[:, 0], np.c_[y, z, y * z, y - z, z**2], {}),
    "weighted": lambda x, y, z: (x[:, 0], y, {"weights": np.exp(z), "covariates": z}),
    "given": lambda x, y, z: (x[:, 0], y, {"given": z}),
    "sobolev": lambda x, y, z: (x[:, 0], y, {"kernel": rpkrr.Sobolev(3)}),
    "periodic": lambda x, y, z: (x[:, 0], y, {"kernel": rpkrr.PeriodicSobolev()}),
    "columns": lambda x, y, z: (x, y, {}),
    "binomial": lambda x, y, z: (x[:, 0], y > 0, {"family": "binomial"}),
}


@pytest.mark.parametrize("errors", ["robust", "cluster", "hac"])
@pytest.mark.parametrize("case", CASES)
def test_a_tests_sums_and_its_fits(checked, rng, errors, case):
    x = rng.normal(size=(N, 2))
    x, y, options = CASES[case](x, np.sin(x[:, 0]) + rng.normal(size=N), rng.normal(size=N))
    groups = rng.integers(70, size=N) if errors == "cluster" else None
    rpkrr.distance_test(x, y, errors=errors, groups=groups, **options)
    # Each response has the null's residuals and the fit's.
    assert checked["SquaredScores" if errors == "robust" else "GroupTotals"] == 2 * y.size // N


def table(rng, family, columns=4, n=N):
    """Even, skewed, few-valued and categorical columns in turn, of which each has an effect."""
    laws = [rng.random, lambda n: rng.lognormal(size=n), lambda n: rng.integers(30, size=n)]
    laws.append(lambda n: rng.choice(list("abc"), n))
    data = pd.DataFrame({f"x{j}": laws[j % 4](n) for j in range(columns)})
    ranks = data.rank(pct=True).to_numpy()
    mean = np.exp(np.sin(5 * ranks).sum(axis=1) * 0.6 / columns**0.5)
    draws = {
        "gaussian": lambda: mean + rng.normal(size=n),
        "binomial": lambda: rng.random(n) < mean / (1 + mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, mean / 3)),
        "gamma": lambda: rng.gamma(3, mean / 3),
    }
    return data.assign(y=draws.get(family, lambda: rng.poisson(mean))() * 1.0)


@pytest.fixture
def vectors(monkeypatch):
    """A list that grows whenever a vector's Gram matrices are finished."""
    used, finish = [], information.GramOfLanes.finish
    monkeypatch.setattr(information.GramOfLanes, "finish", lambda *a: used.append(1) or finish(*a))
    return used


def test_a_tables_lanes_on_every_instruction_set(isa, checked, vectors, rng):
    data = table(rng, "poisson").assign(w=rng.random(N), exposure=rng.random(N) / 9)
    rpkrr.additive_model(data, "y", family="poisson", weights="w", offset="exposure")
    assert checked["SquaredScores"] + checked["SquaredFunctions"] == 8
    assert len(vectors) >= 2 * (7 // loops.lanes() or 1) - (loops.lanes() == 2)


@pytest.mark.parametrize("errors", ["iid", "auto", "cluster"])
@pytest.mark.parametrize(
    "family, link",
    [
        ("gaussian", None),
        ("binomial", None),
        ("binomial", "probit"),
        ("negative_binomial", None),
        ("gamma", None),
    ],
)
def test_lanes_change_no_result(monkeypatch, rng, family, link, errors):
    data = table(rng, family, n=9000)
    groups = np.arange(9000) // 90 if errors == "cluster" else None
    options = {"family": family, "link": link, "errors": errors, "groups": groups}
    together = rpkrr.additive_model(data, "y", **options).table
    monkeypatch.setattr(plan, "lane_key", lambda point: None)
    alone = rpkrr.additive_model(data, "y", **options).table
    # A strong effect's interval rests on the fit, whose λ under clusters is found to 0.1%.
    pd.testing.assert_frame_equal(together, alone, rtol=1e-3 if errors == "cluster" else 1e-5)


def count_sweeps(monkeypatch, data, **options):
    """With the survey's own pass."""
    count, sweep = [1], sweeper.sweep
    with monkeypatch.context() as patch:
        patch.setattr(sweeper, "sweep", lambda *a: count.append(1) or sweep(*a))
        rpkrr.additive_model(data, "y", **options)
    return len(count)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_sweeps_do_not_grow_with_the_terms(monkeypatch, rng, family):
    few, many = (
        count_sweeps(monkeypatch, table(rng, family, columns), family=family) for columns in (4, 16)
    )
    assert many <= few + 2 <= 16  # The slowest of more nulls may take a further step or two.


def test_nor_do_they_beyond_any_fixed_number_of_models(monkeypatch, rng):
    data = pd.DataFrame(rng.integers(5, size=(N, 70)).astype(float)).add_prefix("x")
    few, many = (
        count_sweeps(monkeypatch, data.iloc[:, :columns].assign(y=rng.normal(size=N)))
        for columns in (4, 70)
    )
    assert many <= few


def test_the_sweeps_of_french_motor(monkeypatch, public_data):
    data = pd.read_csv(public_data("french_motor.csv.gz")).rename(columns={"ClaimNb": "y"})
    data["Exposure"] = np.log(data["Exposure"])
    assert count_sweeps(monkeypatch, data, family="poisson", offset="Exposure") <= 22


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster", "hac"])
@pytest.mark.parametrize(
    "held",
    [
        lambda y: scipy.sparse.coo_array(y[:, 0]),
        lambda y: scipy.sparse.csr_array(y[:, :1]),
        lambda y: y[:, :1],
        lambda y: y,
    ],
    ids=["flat sparse", "sparse column", "column", "first of several"],
)
def test_one_response_gives_the_same_however_it_is_held(rng, errors, held):
    x, y = rng.random(N), rng.poisson(0.3, (N, 2)).astype(float)
    options = {
        "errors": errors,
        "groups": rng.integers(70, size=N) if errors == "cluster" else None,
    }
    expected = rpkrr.distance_test(x, y[:, 0], **options).pvalue
    found = rpkrr.distance_test(x, held(y), **options).pvalue
    # The routes find leverages in two ways, and so may hold slightly different influential rows.
    assert np.ravel(found)[0] == pytest.approx(expected, rel=1e-7 if errors == "iid" else 1e-3)


@pytest.mark.parametrize("columns", [1, 2])
def test_an_isolated_row_that_the_pilot_lacks_is_held(monkeypatch, rng, columns):
    samples, function = [], sandwich.with_rows
    monkeypatch.setattr(
        sandwich, "with_rows", lambda *a: samples.append(function(*a)) or samples[-1]
    )
    x, y = rng.random((N, columns)), rng.normal(size=N)
    isolated = np.setdiff1d(np.arange(N), pilot_positions(N))[4000]
    x[isolated] = 5.0
    rpkrr.distance_test(x, y, errors="robust")
    assert samples
    for sample in samples:
        positions = sample.block.positions
        assert sample.multiplicity[positions == isolated].tolist() == [1.0]
        assert len(np.unique(positions)) == len(positions) < 0.6 * N
        assert sample.multiplicity.sum() == pytest.approx(N)
        np.testing.assert_array_equal(sample.block.x, x[positions])
