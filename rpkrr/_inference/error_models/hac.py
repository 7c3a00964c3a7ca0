"""errors="hac": serial correlation, by Newey and West's estimate from sums over runs of rows."""

import math
from functools import partial

import numpy as np

from rpkrr._inference.error_models.sandwich import FEW_CLUSTERS, Batch, Estimate, ScoreCovariance
from rpkrr._input.table import Block
from rpkrr._passes.scores import group_sums
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: Serial correlation is estimated from the sums over at most this many runs of rows.
RUNS = 4096
#: When the bandwidth is chosen from the data, fewer serve as well.
AUTOMATIC_RUNS = 512


def _run_of(length: int, block: Block) -> Array:
    return (block.position + np.arange(len(block), dtype=np.int64)) // length


def _windows(sums: Array, width: int) -> tuple[Array, int]:
    """Moving sums whose Gram matrix is Bartlett's estimate, thinned if that loses little."""
    running = np.vstack([np.zeros((1, sums.shape[1])), np.cumsum(sums, axis=0)])
    stride = max(k for k in range(1, max(width // 16, 1) + 1) if width % k == 0)
    ends = np.arange(stride, len(sums) + width, stride)
    moving = running[np.minimum(ends, len(sums))] - running[np.maximum(ends - width, 0)]
    return moving * math.sqrt(stride / width), width // stride


def _bandwidth(series: Array) -> int:
    """Andrews's (1991) AR(1) rule for Bartlett weights, widened: a test minds bias most."""
    series = series / max(np.abs(series).max(), np.finfo(float).tiny)
    variance = np.sum(series**2, axis=0) + np.finfo(float).tiny
    rho = np.clip(np.sum(series[1:] * series[:-1], axis=0) / variance, -0.9, 0.995)
    importance = ((1 + rho) / (1 - rho)) ** 2
    alpha = np.average(4 * rho**2 / (1 - rho**2) ** 2, weights=importance)
    width = int(min(2 * 1.1447 * (alpha * len(series)) ** (1 / 3), len(series) / 8)) + 1
    return width - width % max(width // 16, 1)


def _score_covariance(sums: Array, width: int) -> ScoreCovariance:
    terms, overlap = _windows(sums, width)
    # Each pair of rows shares windows, so overlapping windows count as one cluster.
    squares = terms**2 * math.sqrt((2 * overlap**2 + 1) / (3 * overlap))
    return ScoreCovariance(terms.T @ terms, squares)


def estimates(batch: Batch) -> list[Estimate]:
    regression, n, max_lag = batch.regression, batch.regression.null.n, batch.noise.max_lag
    if max_lag is not None and max_lag >= n:
        raise ValueError(f"max_lag must be below the number of rows, {n:,}; got {max_lag:,}")
    length = -(-n // (AUTOMATIC_RUNS if max_lag is None else RUNS))
    count = -(-n // length)
    run_of = partial(_run_of, length)
    sums = group_sums(
        regression.rows, regression.design, batch.residuals, count, run_of, ordered=True
    )
    spectrum = batch.ridge.spectrum
    leading = spectrum.to_scores[:, np.argsort(spectrum.variances < 0.01, kind="stable")[:6]]
    found = []
    for j in range(len(batch.responses)):
        fit, scores = sums.scores["fit"][:, j], None
        width = _bandwidth(fit @ leading) if max_lag is None else -(-(max_lag + 1) // length)
        if count / width < FEW_CLUSTERS / 3:
            warn(
                "the rows span too few stretches as long as the serial correlation (max_lag) "
                "for reliable p-values and intervals"
            )
        if batch.tested:
            scores = _score_covariance(sums.scores["null"][:, j] @ regression.scores.to_z, width)
        moving, _ = _windows(fit, width)
        meat = moving.T @ moving * (batch.inflation(j) / max(1 - width / count, 0.5))
        found.append(Estimate(scores, meat, 1.5 * count / width, width * length - 1))
    return found
