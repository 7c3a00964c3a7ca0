"""How the noise's variance changes from row to row, which a prediction interval must follow.

The model is Harvey's (1976): the log of the variance is linear in some terms. Here those are cubics
in the ranks of the columns, as in the test that finds the variance unequal.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._ext import diagnostics, linalg
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.survey import Survey

#: A rank is interpolated between the quantiles at these shares.
_SHARES = np.linspace(0, 1, 33)
#: The chance of modelling a variance that is constant, which costs only a little precision.
_LEVEL = 0.01
#: It must also vary by this share of its mean.
_UNEQUAL = 0.15
#: Fewer residuals than this cannot show it.
_LEAST_ROWS = 40
#: Koenker's χ² law needs the squares to be spread over this many rows for each term, counted as
#: (Σ squares)² / Σ squares². Rare events put them all in a few.
_ROWS_PER_TERM = 5
#: The variance is modelled in at most this many columns, which bounds the cost.
_COLUMNS = 16
#: Fisher's scoring gains about a digit at each step, once it is near.
_STEPS = 12


def _columns(block: Block) -> Array:
    found = [block.values[name] for name in ("x", "given", "covariates") if name in block.values]
    return np.hstack(found)[:, :_COLUMNS]


def _terms(quantiles: Array, columns: Array) -> Array:
    pairs = zip(columns.T, quantiles.T, strict=True)
    ranks = np.column_stack([np.interp(column, own, 2 * _SHARES - 1) for column, own in pairs])
    return np.hstack([np.ones((len(ranks), 1)), ranks, ranks**2, ranks**3])


@dataclass(frozen=True, eq=False)
class Spread:
    """The columns' `quantiles`, and each response's `coef` of the terms; zero if it has none."""

    quantiles: Array
    coef: Array

    def at(self, block: Block) -> Array:
        """Each row's variance over the mean variance, in a column for each response."""
        columns = _columns(block)[:, : self.quantiles.shape[1]]
        return np.exp(_terms(self.quantiles, columns) @ self.coef)


def _unequal(x: Array, order: Array, residuals: Array) -> Array:
    """Koenker's (1981) test: regress the squared residuals on cubics in the ranks of x."""
    if x.shape[1] == 1:
        first, second = order[:-1:2], order[1::2]
        x, residuals = x.take(first, 0), residuals.take(first, 0) - residuals.take(second, 0)
    terms, count = diagnostics.rank_powers(x, 3), len(x)
    lower, kept = linalg.pivoted_cholesky(terms @ terms.T, 1e-9 * count)
    rank = lower.shape[1]
    if not 0 < rank < count / 5:
        return np.zeros(residuals.shape[1], bool)
    squares = diagnostics.capped_squares(residuals)
    coordinates = linalg.invert_lower(lower[:rank]) @ (terms @ squares)[kept[:rank]]
    explained, mean = (coordinates**2).sum(axis=0), squares.sum(axis=0) / count
    spread = np.einsum("ij,ij->j", squares, squares) / count - mean**2
    significant = explained > spread * scipy.special.chdtri(rank, _LEVEL / 2)
    if not significant.any():
        return significant
    significant &= count * mean**2 > _ROWS_PER_TERM * rank * (spread + mean**2)
    return significant & (explained - rank * spread > count * (_UNEQUAL * mean) ** 2)


def spread(survey: Survey, residuals: Array, beside_random: bool) -> Spread | None:
    """From a Gaussian fit's weighted residuals at the pilot, if any show unequal variance.

    A new row may have no level of a random factor, so then its variance follows x alone.
    """
    columns = survey.pilot.x[:, :_COLUMNS] if beside_random else _columns(survey.pilot)
    if len(columns) < _LEAST_ROWS or not residuals.any():
        return None
    residuals = residuals / np.maximum(np.abs(residuals).max(axis=0), np.finfo(float).tiny)
    unequal = _unequal(columns, survey.pilot_order, residuals)
    if not unequal.any():
        return None
    quantiles = np.quantile(columns, _SHARES, axis=0)
    terms, squares = _terms(quantiles, columns), residuals[:, unequal] ** 2
    squares /= squares.mean(axis=0)
    solver = np.linalg.pinv(terms.T @ terms, rcond=1e-10, hermitian=True) @ terms.T
    own = np.zeros((len(solver), squares.shape[1]))
    for _ in range(_STEPS):
        step = solver @ (squares * np.exp(-terms @ own) - 1)
        own += step / np.maximum(np.abs(terms @ step).max(axis=0), 1.0)  # No step overshoots by e.
    coef = np.zeros((len(own), len(unequal)))
    coef[:, unequal] = own
    return Spread(quantiles, coef)
