"""The route by counts of few values, against the dense matrix of the same functions."""

import pickle

import numpy as np
import pandas as pd
import pytest

import rpkrr
from rpkrr._bases.counted import Counted, counted
from rpkrr._bases.local import BSplines, Indicators, LocalBasis, Multiplied, Number, Tensor
from rpkrr._bases.warps import Warp
from rpkrr._ext import coding
from rpkrr._input.table import Block
from rpkrr._sweep import survey

N = 300
FEW = {("x", 0): range(-5, 25), ("given", 1): range(3), ("x", 2): range(7)}
AGE = BSplines("x", 0, np.linspace(-5, 24, 6))
REAL, SMALL = BSplines("x", 1, np.linspace(0, 1, 5)), BSplines("x", 2, np.linspace(0, 6, 3))
PARTS = {
    "counts alone": (AGE, Indicators("given", 1, 3)),
    "crossed": (SMALL, REAL, Indicators("given", 1, 3), AGE),
    "a column twice": (REAL, AGE, BSplines("x", 0, np.linspace(-2, 4, 9), Warp(0.0, 1.0))),
    "nested knots": (
        REAL,
        AGE,
        BSplines("x", 1, np.linspace(0, 1, 12)),
        BSplines("x", 1, np.array([0.0, 1.0])),
    ),
    "products": (
        Multiplied(None, (), (Number("x", 0, 2.0, 0.1),)),
        Multiplied(AGE, (Indicators("given", 1, 3),)),
        SMALL,
    ),
    "surfaces": (Tensor(AGE, REAL), AGE, Tensor(REAL, AGE), Tensor(AGE, SMALL), Tensor(REAL, REAL)),
}


@pytest.fixture
def block(rng):
    x = np.column_stack([rng.integers(-5, 25, N), rng.random(N), rng.integers(7, size=N)])
    return Block({"x": x, "given": np.column_stack([rng.random(N), rng.integers(3, size=N)])})


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("columns", [0, 1, 3, 11])
def test_counts_give_the_products_of_the_functions(isa, rng, block, parts, columns):
    whole = LocalBasis(PARTS[parts])
    basis, dense = (
        pickle.loads(pickle.dumps(counted(whole, FEW))),
        whole.matrix(whole.locate(block)),
    )
    assert isinstance(basis, Counted)
    located, others = basis.locate(block), rng.normal(size=(N, columns))
    for weights in None, rng.random(N):
        sums = basis.zeros(columns)
        basis.add(sums, located, weights, others)
        weighted = dense.T * (1.0 if weights is None else weights)
        expected = weighted @ np.column_stack([dense, np.ones(N), others])
        assert basis.finish(sums + sums) == pytest.approx(2 * expected, abs=1e-9)
    coef = rng.normal(size=(basis.width, max(columns, 1)))
    assert basis.apply(located, basis.prepare(coef)) == pytest.approx(dense @ coef, abs=1e-10)
    group, factors, sums = rng.integers(4, size=N), rng.normal(size=(N, 2)), basis.group_zeros(4, 2)
    basis.add_by_group(sums, located, group, factors)
    expected = np.einsum("ig,ic,ij->gcj", np.eye(4)[group], factors, dense)
    assert basis.finish_groups(sums) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("count", range(1, 9))
def test_any_number_of_columns_is_counted(isa, rng, count):
    block = Block({"x": np.column_stack([rng.integers(11, size=(N, count)), rng.random(N)])})
    curve = BSplines("x", count, np.linspace(0, 1, 5))
    whole = LocalBasis((*(Indicators("x", j, 11) for j in range(count)), curve))
    basis = counted(whole, {("x", j): range(11) for j in range(count)})
    dense, sums, y = whole.matrix(whole.locate(block)), basis.zeros(1), rng.normal(size=(N, 1))
    basis.add(sums, basis.locate(block), None, y)
    assert basis.finish(sums) == pytest.approx(dense.T @ np.c_[dense, np.ones(N), y], abs=1e-9)
    coef = rng.normal(size=(basis.width, 1))
    assert basis.apply(basis.locate(block), basis.prepare(coef)) == pytest.approx(dense @ coef)


def test_many_columns_of_many_values_are_not_all_counted(rng):
    block = Block({"x": rng.integers(256, size=(N, 50)).astype(float)})
    whole = LocalBasis(tuple(BSplines("x", j, np.linspace(0, 255, 5)) for j in range(50)))
    basis = counted(whole, {("x", j): range(256) for j in range(50)})
    dense, sums = whole.matrix(whole.locate(block)), basis.zeros(0)
    assert sums.nbytes < 50e6  # To count them all would take 1.3 GB.
    basis.add(sums, basis.locate(block), None, np.empty((N, 0)))
    assert basis.finish(sums) == pytest.approx(dense.T @ np.c_[dense, np.ones(N)], abs=1e-9)


@pytest.mark.parametrize("value", [-6.0, 25.0, np.nan, np.inf])
def test_a_value_outside_the_table_is_refused(block, value):
    block.x[7, 0] = value
    with pytest.raises(ValueError, match="out of range"):
        counted(LocalBasis((AGE,)), FEW).locate(block)


def test_only_whole_numbers_are_whole():
    values = np.array([[1.0, 1.0, 1.0, -3.0], [2.0, 2.5, 1e300, 0.0]])
    assert coding.whole_columns(values).tolist() == [True, False, False, True]


@pytest.mark.parametrize("errors", ["iid", "robust", "cluster"])
def test_counting_changes_no_result(rng, monkeypatch, errors):
    n = 12_000
    data = pd.DataFrame({"a": rng.integers(18, 70, n), "b": rng.integers(9, size=n) * 1.0})
    data = data.assign(c=rng.random(n), g=rng.integers(60, size=n))
    data.loc[n - 1, "b"] = 2.0 if errors == "iid" else 2.5  # One row rules the route out.
    data["y"] = rng.poisson(np.exp(np.sin(data["a"] / 9) / 9 + data["a"] * data["c"] / 300))
    options = {"columns": list("abc"), "interactions": [("a", "c")], "family": "poisson"}
    options |= {"errors": errors, "groups": "g" if errors == "cluster" else None}
    found = rpkrr.additive_model(data, "y", **options)
    monkeypatch.setattr(survey, "FEW_VALUES", 0)
    expected = rpkrr.additive_model(data, "y", **options)
    assert found.predict(data) == pytest.approx(expected.predict(data), rel=1e-5)
    logs = [one.table["effect_log_pvalue"].to_numpy() for one in (found, expected)]
    assert logs[0] == pytest.approx(logs[1], rel=1e-3)
