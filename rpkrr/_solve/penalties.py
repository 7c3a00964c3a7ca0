"""How much to smooth each penalised term: by REML for a fit, and less for a test's null.

A fit balances bias and variance, but bias in a null model passes for an effect of x. So a null is
undersmoothed; docs/derivations/models.md says by how much, and why.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg, paths
from rpkrr._ext import reml as compiled
from rpkrr._ext.bands import Bands
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import LeastSquares, Penalties
from rpkrr._solve.smoothing import lam_range, shrinkage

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
#: At this multiple of its squared length, a penalty leaves a curve under 0.1 degrees of freedom.
_MOST = 10.0


def _lengths(problem: LeastSquares) -> Penalties:
    lengths = np.maximum(problem.lengths[problem.fixed :], np.finfo(float).tiny)
    return {term: float(lengths[block].sum()) for term, block in problem.blocks.items()}


def least_penalties(problem: LeastSquares) -> Penalties:
    return {term: _LEAST * length for term, length in _lengths(problem).items()}


def _chosen(
    problem: LeastSquares,
    responses: slice,
    variance: float | None,
    first_lam: float | str,
    start: Penalties,
    is_near: bool,
) -> list[Penalties]:
    """By one call of `_ext/reml.pyx`. Several `responses` need a lone term."""
    lengths, sums = _lengths(problem), problem.sums
    starts = np.array([0, *(block.stop for block in problem.blocks.values())], np.int64)
    rules = np.full(len(lengths), paths.RULES["reml"], np.int64)
    first = [start.get(term, _START * length) for term, length in lengths.items()]
    least = [_LEAST * length for length in lengths.values()]
    if isinstance(first_lam, str):
        rules[0] = paths.RULES[first_lam]
    else:
        rules[0], first[0] = paths.RULES["held"], problem.n * first_lam
    if not rules.any():
        return [dict(zip(lengths, first, strict=True))]

    cross, by_bands = sums.cross[:, responses], None
    dof = max(problem.n - problem.spent - problem.to_fixed.shape[1], 1)
    # Only a search of the eigenvalues keeps a fit of few rows within their degrees of freedom.
    may_be_banded = first_lam == "reml" and cross.shape[1] == 1 and 2 * starts[-1] < dof
    if may_be_banded and (curve := problem.banded) is not None:
        bands = Bands(curve.hinges.places, curve.gram, curve.products)
        most = _MOST / _LEAST * least[curve.term]
        by_bands = curve.term, bands, cross[curve.rows, 0].copy(), most
    products = problem.of_functions(cross).T
    reduced = compiled.Reduced(problem.gram, problem.to_fixed, products, sums.squares[responses])
    found = compiled.penalties(
        reduced, starts, rules, first, least, dof, variance or 0.0, not is_near, by_bands
    )
    return [dict(zip(lengths, own, strict=True)) for own in found.tolist()]


def reml(
    problem: LeastSquares,
    response: int = 0,
    variance: float | None = None,
    first_lam: float | str = "reml",
    start: Penalties | None = None,
    is_near: bool = False,
) -> Penalties:
    """The penalties that maximise the restricted likelihood.

    The first term's λ may instead be a number, or GCV's. If the `start` `is_near`, no other local
    maximum is sought.
    """
    if not problem.blocks:
        return {}
    one = slice(response, response + 1)
    return _chosen(problem, one, variance, first_lam, start or {}, is_near)[0]


def reml_of_each(
    problem: LeastSquares, variance: float | None, first_lam: float | str
) -> list[Penalties]:
    """`reml` for every response. A lone term's eigenvalues serve them all."""
    count = len(problem.sums.squares)
    if len(problem.blocks) > 1 or count == 1:
        return [reml(problem, j, variance, first_lam) for j in range(count)]
    return _chosen(problem, slice(None), variance, "reml", {}, False)


def stiffest(nu: Array, n: int, terms: int) -> float:
    """A null's greatest penalty on one of so many `terms`, from its descending eigenvalues."""
    grid = lam_range(nu, np.ones(len(nu)), np.inf)
    traces = shrinkage(nu, grid).sum(axis=1)
    df = min(LEAST_DF, n / ROWS_PER_DF / terms, 0.9 * len(nu))
    return float(np.exp(np.interp(df, traces, np.log(grid))))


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
            most[term] = stiffest(np.maximum(nu, least[term]), problem.n, len(least))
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
