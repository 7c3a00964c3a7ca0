"""Choose the rows of x that a Nyström or sparse sketch touches. y is never seen."""

import numpy as np

from rpkrr._bases.kernels.kernel_functions import KernelFunction, SobolevKernel
from rpkrr._ext.spacing import spaced
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers


def _knots(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Space knots by the square root of the density: between even spacing and quantiles.

    Dense regions get resolution, and isolated rows still get a knot.
    """
    distinct, counts = np.unique(values, return_counts=True)
    lengths = np.sqrt(np.diff(distinct) * (counts[1:] + counts[:-1]))
    return distinct[spaced(lengths, size, rng.uniform(-0.25, 0.25))]


def _pivots(
    kernel: KernelFunction, points: Array, size: int, rng: np.random.Generator, workers: Workers
) -> Array:
    """Randomly pivoted Cholesky: draw each row by how badly the earlier ones explain it."""
    residual = kernel.diagonal(points)
    if residual.min() < 0 or not residual.any():
        raise ValueError("kernel is not positive definite on x: k(x, x) is negative or all zero")
    floor, factor = 1e-10 * residual.max(), np.empty((size, len(points)))
    column = kernel.against(points)
    chosen: list[int] = []
    for k, uniform in enumerate(rng.random(size)):
        workers.check()
        cumulative = np.cumsum(residual)
        if cumulative[-1] == 0:
            break
        pivot = int(np.searchsorted(cumulative, uniform * cumulative[-1], "right"))
        factor[k] = column(points[pivot : pivot + 1])[0] - factor[:k, pivot] @ factor[:k]
        factor[k] /= np.sqrt(residual[pivot])
        residual -= factor[k] ** 2
        if residual.min() < -1e7 * floor:
            raise ValueError("kernel is not positive semi-definite on x")
        residual[residual < floor] = 0.0
        residual[pivot] = 0.0
        chosen.append(pivot)
    return points[chosen]


def landmarks(
    kernel: KernelFunction, sample: Array, bounds: Array, size: int, rng: np.random.Generator,
    workers: Workers,
) -> Array:  # fmt: skip
    """At most `size` points; fewer if they already span the kernel's range on the sample."""
    if isinstance(kernel, SobolevKernel):
        points = kernel.points(np.vstack([sample, bounds]))
        return _knots(points[:, 0], size, rng)[:, None]
    return _pivots(kernel, kernel.points(sample), size, rng, workers)
