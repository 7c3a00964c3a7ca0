"""The compiled choice of penalties, against a general optimiser of the dense criterion."""

import numpy as np
import pytest
import scipy.optimize

from rpkrr._ext import paths, reml


@pytest.mark.parametrize("variance", [0.0, 1.0])
@pytest.mark.parametrize("everywhere", [True, False])
def test_it_reaches_the_minimum(rng, variance, everywhere):
    sizes, n = np.array([8, 5, 12]), 200
    x = (rng.normal(size=(n, 25)) + rng.normal(size=(n, 1))) / np.arange(1, 26)
    y = rng.normal(x @ rng.normal(0, np.repeat([1.0, 0.0, 8.0], sizes)))
    gram, cross = x.T @ x, x.T @ y

    def criterion(logs):
        matrix = gram + np.diag(np.repeat(np.exp(logs), sizes))
        squares = y @ y - cross @ np.linalg.solve(matrix, cross)
        fit = squares / variance if variance else n * np.log(squares)
        return np.linalg.slogdet(matrix)[1] - sizes @ logs + fit

    starts, rules = np.array([0, 8, 13, 25], np.int64), np.full(3, paths.RULES["reml"], np.int64)
    first, least = np.full(3, 0.1), np.full(3, 1e-10)
    found = reml.penalties(
        gram, cross, starts, rules, first, least, y @ y, n, 0, variance, everywhere
    )
    best = scipy.optimize.minimize(criterion, np.zeros(3), bounds=[(-12, 6)] * 3)
    assert criterion(np.log(found)) < best.fun + 0.03

    rules[0] = paths.RULES["held"]
    assert (
        reml.penalties(gram, cross, starts, rules, first, least, y @ y, n, 0, variance, True)[0]
        == 0.1
    )
