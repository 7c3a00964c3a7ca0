"""Local, stacked and product bases, against their dense matrices."""

import numpy as np
import pytest
import scipy.interpolate

from rpkrr._bases.coordinates import Coordinates, Monomials, embedding
from rpkrr._bases.local import BSplines, Indicators, LocalBasis
from rpkrr._bases.scales import scales
from rpkrr._bases.stack import join
from rpkrr._ext.spacing import sobolev_features
from rpkrr._input.table import Block

N = 200


@pytest.fixture
def block(rng):
    return Block({"x": np.column_stack([rng.lognormal(size=N), rng.integers(3, size=N)])})


def cubic(block):
    x = block.x[:, 0]
    knots = scales(x, np.array([x.min(), x.max()]), True).knots(12)
    dense = scipy.interpolate.BSpline.design_matrix(x, np.pad(knots, 3, "edge"), 3).toarray()
    return BSplines("x", 0, knots), dense


def check(rng, basis, block, dense):
    weights, others = rng.random(N), rng.normal(size=(N, 2))
    located, sums = basis.locate(block), basis.zeros(2)
    assert basis.matrix(located) == pytest.approx(dense, abs=1e-10)
    basis.add(sums, located, weights, others)
    expected = dense.T * weights @ np.column_stack([dense, np.ones(N), others])
    assert basis.finish(sums + basis.zeros(2)) == pytest.approx(expected, abs=1e-8)
    coef = rng.normal(size=(basis.width, 3))
    assert basis.apply(located, basis.prepare(coef)) == pytest.approx(dense @ coef, abs=1e-9)


def test_splines_a_factor_and_products_side_by_side(rng, block):
    bsplines, dense = cubic(block)
    dummies = np.eye(3)[block.x[:, 1].astype(int)]
    points = Coordinates("x", (0, 1), (None, embedding(3)))
    products = Monomials(points, np.eye(4), np.zeros(4), 2.0, np.array([[0, 1], [0, 3]]))
    parts = [products, LocalBasis((Indicators("x", 1, 3),)), LocalBasis((bsplines,)), points]
    matrices = [np.minimum(block.x[:, :1], 2) * dummies[:, [0, 2]], dummies, dense]
    matrices.append(np.column_stack([block.x[:, 0], dummies]))
    basis, columns = join(parts)
    whole = np.empty((N, basis.width))
    for place, matrix in zip(columns, matrices, strict=True):
        whole[:, place] = matrix
    check(rng, basis, block, whole)


def test_the_greville_points_give_the_column_itself(block):
    bsplines, dense = cubic(block)
    assert dense @ bsplines.greville == pytest.approx(block.x[:, 0])


def test_the_features_make_the_sobolev_kernel():
    u = np.linspace(0, 1, 400)
    features = sobolev_features(u)
    first, second, gap = u - 0.5, (u**2 - u + 1 / 6) / 2, np.abs(u[:, None] - u)
    fourth = (gap**4 - 2 * gap**3 + gap**2 - 1 / 30) / 24
    kernel = 1 + np.outer(first, first) + np.outer(second, second) - fourth
    np.testing.assert_allclose(features @ features.T, kernel, rtol=0, atol=1e-6)
