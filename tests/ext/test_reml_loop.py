"""The compiled choice of penalties, against a general optimiser of the dense criterion."""

import numpy as np
import pytest
import scipy.optimize

from rpkrr._ext import paths, reml


def problem(rng, sizes, responses=1):
    """With two fixed functions. Returns the compiled sums, and the dense criterion."""
    n, count = 200, 2 + sizes.sum()
    x = (rng.normal(size=(n, count)) + rng.normal(size=(n, 1))) / np.arange(1, count + 1)
    spreads = np.repeat([5.0, 1.0, 0.0, 8.0][: len(sizes) + 1], [2, *sizes])
    y = rng.normal(x @ rng.normal(0, spreads[:, None], (count, responses)))
    gram, cross, squares = x.T @ x, x.T @ y, np.sum(y**2, axis=0)

    def criterion(logs, variance, j=0):
        matrix = gram + np.diag(np.append([0, 0], np.repeat(np.exp(logs), sizes)))
        left = squares[j] - cross[:, j] @ np.linalg.solve(matrix, cross[:, j])
        fit = left / variance if variance else (n - 2) * np.log(left)
        return np.linalg.slogdet(matrix)[1] - sizes @ logs + fit

    to_fixed = np.linalg.inv(np.linalg.cholesky(gram[:2, :2])).T
    return reml.Reduced(gram, to_fixed, cross.T, squares), criterion


def chosen(reduced, sizes, variance, everywhere=True, first_rule="reml"):
    starts, count = np.append(0, np.cumsum(sizes)).astype(np.int64), len(sizes)
    rules = np.array([paths.RULES[first_rule]] + [paths.RULES["reml"]] * (count - 1), np.int64)
    first, least = np.full(count, 0.1), np.full(count, 1e-10)
    return reml.penalties(reduced, starts, rules, first, least, 198, variance, everywhere)


@pytest.mark.parametrize("variance", [0.0, 1.0])
@pytest.mark.parametrize("everywhere", [True, False])
def test_it_reaches_the_minimum(rng, variance, everywhere):
    sizes = np.array([8, 5, 12])
    reduced, criterion = problem(rng, sizes)
    (found,) = chosen(reduced, sizes, variance, everywhere)
    best = scipy.optimize.minimize(criterion, np.zeros(3), variance, bounds=[(-12, 6)] * 3)
    assert criterion(np.log(found), variance) < best.fun + 0.03
    assert chosen(reduced, sizes, variance, first_rule="held")[0, 0] == 0.1


@pytest.mark.parametrize("variance", [0.0, 1.0])
def test_a_lone_term_has_a_penalty_for_each_response(rng, variance):
    sizes = np.array([20])
    reduced, criterion = problem(rng, sizes, responses=4)
    for j, found in enumerate(chosen(reduced, sizes, variance)):
        best = scipy.optimize.minimize(criterion, np.zeros(1), (variance, j), bounds=[(-12, 6)])
        assert criterion(np.log(found), variance, j) < best.fun + 0.03


def test_several_terms_take_one_response(rng):
    sizes = np.array([8, 5])
    with pytest.raises(ValueError, match="mismatched"):
        chosen(problem(rng, sizes, responses=2)[0], sizes, 0.0)
