"""The sandwiches' sums, for every kind of basis, against the dense design matrix."""

import numpy as np
import pytest
import scipy.sparse

import rpkrr
from rpkrr._bases.kernels import splines
from rpkrr._bases.local import BSplines
from rpkrr._inference.error_models import grouped, robust, sandwich
from rpkrr._input.table import Block
from rpkrr._sweep import scores
from rpkrr._sweep.survey import pilot_positions

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
N = 17_000  # More than the pilot, and two parts.


def recorded(monkeypatch, module, name):
    """The arguments and results of the calls of a pass, with the rows that it read."""
    calls, function = [], getattr(module, name)

    def record(survey, *arguments):
        result, rows = function(survey, *arguments), survey.rows
        calls.append((rows.take(np.arange(rows.length)), *arguments, list(result)))
        return result

    monkeypatch.setattr(module, name, record)
    return calls


def spied(monkeypatch, name):
    """A list that grows with each call of a compiled loop."""
    used, loop = [], getattr(splines.Spline, name)
    monkeypatch.setattr(splines.Spline, name, lambda *a: used.append(loop(*a)))
    return used


def dense_scores(block, sets):
    """For each response of each set of residuals: X, the weights w, and w r."""
    for one in sets:
        rows = one.design.rows(block)
        found = one.at(block, rows)
        weights = np.ones(len(block)) if found.weights is None else found.weights
        for r in found.values.T:
            yield one.design.matrix(rows), weights, weights * r


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


CASES = {
    "compiled": lambda x, y, z: (x[:, 0], y, {}),
    "few rows": lambda x, y, z: (x[:900, 0], y[:900], {}),
    "responses": lambda x, y, z: (x[:, 0], np.c_[y, z], {}),
    "weighted": lambda x, y, z: (x[:, 0], y, {"weights": np.exp(z), "covariates": z}),
    "given": lambda x, y, z: (x[:, 0], y, {"given": z}),
    "sobolev": lambda x, y, z: (x[:, 0], y, {"kernel": rpkrr.Sobolev(3)}),
    "columns": lambda x, y, z: (x, y, {}),
    "binomial": lambda x, y, z: (x[:, 0], y > 0, {"family": "binomial"}),
}


@pytest.mark.parametrize("errors", ["cluster", "hac"])
@pytest.mark.parametrize("case", CASES)
def test_against_dense(monkeypatch, rng, errors, case):
    check(monkeypatch, rng, errors, case)


@pytest.mark.parametrize("errors", ["cluster", "hac"])
def test_the_compiled_loop_on_every_instruction_set(isa, monkeypatch, rng, errors):
    used = spied(monkeypatch, "add_group_scores")
    check(monkeypatch, rng, errors, "compiled")
    assert used


def check(monkeypatch, rng, errors, case):
    calls, x = recorded(monkeypatch, grouped, "group_scores"), rng.normal(size=(N, 2))
    x, y, options = CASES[case](x, np.sin(x[:, 0]) + rng.normal(size=N), rng.normal(size=N))
    groups = rng.integers(70, size=len(x)) if errors == "cluster" else None
    assert rpkrr.distance_test(x, y, errors=errors, groups=groups, **options).fit.n == len(x)
    # Each response has the null's residuals and the fit's.
    assert sum(len(sums) for *_, sums in calls) == 2 * y.size // len(y)
    for block, sets, grouping, sums in calls:
        for pair, (matrix, *factors) in zip(sums, dense_scores(block, sets), strict=True):
            for found, factor in zip(pair, factors, strict=True):
                expected = np.zeros_like(found)
                np.add.at(expected, grouping.at(block), matrix * factor[:, None])
                assert_close(found, expected)


def check_squares(calls, responses=1):
    assert sum(len(sums) for *_, sums in calls) == 2 * responses
    for block, sets, sums in calls:
        for found, (matrix, _, factor) in zip(sums, dense_scores(block, sets), strict=True):
            assert_close(found, (matrix.T * factor**2) @ matrix)


@pytest.mark.parametrize("case", [case for case in CASES if case != "few rows"])
def test_squared_scores_against_dense(monkeypatch, rng, case):
    calls, x = recorded(monkeypatch, robust, "squared_scores"), rng.normal(size=(N, 2))
    x, y, options = CASES[case](x, np.sin(x[:, 0]) + rng.normal(size=N), rng.normal(size=N))
    rpkrr.distance_test(x, y, errors="robust", **options)
    check_squares(calls, y.size // N)


@pytest.mark.parametrize("label", [-1.0, 3.0, np.nan])
def test_the_compiled_loop_refuses_a_group_out_of_range(label):
    basis = splines.from_bsplines(BSplines("x", 0, np.linspace(0, 1, 5)))
    block = Block({"x": np.full((2, 1), 0.5), "y": np.ones((2, 1))})
    sums, fit = np.zeros((3, basis.width, 4)), basis.prepare(np.ones((basis.width, 1)))
    with pytest.raises(ValueError, match="compiled core"):
        basis.add_group_scores(sums, block, 0.0, fit, np.array([0.0, label]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"null": "zero"},
        {"kernel": rpkrr.Sobolev(1)},
        {"kernel": rpkrr.Sobolev(4)},
        {"kernel": rpkrr.PeriodicSobolev()},
    ],
)
def test_the_compiled_meats_against_dense(isa, monkeypatch, rng, options):
    calls, x = recorded(monkeypatch, robust, "squared_scores"), rng.beta(1, 3, N)
    y, used = 50 + np.sin(6 * x) + x * rng.normal(size=N), spied(monkeypatch, "add_squared_scores")
    rpkrr.distance_test(x, y, errors="robust", **options)
    check_squares(calls)
    assert used


@pytest.mark.parametrize("null", ["constant", "zero"])
def test_the_compiled_meats_change_no_result(monkeypatch, rng, null):
    x = rng.lognormal(size=N)
    y = 0.03 * np.sin(x) + np.sqrt(x) * rng.normal(size=N)
    compiled = rpkrr.distance_test(x, y, errors="robust", null=null)
    monkeypatch.setattr(scores, "_plain_pair", lambda *_: None)
    general = rpkrr.distance_test(x, y, errors="robust", null=null)
    assert compiled.log_pvalue == pytest.approx(general.log_pvalue, rel=1e-7)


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
def test_one_response_gives_the_same_however_it_is_held(monkeypatch, rng, errors, held):
    monkeypatch.setattr(sandwich, "_BUDGET", 1)  # A pass for each response.
    x, y = rng.random(N), rng.poisson(0.3, (N, 2)).astype(float)
    options = {
        "errors": errors,
        "groups": rng.integers(70, size=N) if errors == "cluster" else None,
    }
    expected = rpkrr.distance_test(x, y[:, 0], **options).pvalue
    found = rpkrr.distance_test(x, held(y), **options).pvalue
    assert np.ravel(found)[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("columns", [1, 2])
def test_an_isolated_row_that_the_pilot_lacks_is_held(monkeypatch, rng, columns):
    samples, function = [], sandwich.with_influential_rows
    monkeypatch.setattr(
        sandwich, "with_influential_rows", lambda *a: samples.append(function(*a)) or samples[-1]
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
