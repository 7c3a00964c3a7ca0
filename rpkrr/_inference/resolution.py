"""Whether the sketch, and not the noise, is what limits a fit.

These constants decide when a call refines its sketch and when it warns. A refinement is paid for
in the p-value whatever prompts it. tests/api/test_refinement.py checks them.
"""

from dataclasses import dataclass

import numpy as np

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
#: Residuals are capped at this many standard deviations, so that a few rows do not decide.
CAP = 3.0
#: In several columns, nearest neighbours are sought among this many rows.
_NEIGHBOUR_ROWS = 2048


@dataclass(frozen=True)
class Resolution:
    """For each response: whether a larger sketch would help, and whether much is being missed."""

    wanting: Array
    limited: Array


def capped(residuals: Array) -> Array:
    """Residuals in standard deviations, capped and centred."""
    scale = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(residuals))
    clipped = np.clip(residuals / np.maximum(scale, np.finfo(float).tiny), -CAP, CAP)
    return clipped - clipped.mean(axis=0)


def within_bins(bins: Array) -> tuple[Array, Array]:
    """The correlation of residuals in one bin, and its z-score. The axes are bin, row, response.

    The sum of products over distinct pairs in a bin has mean zero under independence, and twice
    the sum of the products' squares estimates its variance, whatever the rows' own variances.
    """
    squares = bins * bins
    total = squares.sum(axis=1)
    products = np.sum(bins.sum(axis=1) ** 2 - total, axis=0)
    variance = 2 * (np.sum(total**2, axis=0) - np.einsum("ijk,ijk->k", squares, squares))
    tiny = np.finfo(float).tiny
    correlation = products / np.maximum((bins.shape[1] - 1) * total.sum(axis=0), tiny)
    return correlation, products / np.sqrt(np.maximum(variance, tiny))


def along_one_column(ordered: Array, size: int) -> Array:
    """The largest significant correlation within bins of x, or 0."""
    found = np.zeros(ordered.shape[1])
    for rows in {max(len(ordered) // (factor * size), 2) for factor in FINER}:
        bins = ordered[: len(ordered) // rows * rows].reshape(-1, rows, ordered.shape[1])
        correlation, zscore = within_bins(bins)
        found = np.maximum(found, correlation * (zscore > SIGNIFICANT))
    return found


def _between_neighbours(x: Array, residuals: Array) -> Array:
    """The significant correlation of nearest neighbours, or 0."""
    from scipy.spatial import KDTree

    distinct = np.unique(x, axis=0, return_index=True)[1]
    rows = distinct[:: -(-len(distinct) // _NEIGHBOUR_ROWS)]
    points = x[rows] / np.maximum(x.std(axis=0), np.finfo(float).tiny)
    nearest = KDTree(points).query(points, 2)[1][:, 1]
    pairs = np.unique(np.sort(np.column_stack([np.arange(len(rows)), nearest]), axis=1), axis=0)
    correlation, zscore = within_bins(residuals[rows[pairs]])
    return correlation * (zscore > SIGNIFICANT)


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
        limited = saturated & (_between_neighbours(x, capped(residuals)) > LIMITING_JOINTLY)
        return Resolution(limited, limited)

    ordered = capped(residuals[regression.problem.pilot_order])
    missed = along_one_column(ordered, term.sketch_size) * material
    if not independent:
        return Resolution(saturated, saturated & (missed > LIMITING))
    return Resolution(saturated | (missed > 0), missed > LIMITING)
