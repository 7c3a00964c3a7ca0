"""The dispersion by which a family's test judges its scores.

Pearson's estimate counts every row alike, though a score weighs each by its working weight. With
sparse counts it then hangs on the rare event in a row of tiny mean, and is usually too small. It is
too small also where the rows of large mean are the more overdispersed. So the test weighs the
squared Pearson residuals as the scores do: for Poisson counts, Σ (y − μ)² / Σ μ.
"""

from functools import partial

import numpy as np

from rpkrr._input.table import Block
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import Residuals
from rpkrr._passes.totals import total
from rpkrr._runtime.types import Array

#: Weights count only up to this quantile, so that the estimate never rests on a few heavy rows.
#: studies/families.py checks it.
_CAP_QUANTILE = 0.9


def _squares(residuals: Residuals, cap: float, block: Block) -> Array:
    """Σ v e² and Σ v for each response, where e is the Pearson residual and v = min(w, cap)."""
    if block.has_sparse_y and residuals.scales_y:
        found = residuals.sparse_at(block)
        stored, b, w = found.stored, found.constant, found.weights
        assert w is not None
        v = np.minimum(w, cap)
        # (S − b)² is b², plus S (S − 2b) where a value is stored.
        more = stored.data * (stored.data - 2 * b[stored.indices]) * (v * w)[found.entry_rows]
        squares = b**2 * (v @ w) + np.bincount(stored.indices, more, residuals.count)
    else:
        dense = residuals.at(block, residuals.design.rows(block))
        assert dense.weights is not None
        v = np.minimum(dense.weights, cap)
        squares = (v * dense.weights) @ dense.values**2
    return np.array([squares, np.full(residuals.count, v.sum())])


def score_dispersion(regression: Regression, unexplained: Array) -> Array:
    """Each response's estimate. `unexplained` is the part of its squares that a fit leaves.

    Only that part is weighed anew, since the test's law needs the signal's squares in the total.
    """
    null, residuals, survey = regression.null, regression.residuals, regression.survey
    if residuals.family.gaussian:
        return null.rss / null.dof
    weights = regression.select(np.arange(1)).pilot.root ** 2
    if weights.min() == weights.max():
        return null.rss / null.dof
    cap = float(np.quantile(weights, _CAP_QUANTILE))
    step = None if survey.pilot.has_sparse_y and residuals.scales_y else residuals.design.step
    squares, weight = total(survey, partial(_squares, residuals, cap), step)
    ratio = (squares / weight) / (null.rss / null.n)
    return (null.rss + (ratio - 1) * np.minimum(unexplained, null.rss)) / null.dof
