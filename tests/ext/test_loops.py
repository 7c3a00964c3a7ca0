"""The compiled loops and the LAPACK shim, on sizes that straddle every vector and tile edge."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import rpkrr
from rpkrr._ext import linalg, loops


@pytest.mark.parametrize("n, s, columns", [(1, 1, 0), (95, 7, 1), (97, 24, 3), (300, 53, 30)])
@pytest.mark.parametrize("weighted", [False, True])
def test_gram_update(isa, rng, n, s, columns, weighted):
    a, side = rng.normal(size=(n, s + 3))[:, :s], rng.normal(size=(n, columns))
    weight = rng.random(n) if weighted else None
    out = loops.aligned(s + 1 + columns, loops.padded(s))
    loops.add_gram(a, weight, side, out)
    expected = np.hstack([a, np.ones((n, 1)), side]).T * (weight if weighted else 1) @ a
    assert_allclose(np.tril(out[:, :s]), np.tril(expected), atol=1e-11)


@pytest.mark.parametrize("count", [2, 30, 96, 97, 500])
@pytest.mark.parametrize("crowding", [1, 3, 40])
def test_locate_and_moments_however_the_edges_crowd(isa, rng, count, crowding):
    """Rows lie on edges and a rounding step to either side, which single precision cannot see."""
    inner = np.sort(np.append(0.25 + 0.75 * rng.random(count - 1) ** crowding, 0.0))
    edges, frames = np.concatenate([[-np.inf], inner, [np.inf]]), rng.random((count + 1, 2))
    lookup = np.searchsorted(edges, np.arange(1026) / 1024, "right").astype(np.int32) - 1
    lookup[0], lookup[-1] = 0, count
    near = [np.nextafter(inner, end) for end in (-1, 2)]
    x = rng.permutation(np.concatenate([inner, *near, rng.uniform(-1, 2, 301)]))
    cells = loops.Cells(0.0, 1.0, False, edges, frames, lookup)
    cell, t = loops.locate(x, cells)
    assert_array_equal(cell, np.searchsorted(inner, x, "right"))
    assert_allclose(t, (x - frames[cell, 0]) * frames[cell, 1], atol=1e-15)

    y, sums, expected = rng.normal(size=len(x)), *np.zeros((2, count + 1, 12))
    loops.add_moments(cell, t, None, y[:, None] - 0.5, 3, sums)
    powers = t[:, None] ** np.arange(8)
    np.add.at(expected, cell, np.hstack([powers, (y[:, None] - 0.5) * powers[:, :4]]))
    assert_allclose(sums, expected, atol=1e-10)


@pytest.mark.parametrize("n, s, degree", [(1, 1, 2), (97, 13, 4), (300, 44, 4), (200, 3, 8)])
def test_sweep(isa, rng, n, s, degree):
    v, values = np.sort(rng.random(n).round(2)), rng.normal(size=(n, s))
    for t in None, np.linspace(-0.5, 1.5, 250), np.empty(0):
        targets = v if t is None else t
        index, out = rng.permutation(len(targets)), np.empty((len(targets), s))
        inner = loops.sweep(v, values, t, 0.5, degree, index, out)
        expected = 0.5 * np.maximum(targets[:, None] - v, 0) ** (degree - 1) @ values
        assert_allclose(out[index], expected, atol=1e-10)
        assert_allclose(inner, np.tril(values.T @ expected) if t is None else 0, atol=1e-9)


@pytest.mark.parametrize("n, columns", [(0, 3), (1, 1), (97, 3), (5, 10), (200, 101)])
@pytest.mark.parametrize("order", "CF")
def test_tall_matrices_of_any_layout(isa, rng, n, columns, order):
    a = np.asarray(rng.normal(size=(n, columns + 2)), order=order)[:, 1:-1]
    centre, scale, shift = rng.normal(size=(3, columns))
    out = np.zeros((n, columns + 2))
    loops.standardise(a, centre, scale, shift, out[:, 1:-1])
    assert_allclose(out, np.pad((a - centre) * scale - shift, ((0, 0), (1, 1))), atol=1e-14)
    matrix = rng.normal(size=(columns, 13))
    assert_allclose(loops.times(a, matrix), a @ matrix, atol=1e-12)
    onto = np.ones((len(a), loops.padded(matrix.shape[1])))
    assert_allclose(loops.times(a, matrix, onto), 1 + a @ matrix, atol=1e-12)


@pytest.mark.parametrize("n, bound", [(0, 1.0), (50, 1.0), (50, np.inf)])
def test_monomials(rng, n, bound):
    margins, centre = rng.normal(size=(4, n)).T, rng.normal(size=4)
    factors = np.array([[0, 1, 2], [3, 0, 0]])
    expected = np.clip(margins - centre, -bound, bound)[:, factors].prod(axis=2)
    assert_allclose(loops.monomials(margins, centre, bound, factors), expected)
    with pytest.raises(ValueError, match="mismatched"):
        loops.monomials(margins, centre, bound, factors + 1)


@pytest.mark.parametrize("n, p", [(0, 2), (1, 1), (97, 10), (200, 37)])
def test_linear_residuals(isa, rng, n, p):
    a, whitener, coef = rng.normal(size=(n, p)), rng.normal(size=(p, p)), rng.normal(size=p)
    y = rng.normal(size=(n, 2))[:, 0]
    dense, gram = loops.linear_residuals(a, whitener, coef, y, 0.5)
    expected = np.column_stack([np.ones(n), a @ whitener, y - 0.5 - a @ whitener @ coef])
    assert_allclose(dense, expected[:, 1:], atol=1e-11)
    assert_allclose(gram, expected.T @ expected, rtol=1e-12, atol=1e-9)


def test_exponential_is_accurate_and_never_subnormal(isa):
    r = np.append(np.linspace(0, 19, 5000), [21, 1e3, 1e200])[:, None]
    origin = loops.transposed(np.zeros((1, 1)))
    values = loops.kernel_block(loops.KINDS["gaussian"], np.ones(1), r, origin)[:, 0]
    assert_allclose(values[:-3], np.exp2(-(r[:-3, 0] ** 2)), rtol=1e-15)
    assert_array_equal(values[-3:], 0)


@pytest.mark.parametrize(
    "shape", [(1, 1), (33, 1), (1000, 3), (70, 11), (19, 32), (1, 33), (7, 101)]
)
def test_extremes(isa, rng, shape):
    a = rng.normal(size=shape)
    assert_array_equal(loops.extremes(a), [a.min(axis=0), a.max(axis=0)])
    for place in rng.integers(a.size, size=10):
        for bad in (np.nan, np.inf, -np.inf):
            spoilt = a.copy()
            spoilt.flat[place] = bad
            assert loops.extremes(spoilt) is None


def test_draws_are_normal_and_depend_only_on_their_row(isa):
    rows = loops.draw((1, 2), np.arange(5000), 41)
    assert scipy.stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(rows.T) - np.eye(41)).max() < 4.5 / np.sqrt(5000)
    assert_array_equal(loops.draw((1, 2), np.array([4999, 3]), 7), rows[[4999, 3], :7])
    signs = loops.draw((1, 2), np.arange(5000), 41, True)
    assert set(signs.ravel()) == {-1, 1} and abs(signs.mean()) < 4 / np.sqrt(signs.size)


def test_every_path_gives_the_same_result(isa):
    x, y = rpkrr.datasets.make_polynomial(500, 0.1, rng=1)

    def run():
        sketches = "gaussian", "sparse"
        return [rpkrr.distance_test(z, y, sketch=s).pvalue for z in (x, x[:, 2]) for s in sketches]

    results = run()
    loops.select("baseline")
    assert_allclose(results, run(), rtol=1e-6)


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="mismatched"):
        loops.add_gram(np.ones((4, 3)), None, np.ones((5, 1)), np.ones((5, 8)))
    with pytest.raises(ValueError, match="mismatched"):
        loops.scatter(np.array([2]), np.ones((1, 1)), np.ones((1, 1)), np.ones((2, 1, 1)))


def test_decompositions(rng):
    a = rng.normal(size=(9, 5))
    u, s, vt = linalg.svd(a)
    assert_allclose(u * s @ vt, a, atol=1e-13)
    q, r = linalg.qr(a, True)
    assert_allclose(q @ r, a, atol=1e-13)
    values, vectors = linalg.eigh(a @ a.T)
    assert_allclose(vectors * values @ vectors.T, a @ a.T, atol=1e-12)
    lower, order = linalg.pivoted_cholesky(a @ a.T, 1e-12)
    assert lower.shape == (9, 5)
    assert_allclose(lower @ lower.T, a[order] @ a[order].T, atol=1e-12)
    assert_allclose(linalg.invert_lower(lower[:5]) @ lower[:5], np.eye(5), atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        linalg.svd(a * np.nan)


def test_show_config_names_path_blas_and_threads(isa, capsys):
    rpkrr.show_config()
    text = capsys.readouterr().out
    assert f"vector path: {isa}" in text and "BLAS" in text and "threads" in text


def test_environment_chooses_path_and_threads(tmp_path):
    environment = os.environ | {"RPKRR_ISA": "baseline", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", "import rpkrr; rpkrr.show_config()"]
    text = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)
    assert "vector path: baseline" in text and "threads: 1 by default" in text
