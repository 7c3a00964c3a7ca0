"""Several smoothing parameters, and a penalised null fit, against plain dense formulas."""

import numpy as np
import pytest
import scipy.optimize

from rpkrr._model.aliasing import estimable
from rpkrr._model.null_fit import NullSpace
from rpkrr._model.penalties import Penalties
from rpkrr._passes.cross_products import CrossProducts

N, SIZES = 80, np.array([6, 4, 5])


@pytest.fixture
def problem(rng):
    x = np.column_stack([np.ones(N), rng.normal(size=(N, 1 + SIZES.sum()))])
    y = x @ (np.repeat([1, 2, 0.4, 1], [2, *SIZES]) * rng.normal(size=17)) + rng.normal(size=N)
    sums = CrossProducts(x.T @ x, x.T @ y[:, None], np.array([y @ y]))
    owners = np.repeat([-1, 0, 1, 2], [2, *SIZES])
    return x, y, NullSpace(sums, N, True, np.eye(17), sums.gram, 2, SIZES, owners)


def precision(x, penalties):
    """The inverse of y's covariance in the mixed model, with the fixed effects projected out."""
    fixed, random = x[:, :2], x[:, 2:]
    covariance = np.eye(N) + random / np.repeat(penalties, SIZES) @ random.T
    inverse = np.linalg.inv(covariance)
    information = fixed.T @ inverse @ fixed
    projected = inverse - inverse @ fixed @ np.linalg.solve(information, fixed.T @ inverse)
    return projected, np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]


@pytest.mark.parametrize("variance", [None, 1.0])
def test_the_penalties_maximise_the_restricted_likelihood(problem, variance):
    x, y, space = problem

    def criterion(rho):
        projected, determinants = precision(x, np.exp(rho))
        squares = y @ projected @ y
        return determinants + (squares / variance if variance else (N - 2) * np.log(squares))

    best = scipy.optimize.minimize(criterion, np.zeros(3))
    found = np.log(Penalties(space, variance).for_fit())
    assert criterion(found) == pytest.approx(best.fun, abs=0.01)
    assert found == pytest.approx(best.x, abs=0.15)


def test_the_null_fit_is_the_mixed_models(problem):
    x, y, space = problem
    penalties = np.array([0.5, 30.0, 200.0])
    null, (projected, _) = space.fit(penalties), precision(x, penalties)
    basis = x @ null.to_null
    assert np.eye(N) - basis @ basis.T == pytest.approx(projected, abs=1e-10)
    assert y - x @ null.coef[:, 0] == pytest.approx(projected @ y)
    assert null.rss == pytest.approx([y @ projected @ y])
    assert null.dof == round(np.trace(projected))


def test_the_last_of_each_collinear_set_is_aliased():
    # Columns 1 and 2 are equal, and column 3 is twice column 0.
    aliases = np.array([[0, 1, -1, 0], [2, 1, -1, -1]], float).T
    contrasts, aliased = estimable(np.eye(4), aliases)
    assert aliased.tolist() == [False, False, True, True]
    assert contrasts[:2] == pytest.approx(np.array([[1, 0, 0, 2], [0, 1, 1, 0]]))
