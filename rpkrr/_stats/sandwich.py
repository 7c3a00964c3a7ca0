"""Covariances of the scores when the noise is not i.i.d. An error model is one function here.

Tests use null residuals, as score tests do, which keeps their size. Intervals use the fit's.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._input.table import Block
from rpkrr._passes.survey import MAX_GROUPS
from rpkrr._runtime.types import Array
from rpkrr._stats import scores
from rpkrr._stats.law import Form
from rpkrr._stats.model import Model
from rpkrr._stats.noise import Noise
from rpkrr._stats.ridge import Ridge

FEW_CLUSTERS = 30
#: Serial correlation is estimated from the sums over at most this many runs of rows.
BATCHES = 4096
#: When the bandwidth is chosen from the data, fewer serve as well.
AUTOMATIC_BATCHES = 512


@dataclass(frozen=True)
class Estimate:
    """One response's covariances: of z, and of the fit's scores on [F, 1, Z].

    `squares` holds the squared terms that the first was summed from, a row each, if they are
    few enough to matter. `dof` is that of the intervals' t law.
    """

    null: Array
    squares: Array | None
    fit: Array
    dof: float
    max_lag: int | None = None

    def self_terms(self, form: Form, variance: float) -> float:
        """See `Law`, for z in units of this noise variance."""
        if self.squares is None:
            return 0.0
        return float(np.sum((self.squares[:, form.block] @ (form.d**2 / variance)) ** 2))


@dataclass(frozen=True)
class _Job:
    """Some of the responses. The source's last residuals are the fit's."""

    model: Model
    noise: Noise
    ridge: Ridge
    which: Array
    source: scores.Residuals

    def pairs(self, results: Sequence[Array]) -> Iterator[tuple[int, Array, Array]]:
        """Each response's index, null result and fit result; with no test, the fit's twice."""
        for i, response in enumerate(self.which):
            yield response, results[i], results[i - len(self.which)]

    def inflation(self, response: int) -> float:
        return self.model.summary.n / max(self.ridge.dof[response], 1.0)


def _hc2(nulls: int, column: int, residual: Array, leverage: Array) -> Array:
    squares = residual * residual
    if column < nulls:
        squares *= 1 / np.maximum(1 - leverage, 1e-3)
    return squares


def _robust(job: _Job) -> Iterator[Estimate]:
    model, source = job.model, job.source
    variances = partial(_hc2, len(source.tested))
    pilot, rows = model.sample.seen.pilot, None
    if len(source.tested) and len(pilot) == model.summary.n:
        weights = 1.0 if pilot.weights is None else pilot.weights[:, None]
        rows = (model.pilot_design @ model.to_z * weights) ** 2
    for i, null, fit in job.pairs(scores.weighted_grams(model, source, variances)):
        squares = None if rows is None else rows * model.pilot_residuals[:, i, None] ** 2
        covariance = model.to_z.T @ null @ model.to_z
        yield Estimate(covariance, squares, fit * job.inflation(i), job.ridge.dof[i])


def _cluster_of(groups: Array | None, block: Block) -> Array:
    labels = block.values["groups"][:, 0] + 0.0
    if groups is not None:
        return np.searchsorted(groups, labels).astype(np.int64)
    mixed = labels.view(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed >> np.uint64(40)) % np.uint64(MAX_GROUPS)).astype(np.int64)


def _cluster(job: _Job) -> Iterator[Estimate]:
    model, groups = job.model, job.model.sample.seen.groups
    count = MAX_GROUPS if groups is None else len(groups)
    if count < 2:
        raise ValueError("groups has one distinct value; clustering needs many")
    sums, weights = scores.group_sums(model, job.source, count, partial(_cluster_of, groups))
    shares = weights / weights.sum()
    effective = 1 / np.sum(shares**2)
    if count < FEW_CLUSTERS or effective < FEW_CLUSTERS / 3:
        model.sample.doubts.append(
            f"groups has too few clusters ({count}, worth {effective:.0f} of equal size) for "
            f"reliable p-values and intervals; about {FEW_CLUSTERS} are needed"
        )
    for i, null, fit in job.pairs(sums):
        terms = null @ model.to_z / np.sqrt(np.maximum(1 - shares, 1e-3))[:, None]
        spread = fit.T @ fit * (job.inflation(i) * count / (count - 1))
        yield Estimate(terms.T @ terms, terms**2, spread, max(effective - 1, 1.0))


def _batches(noise: Noise) -> int:
    return AUTOMATIC_BATCHES if noise.max_lag is None else BATCHES


def _batch_of(length: int, block: Block) -> Array:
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


def _hac(job: _Job) -> Iterator[Estimate]:
    model, n, max_lag = job.model, job.model.summary.n, job.noise.max_lag
    if max_lag is not None and max_lag >= n:
        raise ValueError(f"max_lag must be below the number of rows, {n:,}; got {max_lag:,}")
    length = -(-n // _batches(job.noise))
    count = -(-n // length)
    sums, _ = scores.group_sums(model, job.source, count, partial(_batch_of, length), ordered=True)
    spectrum = model.spectra[job.ridge.piece]
    leading = model.scores(spectrum)[:, np.argsort(spectrum.share < 0.01, kind="stable")[:6]]
    for i, null, fit in job.pairs(sums):
        width = _bandwidth(fit @ leading) if max_lag is None else -(-(max_lag + 1) // length)
        if count / width < FEW_CLUSTERS / 3:
            model.sample.doubts.append(
                "the rows span too few stretches as long as the serial correlation (max_lag) "
                "for reliable p-values and intervals"
            )
        (terms, overlap), moving = _windows(null @ model.to_z, width), _windows(fit, width)[0]
        # Each pair of rows shares windows, so overlapping windows count as one cluster.
        squares = terms**2 * math.sqrt((2 * overlap**2 + 1) / (3 * overlap))
        spread = moving.T @ moving * (job.inflation(i) / max(1 - width / count, 0.5))
        covariance, lag = terms.T @ terms, width * length - 1
        yield Estimate(covariance, squares, spread, 1.5 * count / width, lag)


_MODELS: dict[str, Callable[[_Job], Iterator[Estimate]]] = {
    "robust": _robust,
    "cluster": _cluster,
    "hac": _hac,
}


def estimates(model: Model, noise: Noise, ridge: Ridge, tested: bool) -> Iterator[Estimate]:
    """One estimate for each response, in order."""
    groups, curve = model.sample.seen.groups, ridge.on_design(model)
    clusters = MAX_GROUPS if groups is None else len(groups)
    rows = _batches(noise) if noise.errors == "hac" else clusters
    for which in scores.chunks(model, np.arange(model.sample.k), rows):
        source = scores.residuals(model, which, tested, curve)
        yield from _MODELS[noise.errors](_Job(model, noise, ridge, which, source))
