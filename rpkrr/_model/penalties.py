"""How much to smooth each penalised term: by REML for a fit, and less for a test's null.

A fit balances bias and variance, but bias in a null model passes for an effect of x. So a null is
undersmoothed; docs/derivations/models.md says by how much, and why.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg.lapack

from rpkrr._ext import linalg
from rpkrr._model.least_squares import LeastSquares, Penalties
from rpkrr._model.smoothing import RidgePath, lam_range, shrinkage
from rpkrr._runtime.types import Array

#: A null's penalty is REML's over this, which doubles a cubic spline's degrees of freedom.
UNDERSMOOTHING = 16
#: REML takes a slight curve for a line, so a null leaves every curve this many degrees of freedom
#: beyond it, or one for every so many rows if that is fewer.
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


def _inverse(matrix: Array) -> Array | None:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        return None
    inverse, _ = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
    linalg.mirror(inverse.T)
    return np.asarray(inverse)


def reml(
    problem: LeastSquares,
    response: int = 0,
    variance: float | None = None,
    copies: float = 0.0,
    first_lam: float | str = "reml",
    start: Penalties | None = None,
) -> Penalties:
    """The penalties that maximise the restricted likelihood, found one term at a time.

    With A = G + diag(κ), a term's block of A⁻¹ is V diag(1 / (ν + κ)) Vᵀ, where ν and V are those
    of what the other terms leave of it. So given their penalties, its own has a `RidgePath`. The
    first term's λ may instead be a number, or GCV's.
    """
    if not problem.blocks:
        return {}
    n, gram, least = problem.n, problem.penalised_gram, dict(least_penalties(problem))
    cross = problem.of_functions(problem.sums.cross[:, response])
    explained = problem.to_fixed.T @ cross[: problem.fixed]
    cross = cross[problem.fixed :] - problem.overlap @ explained
    rss = problem.sums.squares[response] - explained @ explained
    dof = max(n - problem.spent - len(explained), 1)

    penalties = dict(start or {term: _START * one for term, one in _lengths(problem).items()})
    rules = dict.fromkeys(problem.blocks, "reml")
    first = next(iter(rules))
    if isinstance(first_lam, str):
        rules[first] = first_lam
    else:
        penalties[first] = n * first_lam
        del rules[first]

    for _ in range(_MOST_ROUNDS if rules else 0):
        inverse = _inverse(gram + np.diag(problem.diagonal(penalties)))
        if inverse is None:  # Rounding has left G more negative than the least penalty.
            least = {term: 100 * one for term, one in least.items()}
            penalties |= {term: max(penalties[term], least[term]) for term in rules}
            continue
        gain = 0.0
        for term, rule in rules.items():
            block, before, coef = problem.blocks[term], penalties[term], inverse @ cross
            variances, vectors = linalg.eigh(inverse[block, block])
            nu = np.maximum(1 / np.maximum(variances, _LEAST * variances[-1]) - before, 0.0)
            live = nu > max(least[term] / 10, _LEAST**0.75 * before)
            if not live.any():
                continue
            coordinates = (coef[block] @ vectors * (nu + before))[live] / np.sqrt(nu[live])
            without = rss - cross @ coef + shrinkage(nu[live], np.array(before)) @ coordinates**2
            ones = np.ones(len(coordinates))
            path = RidgePath(nu[live], ones, coordinates[None], np.array([without]), n, dof)
            after = max(float(path.best(rule, variance, copies)[0]), least[term])
            gain += abs(np.diff(path.reml(np.array([[before, after]]), variance, copies)).item())
            penalties[term] = after
            if len(rules) > 1:  # Woodbury's identity gives A⁻¹ for the new penalty.
                sides = inverse[:, block] @ vectors
                inverse -= sides * ((after - before) * (nu + before) / (nu + after)) @ sides.T
        if gain < _TOLERANCE or len(rules) == 1:
            break
    return penalties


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
        found = {}
        for term, most in self.most.items():
            steps = max(np.log(most * UNDERSMOOTHING / fitted[term]) / np.log(4), 0.0)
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
