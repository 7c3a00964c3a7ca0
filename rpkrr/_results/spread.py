"""How the noise's variance changes from row to row, which a prediction interval must follow.

The model is Harvey's (1976): the log of the variance is linear in some terms. Here those are cubics
in the ranks of the columns, as in the test that finds the variance unequal.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._inference import diagnostics
from rpkrr._input.table import Block
from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: A rank is interpolated between the quantiles at these shares.
_SHARES = np.linspace(0, 1, 33)
#: The chance of modelling a variance that is constant, which costs only a little precision.
_LEVEL = 0.01
#: Fisher's scoring gains about a digit at each step, once it is near.
_STEPS = 12


def _columns(block: Block) -> Array:
    found = [block.values[name] for name in ("x", "given", "covariates") if name in block.values]
    return np.hstack(found)[:, : diagnostics.COLUMNS]


def _terms(quantiles: Array, columns: Array) -> Array:
    pairs = zip(columns.T, quantiles.T, strict=True)
    ranks = np.column_stack([np.interp(column, own, 2 * _SHARES - 1) for column, own in pairs])
    return np.hstack([np.ones((len(ranks), 1)), ranks, ranks**2, ranks**3])


@dataclass(frozen=True, eq=False)
class Spread(Stored, tag="spread"):
    """The columns' `quantiles`, and each response's `coef` of the terms; zero if it has none."""

    quantiles: Array
    coef: Array

    def at(self, block: Block) -> Array:
        """Each row's variance over the mean variance, in a column for each response."""
        return np.exp(_terms(self.quantiles, _columns(block)) @ self.coef)


def spread(survey: Survey, residuals: Array) -> Spread | None:
    """From a Gaussian fit's weighted residuals at the pilot, if any show unequal variance."""
    columns = _columns(survey.pilot)
    if len(columns) < diagnostics.LEAST_ROWS or not residuals.any():
        return None
    residuals = residuals / np.maximum(np.abs(residuals).max(axis=0), np.finfo(float).tiny)
    unequal = diagnostics.unequal(columns, survey.pilot_order, residuals, _LEVEL)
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
