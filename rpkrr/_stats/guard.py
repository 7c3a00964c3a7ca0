"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The exact law takes a residual of 5σ for a one-in-a-million event, though skewed or heavy-tailed
noise may give one in a hundred rows. That is harmless where many rows are averaged, and a
false alarm at an isolated x. The guard gives each row the variance under which its residual is
just as surprising as its rank, and the test keeps the larger of the two p-values.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array
from rpkrr._stats import scores
from rpkrr._stats.model import Model


def needed(model: Model, residuals: Array) -> Array:
    """Mark the responses whose fit residuals, on the pilot, are far enough from normal."""
    count = len(residuals)
    centred = residuals - residuals.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    squares = centred * centred
    variance = np.maximum(squares.mean(axis=0), 1e-100)
    skew = np.abs(np.einsum("ij,ij->j", squares, centred)) / count / variance**1.5
    kurtosis = np.einsum("ij,ij->j", squares, squares) / count / variance**2 - 3
    doubtful = (skew > 3 * np.sqrt(6 / count)) | (kurtosis > 3 * np.sqrt(24 / count))
    if not doubtful.any():
        return doubtful
    leverage = _largest_leverage(model)
    return doubtful & (skew * np.sqrt(leverage) + np.maximum(kurtosis, 0) * leverage > 0.15)


def _largest_leverage(model: Model) -> float:
    seen = model.sample.seen
    if seen.pilot.x.shape[1] == 1 and len(seen.pilot) < seen.n:
        # The ends of x's range are knots, and may be rows that the pilot lacks.
        low, high = np.quantile(seen.pilot.x, [0.001, 0.999])
        if np.ptp(seen.ranges["x"]) > 1.1 * (high - low):
            return 1.0
    rows = model.pilot_design @ model.to_z
    weights = 1.0 if seen.pilot.weights is None else seen.pilot.weights
    return max(float(np.max(np.sum(rows[:, b] ** 2, axis=1) * weights)) for b in model.blocks)


def _table(residuals: Array) -> tuple[Array, Array, Array]:
    """Ascending residuals, their normal scores, and their scale with the variances' mean."""
    ordered = np.sort(residuals)
    gaps = np.diff(ordered) > 1e-9 * (ordered[-1] - ordered[0])
    starts = np.flatnonzero(np.append(True, gaps))
    ranks = (starts + np.append(starts[1:], len(ordered))) / 2
    values, normal = ordered[starts], scipy.special.ndtri(ranks / len(ordered))
    table = values, normal, np.array([np.sqrt(np.mean(ordered**2)), 1.0])
    table[2][1] = _variances([table], 0, ordered, ordered).mean()
    return table


def _variances(
    tables: list[tuple[Array, Array, Array]], c: int, residual: Array, _: Array
) -> Array:
    values, normal, (scale, mean) = tables[c]
    score = np.maximum(np.abs(np.interp(residual, values, normal)), 1.0)
    return np.maximum((residual / (scale * score)) ** 2, 1.0) / mean


def covariances(model: Model, wanted: Array) -> Iterator[Array | None]:
    """For each response, z's covariance under the guard's variances, or None if not wanted."""
    weights = model.sample.seen.pilot.weights
    root = 1.0 if weights is None else np.sqrt(weights)

    def found() -> Iterator[Array]:
        for which in scores.chunks(model, np.flatnonzero(wanted)):
            tables = [_table(column * root) for column in model.pilot_residuals[:, which].T]
            source = scores.residuals(model, which, True, None)
            for gram in scores.weighted_grams(model, source, partial(_variances, tables)):
                yield model.to_z.T @ gram @ model.to_z

    results = found()
    return (next(results) if want else None for want in wanted)
