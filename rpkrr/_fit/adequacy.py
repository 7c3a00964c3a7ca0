"""Whether a term has enough functions, and the growth of those that have too few.

A term is too coarse if the residuals still agree within cells that are finer than it, by the
lack-of-fit test of Zheng (1996). With a = w r, and a cell's total weight V,

    T = Σ_cells ((Σ a)² − Σ a²) / V,        Var T = 2 Σ_cells ((Σ a²)² − Σ a⁴) / V²,

which holds whatever each row's own variance is. Dependent noise passes for detail too. That costs
only time, since a finer term is still smoothed, and a finer test is paid for.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import filterfalse
from operator import attrgetter

import numpy as np

from rpkrr._bases.local import BSplines, Indicators
from rpkrr._ext import diagnostics
from rpkrr._fit.working_model import Fit
from rpkrr._runtime import limits
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.cells import CellSums, Grid
from rpkrr._sweep.points import Point
from rpkrr._terms.multiplied import Varying
from rpkrr._terms.terms import GROWTH, Term

#: T is significant at this many standard errors: about one chance in a thousand, as it is skewed.
SIGNIFICANT = 3.5
#: A term that uses this share of its functions would use more if it had them.
SATURATED = 0.85
#: A fit that leaves half of a curve's functions idle has no use for more, unless it misses so many
#: times σ² for each. REML takes up a wave of c cycles only once that holds 16cσ², and a curve of s
#: functions misses the waves of over s/2 cycles.
_WORTH_FITTING = 8
#: Many values that each have their own effect are followed sooner. So a finer curve of at most so
#: many functions, which costs little, is tried once this share of the variance is missed.
_CHEAP, _PLAIN_SHARE = 200, 0.01
#: A finer term has followed its detail if it has this many times the degrees of freedom, plus 1.
_FOLLOWED = 1.2
#: A fit is bent by the noise of rows that the pilot lacks, by about σ² for each degree of freedom.
#: So what the pilot shows must come to this many σ² for each function.
_BENT = 0.5
#: Residuals below this share of the variance that the term started from are rounding error.
_ROUNDING = 1e-12
#: Below this share, rounding moves REML's criterion by more than the data do. A term may then use
#: all its functions by chance.
_UNRESOLVED = 1e-9


def _grid(term: Term) -> Grid:
    """Cells in a term's columns, GROWTH² to each function."""
    if isinstance(term, Varying) and not (by := term.columns[-1]).levels:
        return replace(_grid(term.smooth), number=by.scaled(term.origin))
    levels, varying, numeric = 1, [], 0
    for one in term.columns:
        levels *= one.levels or 1
        if one.bounds[0] < one.bounds[1]:
            varying.append(one)
            numeric += not one.levels
    bins = int((GROWTH**2 * term.resolution / levels) ** (1 / max(numeric, 1)) + 1e-9)
    axes: list[BSplines | Indicators] = []
    for one in varying if bins > 1 or not numeric else ():
        is_factor = one.levels > 0
        axes.append(
            Indicators(one.argument, one.index, one.levels) if is_factor else one.bsplines(bins + 1)
        )
    return Grid(tuple(axes))


def _missed(rows: int, grid: Grid, sums: Array) -> Array:
    """T as a share of the squares where it is significant: in these cells, or in ones that are
    about GROWTH times larger."""
    shares = np.zeros(sums.shape[1] // 3)
    coarser = sums.reshape(*grid.shape, -1)
    for j in grid.numeric:
        step = max(round(GROWTH ** (1 / len(grid.numeric))), 2)
        coarser = np.add.reduceat(coarser, np.arange(0, grid.shape[j], step), axis=j)
    for table in (sums, coarser.reshape(-1, sums.shape[1])) if grid.shape else ():
        found = diagnostics.zheng(table, rows)
        np.maximum(shares, found.size, out=shares, where=found.zscore > SIGNIFICANT)
    return shares


@dataclass(frozen=True)
class LackOfFit:
    """For each term and response, T as a share of the residual squares if significant, or 0."""

    shares: dict[Term, Array]

    def finer_terms(self, terms: Sequence[Term], j: int, saturated: Array) -> tuple[Term, ...]:
        """The terms for the j-th response, with the worst grown first while the model has room.

        What a curve misses shows in its pairs too, so terms of more columns wait their turn.
        """
        found, room = list(terms), limits.NULL_TERMS - sum(term.sketch_size for term in terms)
        shares = [self.shares[term][j] if term in self.shares else 0.0 for term in terms]
        wanting = [k for k, share in enumerate(shares) if share or saturated[k]]
        columns = math.inf
        for k in sorted(wanting, key=lambda k: (len(terms[k].columns), -shares[k])):
            finer = terms[k].finer if len(terms[k].columns) <= columns else None
            if finer is not None and (more := finer.sketch_size - terms[k].sketch_size) <= room:
                found[k], room, columns = finer, room - more, len(finer.columns)
        return tuple(found)

    def worth_fitting(self, dfs: Mapping[Term, Array], rows: float) -> "LackOfFit":
        """Less the detail in one column that a fit of these `dfs` would smooth away."""
        shares = dict(self.shares)
        for term in (term for term in shares if len(term.columns) == 1):
            used, size = dfs[term] > term.sketch_size / 2, term.sketch_size
            least = _WORTH_FITTING * size / (rows + _WORTH_FITTING * size)  # σ² is what is left.
            if GROWTH * size <= _CHEAP:
                least = min(least, _PLAIN_SHARE)
            shares[term] = shares[term] * (used | (shares[term] > least))
        return LackOfFit(shares)

    def without(self, terms: Sequence[Term]) -> "LackOfFit":
        return LackOfFit({term: own for term, own in self.shares.items() if term not in terms})

    def select(self, which: Array) -> "LackOfFit":
        return LackOfFit({term: shares[which] for term, shares in self.shares.items()})

    def coarse_terms(self, which: Array) -> list[Term]:
        """Those that are too coarse for any of the responses at these places."""
        return [term for term, shares in self.shares.items() if shares[which].any()]

    def worst(self, count: int) -> Array:
        """The greatest share for each of the responses."""
        return np.max([np.zeros(count), *self.shares.values()], axis=0)


def in_residuals(terms: Sequence[Term], fit: Fit, at_pilot: tuple[Array, Array]) -> LackOfFit:
    """Look for detail at the pilot, given the roots of its weights and the weighted residuals."""
    (root, values), pilot = at_pilot, fit.survey.pilot
    root = root / math.sqrt(fit.working.problem.weight / fit.survey.n)
    unit = np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    w, a, shares = root[:, 0] ** 2, values * root / unit, {}
    repeats = fit.working.outcome.repeats
    for term in terms:
        grid = _grid(term)
        sums = grid.add(grid.zeros(a.shape[1]), pilot, w, a, repeats.in_pilot if repeats else None)
        shares[term] = _missed(len(pilot), grid, sums)
    return LackOfFit(shares)


async def lack_of_fit(
    terms: Sequence[Term],
    fit: Fit,
    residuals: Point,
    rss: Array,
    everywhere: bool,
    at_pilot: tuple[Array, Array] | None = None,
) -> LackOfFit:
    """Look for detail in some `residuals` in a fit's design, whose squares sum to `rss`.

    What a term misses biases the other terms however slight it is, so then it is sought
    `everywhere`. Else the pilot serves, whose weighted residuals may be at hand.
    """
    terms = list(filterfalse(attrgetter("complete"), terms))
    if not terms:
        return LackOfFit({})
    survey, total = fit.survey, fit.working.problem.weight
    rounding = np.maximum(_ROUNDING * fit.working.sums.squares, fit.working.rounding_squares)
    if everywhere:
        grids, weight = list(map(_grid, terms)), total / survey.n
        unit = np.sqrt(np.maximum(np.maximum(rss, rounding) / total, np.finfo(float).tiny))
        sums = await sums_of(
            survey, CellSums(residuals, grids, weight, unit, fit.working.outcome.repeats)
        )
        missed = partial(_missed, survey.n)
        found = LackOfFit(dict(zip(terms, map(missed, grids, sums), strict=True)))
    else:
        at_pilot = at_pilot or fit.pilot.read(residuals)
        squares = np.mean(at_pilot[1] ** 2, axis=0) * survey.n**2
        found = in_residuals(terms, fit, at_pilot)
        for term, shares in found.shares.items():
            shares *= shares * squares > _BENT * term.resolution * rss
    for shares in found.shares.values():
        shares *= rss > rounding
    return found


def followed(finer: Fit, coarser: Fit) -> tuple[Term, ...]:
    """The terms of a finer fit of one response; but the coarser ones, where those did as well."""
    each = zip(finer.terms, coarser.terms, finer.term_dfs, coarser.term_dfs, strict=True)
    return tuple(
        new if after[0] > min(_FOLLOWED * before[0] + 1, old.sketch_size / 2) else old
        for new, old, after, before in each
    )


def regrouped(terms: Sequence[Term], missed: LackOfFit, fit: Fit) -> dict[tuple[Term, ...], Array]:
    """The places of a fit's responses, by the terms that they call for."""
    dfs = fit.term_dfs
    saturated = dfs > SATURATED * np.array([term.sketch_size for term in terms]).reshape(-1, 1)
    saturated &= fit.rss > _UNRESOLVED * fit.working.sums.squares
    wanting = (missed.worst(dfs.shape[1]) > 0) | saturated.any(axis=0)
    groups = {tuple(terms): np.flatnonzero(~wanting).tolist()}
    for j in np.flatnonzero(wanting).tolist():
        groups.setdefault(missed.finer_terms(terms, j, saturated[:, j]), []).append(j)
    return {wanted: np.sort(places) for wanted, places in groups.items() if places}
