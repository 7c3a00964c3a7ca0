"""Averages over the rows under the caller's weights, so that a row of weight k counts as k rows."""

from functools import partial

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.scales import Scales
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.survey import PILOT_ROWS, Survey
from rpkrr._sweep.sweeper import complete
from rpkrr._sweep.wants import Reading, Total


def _weighted_sums(basis: Basis, reading: Reading) -> Array:
    block = reading.block
    weights = np.ones(len(block)) if block.weights is None else np.array(block.weights, float)
    sums = basis.group_zeros(1, 1)
    basis.add_by_group(sums, basis.locate(block), np.zeros(len(block), np.int64), weights[:, None])
    return np.append(basis.finish_groups(sums)[0, 0], weights.sum())


def weighted_sums(basis: Basis) -> Total:
    """Σ w F, and then Σ w."""
    return Total(None, partial(_weighted_sums, basis), basis.group_step)


def basis_means(survey: Survey, basis: Basis) -> Array:
    """Σ w F / Σ w, over all the rows.

    A centre decides which hypothesis the other terms' rows test, so no sample can stand for it.
    """
    sums = complete(sums_of(survey, weighted_sums(basis)))
    return np.asarray(sums[:-1] / sums[-1])


def as_if_repeated(survey: Survey, sample: Array) -> Array:
    """Values that are spread as the pilot's would be if each row were repeated by its weight.

    Each column holds its own quantiles, so a row of the result is no row of the data.
    """
    if (weights := survey.unequal_weights) is None:
        return sample
    if sample.ndim > 1:
        return np.column_stack([as_if_repeated(survey, column) for column in sample.T])
    order = np.argsort(sample)
    shares = np.cumsum(weights[order]) / weights.sum()
    return sample[order[shares[:-1].searchsorted((np.arange(PILOT_ROWS) + 0.5) / PILOT_ROWS)]]


def reweighted(scales: Scales, sample: Array, weights: Array) -> Scales:
    """The scales of a sample, with weights in place of counts.

    Between neighbouring values, the ranks step by the weight of the two, and the scale of the root
    of the density by √(that weight × their gap). Each end also counts as one of the lightest rows.
    """
    values, places = np.unique(np.append(sample, scales.points[[0, -1]]), return_inverse=True)
    totals = np.bincount(places, np.append(weights, [weights.min()] * 2))
    between = totals[:-1] + totals[1:]

    def laid(steps: Array) -> Array:
        ends = np.append(0.0, np.cumsum(steps))
        return np.interp(scales.points, values, ends / ends[-1])

    rank = laid(between)
    root = laid(np.sqrt(between * np.diff(values)))
    return Scales(scales.points, scales.own, rank, (scales.own + rank + root) / 3)
