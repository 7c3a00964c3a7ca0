"""The means of a fit's residuals in bins of its one column, over all the rows, for its picture."""

from functools import partial

import numpy as np

from rpkrr._bases.local import BSplines
from rpkrr._ext import diagnostics
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.information import is_plain
from rpkrr._sweep.points import WeightedResiduals
from rpkrr._sweep.wants import Reading, Total
from rpkrr._terms.terms import Curve

#: A picture shows at most this many binned means, of at least so many rows each.
_BINS, _BIN_ROWS = 50, 5
_TINY = np.finfo(float).tiny


def _bin_sums(bins: BSplines, reading: Reading) -> Array:
    """For each bin: Σ w and Σ w x by the caller's weights; Σ w and Σ w r by the working ones."""
    block = reading.block
    found = reading.residuals if reading.point else WeightedResiduals(block.values["y"], None)
    places = np.empty((1, len(block)), np.int32)
    bins.write(block, 0, places, None)
    x, count = block.x[:, 0], len(bins.knots) - 1
    return diagnostics.bin_sums(places[0], count, x, block.weights, found.weights, found.values)


def _in_windows(fit: RidgeFit, curve: Curve) -> Array:
    """The sums have the means in the curve's own B-splines, so that no pass is needed.

    If it has a knot at each value, they give the mean at each.
    """
    sums, model, (column,) = fit.working.sums, fit.model, curve.columns
    splines = curve.functions.basis.parts[0]  # type: ignore[attr-defined]
    assert isinstance(splines, BSplines)
    own = model.columns(curve)
    rows = slice(own.start, own.start + splines.width)
    line = sums.whole_gram[rows, own] @ curve.functions.fixed
    residuals = sums.cross[rows] - sums.gram[rows] @ fit.coef
    totals = np.column_stack([sums.whole_gram[rows, model.design.constant], line, residuals])
    least = _BIN_ROWS * totals[:, 0].sum() / fit.survey.n
    if curve.complete:
        totals = np.linalg.pinv(splines.at(splines.knots)).T @ totals
    else:
        step = -(-len(totals) // _BINS)
        totals = np.add.reduceat(totals, np.arange(0, len(totals), step))
    means = totals[totals[:, 0] >= least, 1:] / totals[totals[:, 0] >= least, :1]
    means[:, 0] = np.clip(
        column.bounds.mean() + np.ptp(column.bounds) * means[:, 0], *column.bounds
    )
    return means


async def binned_means(fit: RidgeFit) -> Array:
    """A row for each bin: its mean x, and then each response's mean residual."""
    survey, first = fit.survey, fit.terms[0]
    if survey.pilot.x.shape[1] > 1 or survey.level_counts["x"]:
        return np.empty((0, 1 + len(fit.responses)))
    if isinstance(first, Curve) and not survey.in_pilot:
        return _in_windows(fit, first)
    x = survey.pilot.x[survey.pilot_order, 0]
    count = min(_BINS, max(len(x) // _BIN_ROWS, 1))
    starts = np.unique(x[np.arange(count) * len(x) // count])
    beyond = x[-1] + (x[-1] - x[0] or abs(x[-1]) + 1)
    bins = BSplines("x", 0, np.append(starts, beyond))
    # With one plain term, the means of y less the curve at the bins' centres spare the sweep X.
    is_bare = len(fit.working.model.with_columns) == 1 and not fit.working.sums.levels
    is_bare = is_bare and not survey.in_pilot and is_plain(survey, fit.residuals)
    sums = await sums_of(
        survey, Total(None if is_bare else fit.residuals, partial(_bin_sums, bins))
    )
    centres, means = sums[:, 1] / sums[:, 0], sums[:, 3:] / np.maximum(sums[:, 2:3], _TINY)
    if is_bare:
        curves = fit.rest.pilot.times(fit.whole_coef)[survey.pilot_order]
        means -= np.column_stack([np.interp(centres, x, curve) for curve in curves.T])
    return np.column_stack([centres, means])
