"""How much to smooth each penalised term: by REML for a fit, and less for a test's null.

A fit balances bias and variance, but bias in a null model passes for an effect of x. So a null is
undersmoothed; docs/derivations/models.md says by how much, and why.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpkrr._ext import linalg, paths
from rpkrr._ext import reml as compiled
from rpkrr._ext.bands import Bands
from rpkrr._runtime.types import Array
from rpkrr._solve.banded import BandedCurve
from rpkrr._solve.least_squares import LeastSquares, Penalties
from rpkrr._solve.smoothing import RidgePath, lam_range, shrinkage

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


@dataclass(frozen=True)
class _Reduced:
    """One response's problem once the fixed functions are fitted: its `cross` products with the
    penalised ones, and its `rss` on `dof` degrees of freedom.

    `explained` are its coordinates in the fixed functions.
    """

    problem: LeastSquares
    explained: Array
    cross: Array
    rss: float
    dof: int

    @classmethod
    def of(cls, problem: LeastSquares, response: int) -> "_Reduced":
        cross = problem.of_functions(problem.sums.cross[:, response])
        explained = problem.to_fixed.T @ cross[: problem.fixed]
        return cls(
            problem,
            explained,
            cross=cross[problem.fixed :] - problem.overlap @ explained,
            rss=problem.sums.squares[response] - explained @ explained,
            dof=max(problem.n - problem.spent - len(explained), 1),
        )


def _lone_path(reduced: list[_Reduced], least: float) -> RidgePath | None:
    """The fits of some responses at each penalty of a problem's only penalised term."""
    problem, rss = reduced[0].problem, np.array([one.rss for one in reduced])
    nu, vectors = linalg.eigh(problem.penalised_gram)
    live = np.flatnonzero(nu > least / 10)[::-1]
    if not len(live):
        return None
    coordinates = (np.array([one.cross for one in reduced]) @ vectors)[:, live] / np.sqrt(nu[live])
    return RidgePath(nu[live], np.ones(len(live)), coordinates, rss, problem.n, reduced[0].dof)


def _beside_bands(reduced: _Reduced, curve: BandedCurve, response: int) -> tuple[Bands, Array]:
    """The curve's bands, and the cross products of all else as `CurveFirst` of `reml.pyx` has them.

    The other functions and the response are less their fit on the fixed ones.
    """
    problem, fixed = reduced.problem, reduced.problem.fixed
    others = curve.others[fixed:] - fixed
    of_fixed = curve.products[:, :fixed] @ problem.to_fixed
    of_others = curve.products[:, fixed:] - of_fixed @ problem.overlap[others].T
    of_response = problem.sums.cross[curve.rows, response] - of_fixed @ reduced.explained
    products = np.column_stack([of_fixed, of_others, of_response])
    dense, own = np.eye(products.shape[1]), slice(of_fixed.shape[1], -1)
    dense[own, own] = problem.penalised_gram[np.ix_(others, others)]
    dense[own, -1] = dense[-1, own] = reduced.cross[others]
    dense[-1, -1] = reduced.rss
    return Bands(curve.hinges.places, curve.gram, products), dense


class _Terms(NamedTuple):
    """Where each term's functions start, its rule, and its `first` and its `least` penalty."""

    starts: Array
    rules: Array
    first: list[float]
    least: list[float]


def _by_bands(
    reduced: _Reduced,
    response: int,
    terms: _Terms,
    noise: tuple[float, float, float],
    everywhere: bool,
) -> Array | None:
    """To the other terms, the banded curve is its line alone, whose penalty they hold."""
    curve = reduced.problem.banded
    # Only a search of the eigenvalues keeps a fit of few rows within their degrees of freedom.
    if curve is None or 2 * terms.starts[-1] >= reduced.dof:
        return None
    j, starts, rules = curve.term, terms.starts.copy(), terms.rules.copy()
    starts[j + 1 :] -= len(curve.gram)
    rules[j] = paths.RULES["held"]
    most = _MOST / _LEAST * terms.least[j]
    sums = _beside_bands(reduced, curve, response)
    return compiled.penalties_by_bands(
        *sums, starts, rules, j, terms.first, terms.least, most, *noise, everywhere
    )


def reml(
    problem: LeastSquares,
    response: int = 0,
    variance: float | None = None,
    copies: float = 0.0,
    first_lam: float | str = "reml",
    start: Penalties | None = None,
    is_near: bool = False,
) -> Penalties:
    """The penalties that maximise the restricted likelihood, by `_ext/reml.pyx`.

    The first term's λ may instead be a number, or GCV's. If the `start` `is_near`, no other local
    maximum is sought.
    """
    if not problem.blocks:
        return {}
    reduced, lengths = _Reduced.of(problem, response), _lengths(problem)
    terms = _Terms(
        starts=np.array([0, *(block.stop for block in problem.blocks.values())], np.int64),
        rules=np.full(len(lengths), paths.RULES["reml"], np.int64),
        first=[(start or {}).get(term, _START * length) for term, length in lengths.items()],
        least=[_LEAST * length for length in lengths.values()],
    )
    noise, found = (reduced.dof, copies, variance or 0.0), None
    if isinstance(first_lam, str):
        terms.rules[0] = paths.RULES[first_lam]
        if first_lam == "reml":
            found = _by_bands(reduced, response, terms, noise, not is_near)
        is_lone = found is None and len(lengths) == 1 and not is_near
        if is_lone and (path := _lone_path([reduced], terms.least[0])):
            found = np.maximum(path.best(first_lam, variance, copies), terms.least)
    else:
        terms.rules[0], terms.first[0] = paths.RULES["held"], problem.n * first_lam
    if found is None and terms.rules.any():
        gram, (starts, rules, first, least) = problem.penalised_gram, terms
        found = compiled.penalties(
            gram, reduced.cross, starts, rules, first, least, reduced.rss, *noise, not is_near
        )
    return dict(zip(lengths, terms.first if found is None else found.tolist(), strict=True))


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
