"""The search's compiled sampler, against its equations in double precision on the same normals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpkrr._ext import sampler, tail

SIZE, RANK, NULL_BATCHES = 11, 9, 2


def case(rng):
    """Three candidates on blocks that straddle the groups of rows, and a singular covariance."""
    lower, order = np.tril(rng.normal(size=(SIZE, RANK))) / 3, rng.permutation(SIZE)
    root = lower[np.argsort(order)]
    coefficients = np.zeros((3, SIZE))
    for row, block in zip(coefficients, [slice(0, 5), slice(0, 5), slice(5, 11)], strict=True):
        row[block] = 0.1 + rng.random(block.stop - block.start)
    tilts = np.array([0.3 / np.linalg.eigvalsh(root.T * row @ root)[-1] for row in coefficients])
    normals = rng.standard_normal((80, sampler.BATCH), np.float32)
    return lower, order, coefficients, tilts, normals


@pytest.mark.parametrize("dof", [0, 12])
@pytest.mark.parametrize("selecting", [False, True])
def test_sums_follow_the_equations(isa, rng, dof, selecting):
    lower, order, coefficients, tilts, normals = case(rng)
    root = lower[np.argsort(order)]
    covariance, firsts = root @ root.T, [0, 0, 5]
    batches, offsets, ramps = np.array([2, 1, 3]), rng.normal(size=3), 0.2 + rng.random((2, 3, 2))
    criteria, affine = rng.normal(size=(3, SIZE)), rng.normal(size=(3, 2)) / 9
    forms = lower, order, coefficients, dof, (criteria, affine) if selecting else None
    plan = tilts, offsets, [9.0, 0.0, 0.01], batches
    widths, found = sampler.simulated(*forms, *plan, ramps.reshape(2, -1), NULL_BATCHES, normals)
    assert widths[:2] == [1, 5]
    expected, row = np.zeros((2, 2)), NULL_BATCHES * RANK
    for batch, j in enumerate(np.repeat(np.arange(3), batches)):
        moved = slice(firsts[j], firsts[j] + widths[j])
        scale = np.diag(np.sqrt(2 * tilts[j] * coefficients[j, moved]))
        factor = np.linalg.cholesky(np.eye(widths[j]) - scale @ covariance[moved, moved] @ scale)
        a = scale @ np.linalg.solve(factor.T, normals[row : row + widths[j]])
        latent = normals[batch % NULL_BATCHES * RANK :][:RANK] + root[moved].T @ a
        row += widths[j]
        squares, total = (root @ latent) ** 2, np.sum(latent**2, axis=0)
        statistics = coefficients @ squares * (dof / total if dof else 1.0)
        logs = tilts[:, None] * statistics
        logs = -dof / 2 * np.log1p(-2 * logs / dof) if dof else logs
        weight = 1 / np.exp(logs + offsets[:, None]).sum(axis=0)
        rises = np.clip((statistics - ramps[..., :1]) * ramps[..., 1:], 0, 1) ** 2
        pick = (criteria @ squares + affine[:, :1] * total + affine[:, 1:]).argmin(axis=0)
        best = rises[:, pick, np.arange(sampler.BATCH)] if selecting else rises.max(axis=1)
        expected += np.transpose([best @ weight, rises.sum(axis=1) @ weight])
    assert_allclose(found, expected, rtol=2e-5)


def one_form(tilt, tolerance, rows=20):
    forms = np.eye(5), np.arange(5), np.array([[0, 1, 0.3, 0.04, 0.03]]), 0, None
    plan = [tilt], [0.0], [tolerance], np.ones(1, int)
    return sampler.simulated(*forms, *plan, np.ones((1, 2)), 1, np.ones((rows, sampler.BATCH)))


def test_widths_leave_out_only_what_the_tolerance_allows():
    tolerances = 0.0, 0.00025, 0.00075, 0.025, 9.0
    assert [one_form(0.25, one)[0][0] for one in tolerances] == [4, 3, 2, 1, 1]


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="mismatched"):
        one_form(0.25, 0.0, rows=8)
    with pytest.raises(ValueError, match="too steep"):
        one_form(0.6, 0.0)


@pytest.mark.parametrize("dof", [0, 60, 10**7])
@pytest.mark.parametrize("decay", [0, 1, 4, 30])
def test_saddlepoint_quantiles_are_close(dof, decay):
    weights = 1 / np.arange(1.0, 21)[None] ** decay
    log_p = -np.geomspace(0.4, 60, 400)
    found = tail.saddlepoint_quantiles(log_p[:, None], weights, dof)
    exact = tail.form_log_tails(found.threshold.T.copy(), weights, dof)
    rough = tail.form_log_tails(found.threshold.T.copy(), weights, dof, rough=True)
    assert_allclose(rough, exact, rtol=0, atol=5e-3)
    errors = np.abs(exact[0] - log_p)
    assert errors[log_p > -5].max() < 0.06 and errors.max() < 0.15
    assert_allclose(found.log_mgf[:, 0], -np.log1p(-2 * found.tilt * weights).sum(axis=1) / 2)
