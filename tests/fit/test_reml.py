"""Several smoothing parameters, and a penalised null fit, against plain dense formulas."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import rpkrr
from rpkrr._bases.linear import raw_columns, unscaled
from rpkrr._solve.aliasing import estimable
from rpkrr._solve.factorisation import PartOfRoot
from rpkrr._solve.least_squares import LeastSquares
from rpkrr._solve.penalties import reml
from rpkrr._sweep.sums import CrossProducts
from rpkrr._terms.base import Base
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Functions, Term, Unpenalised

N, SIZES = 80, np.array([6, 4, 5])


@dataclass(frozen=True, eq=False)
class RandomEffects(Term):
    """So many columns of X, all penalised alike. The term is its own key among the bases."""

    size: int

    def build(self):
        return Functions(self, np.empty((self.size, 0)), np.eye(self.size))


@pytest.fixture
def problem(rng):
    """x holds the constant, a covariate, and then each term's columns."""
    x = np.column_stack([np.ones(N), rng.normal(size=(N, 1 + SIZES.sum()))])
    y = x @ (np.repeat([1, 2, 0.4, 1], [2, *SIZES]) * rng.normal(size=17)) + rng.normal(size=N)
    matrix, ends = np.roll(x, -2, axis=1), np.cumsum([0, *SIZES])
    sums = CrossProducts(matrix.T @ matrix, matrix.T @ y[:, None], np.array([y @ y]))
    terms = tuple(RandomEffects((), size) for size in SIZES)
    covariate = Unpenalised((), raw_columns(np.ones((1, 1), int), unscaled(1), (), unscaled(0)))
    places = dict(zip(terms, map(slice, ends, ends[1:]), strict=True))
    places[covariate.linear] = slice(16, None)
    design = SimpleNamespace(width=17, constant=15, intercept=True)
    model = Model(design, places, Base(True, (covariate,)), terms)
    return x, y, LeastSquares(model, sums, N, 0)


def precision(x, penalties):
    """The inverse of y's covariance in the mixed model, with the fixed effects projected out."""
    fixed, random = x[:, :2], x[:, 2:]
    covariance = np.eye(N) + random / np.repeat(penalties, SIZES) @ random.T
    inverse = np.linalg.inv(covariance)
    information = fixed.T @ inverse @ fixed
    projected = inverse - inverse @ fixed @ np.linalg.solve(information, fixed.T @ inverse)
    return projected, np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]


@pytest.mark.parametrize("first_lam", ["reml", 0.5])
@pytest.mark.parametrize("variance", [None, 1.0])
def test_the_penalties_maximise_the_restricted_likelihood(problem, variance, first_lam):
    x, y, least_squares = problem

    def criterion(rho):
        projected, determinants = precision(x, np.exp(rho))
        squares = y @ projected @ y
        return determinants + (squares / variance if variance else (N - 2) * np.log(squares))

    first = (None, None) if first_lam == "reml" else (np.log(N * first_lam),) * 2
    best = scipy.optimize.minimize(criterion, np.zeros(3), bounds=[first, *[(None, None)] * 2])
    penalties = reml(least_squares, variance=variance, first_lam=first_lam)
    found = np.log([penalties[term] for term in least_squares.blocks])
    assert criterion(found) == pytest.approx(best.fun, abs=0.01)
    assert found == pytest.approx(best.x, abs=0.15)


def test_the_null_fit_is_the_mixed_models(problem):
    x, y, least_squares = problem
    penalties = np.array([0.5, 30.0, 200.0])
    null = least_squares.fit(dict(zip(least_squares.blocks, penalties, strict=True)))
    projected, matrix = precision(x, penalties)[0], np.roll(x, -2, axis=1)
    basis = matrix @ null.to_basis
    assert np.eye(N) - basis @ basis.T == pytest.approx(projected, abs=1e-10)
    assert y - matrix @ null.coef[:, 0] == pytest.approx(projected @ y)
    assert null.rss == pytest.approx([y @ projected @ y])
    assert null.dof == round(np.trace(projected))


def test_the_last_of_each_collinear_set_is_aliased():
    # Columns 1 and 2 are equal, and column 3 is twice column 0.
    aliases = np.array([[0, 1, -1, 0], [2, 1, -1, -1]], float).T
    contrasts, aliased = estimable(np.eye(4), aliases)
    assert aliased.tolist() == [False, False, True, True]
    assert contrasts[:2] == pytest.approx(np.array([[1, 0, 0, 2], [0, 1, 1, 0]]))


@pytest.mark.parametrize("left_out", range(3))
def test_a_part_of_a_model_is_fitted_from_the_whole_as_it_is_alone(problem, left_out):
    whole = problem[2]
    penalties = dict(zip(whole.model.terms, [0.1, 3.0, 50.0], strict=True))
    model = whole.model.with_terms(np.delete(whole.model.terms, left_out))
    alone = LeastSquares(model, whole.sums, N, 0)
    part = replace(alone, whole=whole.fit(penalties).hat)
    found, expected = part.fit(penalties), alone.fit(penalties)
    assert isinstance(found.hat.root, PartOfRoot)
    assert found.coef == pytest.approx(expected.coef) and found.dof == expected.dof
    hats = [one.to_basis @ one.to_basis.T for one in (found, expected)]
    assert hats[0] == pytest.approx(hats[1], abs=1e-12)


def test_a_collinear_term_stands_in_for_one_that_leaves(rng):
    """Regions make up countries, so the whole fit drops some. They are back in the nulls."""
    region, x = rng.integers(6, size=400), rng.random((400, 2))
    data = pd.DataFrame(x, columns=["a", "b"]).assign(
        region=pd.Categorical(region),
        country=pd.Categorical(region // 2),
        y=rng.normal(region % 2 + x[:, 0]),
    )
    table = rpkrr.additive_model(data, "y").table.set_index("column")
    assert table["effect_pvalue"]["region"] < 1e-10 and "determine" in table["note"]["country"]
