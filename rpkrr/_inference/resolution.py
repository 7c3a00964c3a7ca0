"""Whether the sketch, and not the noise, is what limits a fit.

These constants decide when a call refines its sketch and when it warns. A refinement is paid for
in the p-value whatever prompts it. tests/api/test_refinement.py checks them.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext.diagnostics import within_bins
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge
from rpkrr._runtime.types import Array

#: A fit that uses this share of the sketch's dimensions would use more if it had them.
SATURATED = 0.85
#: Detail is sought in bins so many times finer than the sketch.
FINER = (4, 16)
#: It is found at this many standard errors: about one chance in ten thousand, as the law is skewed.
SIGNIFICANT = 5.0
#: It limits the fit if it is this share of the residual variance. In several columns neighbours
#: are far apart, and their residuals share more by chance.
LIMITING, LIMITING_JOINTLY = 0.1, 0.2
#: A fit that leaves less than this share of the null's residuals has missed nothing that matters.
NEGLIGIBLE = 1e-4
#: In several columns, nearest neighbours are sought among this many rows.
_NEIGHBOUR_ROWS = 2048


@dataclass(frozen=True)
class Resolution:
    """For each response: whether a larger sketch would help, and whether much is being missed."""

    wanting: Array
    limited: Array


def _shared_in_bins(residuals: Array, rows: Array, size: int) -> Array:
    """The correlation within each `size` of these rows, if it is significant, or 0."""
    found = within_bins(residuals, rows.astype(np.int64, copy=False), size)
    return found.size * (found.zscore > SIGNIFICANT)


def along_one_column(residuals: Array, order: Array, knots: int) -> Array:
    """The largest significant correlation within bins of x, or 0. `order` sorts the rows by x."""
    coarse, fine = (max(len(order) // (factor * knots), 2) for factor in FINER)
    return np.maximum(*(_shared_in_bins(residuals, order, size) for size in (coarse, fine)))


def _between_neighbours(x: Array, residuals: Array) -> Array:
    """The significant correlation of nearest neighbours, or 0."""
    from scipy.spatial import KDTree

    distinct = np.unique(x, axis=0, return_index=True)[1]
    rows = distinct[:: -(-len(distinct) // _NEIGHBOUR_ROWS)]
    points = x[rows] / np.maximum(x.std(axis=0), np.finfo(float).tiny)
    nearest = KDTree(points).query(points, 2)[1][:, 1]
    pairs = np.unique(np.sort(np.column_stack([np.arange(len(rows)), nearest]), axis=1), axis=0)
    return _shared_in_bins(residuals, rows[pairs].ravel(), 2)


def resolution(
    regression: Regression, shown: int, ridge: Ridge, residuals: Array, independent: bool
) -> Resolution:
    """`residuals` are the fit's, weighted, at the pilot rows.

    Unless the noise is `independent`, neighbours may share it, and only saturation tells.
    """
    term, null, x = regression.tested[shown], regression.null, regression.pilot.x
    none = np.zeros(residuals.shape[1], bool)
    material = ridge.rss > NEGLIGIBLE * null.rss
    saturated = (null.dof - ridge.dof > SATURATED * ridge.spectrum.rank) & material
    if term.complete or len(x) <= term.sketch_size:
        return Resolution(none, none)

    if x.shape[1] > 1:
        if not saturated.any():
            return Resolution(none, none)
        limited = saturated & (_between_neighbours(x, residuals) > LIMITING_JOINTLY)
        return Resolution(limited, limited)

    missed = along_one_column(residuals, regression.survey.pilot_order, term.sketch_size)
    missed *= material
    if not independent:
        return Resolution(saturated, saturated & (missed > LIMITING))
    return Resolution(saturated | (missed > 0), missed > LIMITING)
