"""How much to smooth each penalised term: by REML for a fit, and less for a test's null.

A fit balances bias and variance, but bias in a null model passes for an effect of x. So a null is
undersmoothed; docs/derivations/models.md says by how much, and why.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg.blas
import scipy.linalg.lapack

from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import LeastSquares, Penalties
from rpkrr._solve.smoothing import RidgePath, lam_range, shrinkage
from rpkrr._terms.terms import Term

#: A null's penalty is REML's over this, which doubles a cubic spline's degrees of freedom; and
#: over the number of penalised terms, since their biases add up where x shares them all.
UNDERSMOOTHING = 16
#: REML takes a slight curve for a line, so a null leaves every curve this many degrees of freedom
#: beyond it, or fewer, so that all the curves have no more than one for every so many rows.
LEAST_DF, ROWS_PER_DF = 3.0, 40
#: A penalty is at least this share of its term's squared length, to stand clear of rounding.
_LEAST = 1e-12
#: The search for several penalties starts from this share, at which a curve has a few degrees of
#: freedom.
_START = 1e-4
#: It stops when a round over the terms gains less than this in −2 log likelihood.
_TOLERANCE, _MOST_ROUNDS = 5e-3, 30


def _lengths(problem: LeastSquares) -> Penalties:
    lengths = np.maximum(problem.lengths[problem.fixed :], np.finfo(float).tiny)
    return {term: float(lengths[block].sum()) for term, block in problem.blocks.items()}


def least_penalties(problem: LeastSquares) -> Penalties:
    return {term: _LEAST * length for term, length in _lengths(problem).items()}


@dataclass(frozen=True)
class _Reduced:
    """One response's problem once the fixed functions are fitted: its `cross` products with the
    penalised ones, and its `rss` on `dof` degrees of freedom."""

    problem: LeastSquares
    cross: Array
    rss: float
    dof: int

    @classmethod
    def of(cls, problem: LeastSquares, response: int) -> "_Reduced":
        cross = problem.of_functions(problem.sums.cross[:, response])
        explained = problem.to_fixed.T @ cross[: problem.fixed]
        return cls(
            problem,
            cross=cross[problem.fixed :] - problem.overlap @ explained,
            rss=problem.sums.squares[response] - explained @ explained,
            dof=max(problem.n - problem.spent - len(explained), 1),
        )

    def inverse(self, penalties: Penalties) -> Array | None:
        """A⁻¹ for A = G + diag(κ), unless rounding leaves it none."""
        matrix = self.problem.penalised_gram + np.diag(self.problem.diagonal(penalties))
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            return None
        inverse, _ = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
        linalg.mirror(inverse.T)
        return np.asarray(inverse)

    def path(
        self, inverse: Array, term: Term, penalty: float, least: float
    ) -> tuple[RidgePath | None, Array, Array]:
        """The fits at each penalty of one term, given the others'; and its ν and V.

        The term's block of A⁻¹ is V diag(1 / (ν + κ)) Vᵀ, where ν and V are those of what the other
        terms leave of it.
        """
        block, coef = self.problem.blocks[term], inverse @ self.cross
        variances, vectors = linalg.eigh(inverse[block, block])
        nu = np.maximum(1 / np.maximum(variances, _LEAST * variances[-1]) - penalty, 0.0)
        live = nu > max(least / 10, _LEAST**0.75 * penalty)
        if not live.any():
            return None, nu, vectors
        coordinates = (coef[block] @ vectors * (nu + penalty))[live] / np.sqrt(nu[live])
        its_share = shrinkage(nu[live], np.array(penalty)) @ coordinates**2
        without, ones = np.array([self.rss - self.cross @ coef + its_share]), np.ones(live.sum())
        path = RidgePath(nu[live], ones, coordinates[None], without, self.problem.n, self.dof)
        return path, nu, vectors


def _lone_path(reduced: list[_Reduced], least: float) -> RidgePath | None:
    """The fits of some responses at each penalty of a problem's only penalised term."""
    problem, rss = reduced[0].problem, np.array([one.rss for one in reduced])
    nu, vectors = linalg.eigh(problem.penalised_gram)
    live = np.flatnonzero(nu > least / 10)[::-1]
    if not len(live):
        return None
    coordinates = (np.array([one.cross for one in reduced]) @ vectors)[:, live] / np.sqrt(nu[live])
    return RidgePath(nu[live], np.ones(len(live)), coordinates, rss, problem.n, reduced[0].dof)


def reml(
    problem: LeastSquares,
    response: int = 0,
    variance: float | None = None,
    copies: float = 0.0,
    first_lam: float | str = "reml",
    start: Penalties | None = None,
) -> Penalties:
    """The penalties that maximise the restricted likelihood, found one term at a time.

    The first term's λ may instead be a number, or GCV's.
    """
    if not problem.blocks:
        return {}
    reduced, least = _Reduced.of(problem, response), dict(least_penalties(problem))
    penalties = {t: (start or {}).get(t, _START * one) for t, one in _lengths(problem).items()}
    rules = dict.fromkeys(problem.blocks, "reml")
    first = next(iter(rules))
    if isinstance(first_lam, str):
        rules[first] = first_lam
    else:
        penalties[first] = problem.n * first_lam
        del rules[first]

    if len(penalties) == len(rules) == 1 and (path := _lone_path([reduced], least[first])):
        return {first: max(float(path.best(rules[first], variance, copies)[0]), least[first])}
    for _ in range(_MOST_ROUNDS if rules else 0):
        inverse = reduced.inverse(penalties)
        if inverse is None:  # Rounding has left G more negative than the least penalty.
            least = {term: 100 * one for term, one in least.items()}
            penalties |= {term: max(penalties[term], least[term]) for term in rules}
            continue
        gain = 0.0
        for term, rule in rules.items():
            before = penalties[term]
            path, nu, vectors = reduced.path(inverse, term, before, least[term])
            if path is None:
                continue
            after = max(float(path.best(rule, variance, copies)[0]), least[term])
            gain += abs(np.diff(path.reml(np.array([[before, after]]), variance, copies)).item())
            penalties[term] = after
            if len(rules) > 1:  # Woodbury's identity gives A⁻¹ for the new penalty.
                sides = inverse[:, problem.blocks[term]] @ vectors
                scaled = sides * ((after - before) * (nu + before) / (nu + after))
                scipy.linalg.blas.dgemm(
                    -1.0, scaled, sides, 1.0, inverse, trans_b=True, overwrite_c=True
                )
        if gain < _TOLERANCE or len(rules) == 1:
            break
    return penalties


def reml_of_each(
    problem: LeastSquares, variance: float | None, copies: Array, first_lam: float | str
) -> list[Penalties]:
    """`reml` for every response. One term has one `RidgePath` for them all."""
    if len(problem.blocks) > 1 or len(copies) == 1:
        return [reml(problem, j, variance, one, first_lam) for j, one in enumerate(copies)]
    ((term, least),) = least_penalties(problem).items()
    path = _lone_path([_Reduced.of(problem, j) for j in range(len(copies))], least)
    if path is None:
        return [{term: least}] * len(copies)
    return [{term: max(float(one), least)} for one in path.best("reml", variance, copies)]


@dataclass(frozen=True)
class Undersmoothing:
    """For each term, the `least` and the `most` penalty that a null may have."""

    least: Penalties
    most: Penalties

    @classmethod
    def of(cls, problem: LeastSquares) -> "Undersmoothing":
        least, most = least_penalties(problem), {}
        for term, block in problem.blocks.items():
            nu = linalg.eigh(problem.penalised_gram[block, block], False)[0][::-1]
            nu = np.maximum(nu, least[term])
            grid = lam_range(nu, np.ones(len(nu)), np.inf)
            traces = shrinkage(nu, grid).sum(axis=1)
            df = min(LEAST_DF, problem.n / ROWS_PER_DF / len(least), 0.9 * len(nu))
            most[term] = float(np.exp(np.interp(df, traces, np.log(grid))))
        return cls(least, most)

    def lighter(self, fitted: Penalties, rounded: bool) -> Penalties:
        """If they are `rounded` to powers of 4, many responses can share one null model."""
        found, divisor = dict(fitted), UNDERSMOOTHING * len(self.most)
        for term, most in self.most.items():
            steps = max(np.log(most * divisor / fitted[term]) / np.log(4), 0.0)
            found[term] = max(most / 4 ** (round(steps) if rounded else steps), self.least[term])
        return found


@dataclass(frozen=True)
class Smoothing:
    """A rule for a model's penalties: REML, but for the first term's `lam`; unless they are `held`.

    Those of a `null` model are undersmoothed.
    """

    lam: float | str = "reml"
    null: bool = False
    held: Penalties | None = None

    def estimates(self, problem: LeastSquares) -> bool:
        """Whether any penalty comes from the data."""
        return len(problem.blocks) > (not isinstance(self.lam, str))
