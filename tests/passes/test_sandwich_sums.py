"""The sandwiches' sums, for every kind of basis, against the dense design matrix."""

import numpy as np
import pytest
import scipy.sparse

import rpkrr
from rpkrr._bases import splines
from rpkrr._bases.local import BSplines
from rpkrr._inference.error_models import grouped, robust
from rpkrr._input.table import Block

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
N = 17_000  # More than the pilot, and two parts.


def recorded(monkeypatch, module, name):
    """The arguments and results of the calls of a pass, with the rows that it read."""
    calls, function = [], getattr(module, name)

    def record(rows, *arguments):
        result = function(rows, *arguments)
        calls.append((rows.take(np.arange(rows.length)), *arguments, result))
        return result

    monkeypatch.setattr(module, name, record)
    return calls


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
    used = []
    loop = splines.Spline.add_group_scores
    monkeypatch.setattr(splines.Spline, "add_group_scores", lambda *a: used.append(loop(*a)))
    check(monkeypatch, rng, errors, "compiled")
    assert used


def check(monkeypatch, rng, errors, case):
    calls, x = recorded(monkeypatch, grouped, "group_sums"), rng.normal(size=(N, 2))
    x, y, options = CASES[case](x, np.sin(x[:, 0]) + rng.normal(size=N), rng.normal(size=N))
    groups = rng.integers(70, size=len(x)) if errors == "cluster" else None
    rpkrr.distance_test(x, y, errors=errors, groups=groups, **options)
    block, design, null, coef, grouping, sums = calls[0]
    matrix = design.at_rows(block, np.arange(len(x)))
    residuals = null.at_matrix(block, matrix)
    weighted = matrix if residuals.weights is None else matrix * residuals.weights[:, None]
    pairs = [
        (sums.design, np.ones(len(x))),
        (sums.null[:, -1], residuals.values[:, -1]),
        (sums.fit[:, -1], residuals.values[:, -1] - matrix @ coef[:, -1]),
    ]
    for found, factor in pairs:
        expected = np.zeros_like(found)
        np.add.at(expected, grouping.at(block), weighted * factor[:, None])
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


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
    calls, x = recorded(monkeypatch, robust, "centred_meats"), rng.beta(1, 3, N)
    y = 50 + np.sin(6 * x) + x * rng.normal(size=N)
    rpkrr.distance_test(x, y, errors="robust", **options)
    block, design, centre, coef, found = calls[0]
    matrix, residuals = design.at_rows(block, np.arange(N)), block.values["y"] - centre
    for meat, r in zip(found, [residuals, residuals - matrix @ coef], strict=True):
        expected = (matrix * r**2).T @ matrix
        np.testing.assert_allclose(meat, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("null", ["constant", "zero"])
def test_the_compiled_meats_change_no_result(monkeypatch, rng, null):
    x = rng.lognormal(size=N)
    y = 0.03 * np.sin(x) + np.sqrt(x) * rng.normal(size=N)
    compiled = rpkrr.distance_test(x, y, errors="robust", null=null)
    monkeypatch.setattr(robust, "plain_centre", lambda *_: None)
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
    monkeypatch.setattr("rpkrr._passes.scores._BUDGET", 1)  # A pass for each response.
    x, y = rng.random(N), rng.poisson(0.3, (N, 2)).astype(float)
    options = {
        "errors": errors,
        "groups": rng.integers(70, size=N) if errors == "cluster" else None,
    }
    expected = rpkrr.distance_test(x, y[:, 0], **options).pvalue
    found = rpkrr.distance_test(x, held(y), **options).pvalue
    assert np.ravel(found)[0] == pytest.approx(expected, rel=1e-7)


def test_the_largest_scores_against_dense(monkeypatch, rng):
    calls, x = recorded(monkeypatch, robust, "largest_scores"), rng.lognormal(size=N)
    weights = rng.uniform(0.5, 2, N)
    rpkrr.distance_test(x, rng.lognormal(size=(N, 2)), errors="robust", weights=weights)
    block, design, null, leading, count, found = calls[0]
    matrix = design.at_rows(block, np.arange(N))
    residuals = null.at_matrix(block, matrix)
    for r, rows in zip(residuals.values.T, found, strict=True):
        scores = matrix * (r * residuals.weights)[:, None]
        order = np.argsort(-np.linalg.norm(scores @ leading, axis=1))
        np.testing.assert_allclose(rows, scores[order[:count]], atol=1e-8)
