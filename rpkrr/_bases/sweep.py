"""A Sobolev kernel times a dense sketch, exactly, in O(nsm) after a sort.

With b of degree 2m, the kernel is ±b(u - v + 1) for u <= v, and past v it gains one truncated
power. The sorted points are cut into chunks. Other chunks act on a target through one Taylor
polynomial, and its own through running moments. Every power is of a distance within a chunk.
"""

import math

import numpy as np

from rpkrr._bases import bernoulli
from rpkrr._bases.kernel_functions import SobolevKernel
from rpkrr._bases.sketch_matrices import SketchMatrix
from rpkrr._ext import loops
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers


def _far_field(kernel: SobolevKernel, centres: Array, moments: Array) -> Array:
    """Each chunk's polynomial, as if its own points all lay to the right of its targets."""
    count, terms, size = moments.shape
    rank = np.arange(count)
    derivatives = bernoulli.table(terms, centres[:, None] - centres + (rank >= rank[:, None]))
    far = np.empty_like(moments)
    for p, factorial in enumerate(bernoulli.factorials(terms)):
        remaining = terms - p
        shift = derivatives[:, :, remaining - 1 :: -1].reshape(count, -1)
        far[:, p] = shift @ moments[:, :remaining].reshape(-1, size) * (kernel.sign / factorial)
    return far


def sweep(
    kernel: SobolevKernel,
    points: Array,
    sketch_matrix: SketchMatrix,
    targets: Array | None,
    workers: Workers,
) -> tuple[Array, Array, Array]:
    """Return B = block(targets, points) @ Sᵀ, S B, and polynomial(points)ᵀ sketch_matrix.

    With `targets` None they are the points; otherwise S B is remaining zero.
    """
    degree, v = 2 * kernel.order, points[:, 0]
    chunks = np.array_split(np.argsort(v), min(max(len(v) // 4096, 16), 256))
    centres = np.array([v[chunk[len(chunk) // 2]] for chunk in chunks])
    u, served = v, chunks
    if targets is not None:
        u = targets[:, 0]
        order = np.argsort(u)
        served = np.split(order, np.searchsorted(u[order], [v[chunk[0]] for chunk in chunks[1:]]))

    offsets: dict[int, Array] = {}

    def moments(i: int) -> Array:
        offsets[i] = v[chunks[i]] - centres[i]
        return bernoulli.taylor(degree + 1, -offsets[i]) @ sketch_matrix.rows(chunks[i])

    items = range(len(chunks))
    sums = np.array(list(workers.map(moments, items, "sketching")))
    far = _far_field(kernel, centres, sums)
    at_centres = kernel.polynomial(centres[:, None])
    loadings = np.zeros((at_centres.shape[1], sketch_matrix.size))
    for q in range(len(loadings)):
        loadings[q:] += (-1) ** q * at_centres[:, : len(loadings) - q].T @ sums[:, q]
    jump = -kernel.sign / math.factorial(degree - 1)
    out, nothing = (
        np.empty((len(u), sketch_matrix.size)),
        np.zeros((sketch_matrix.size, sketch_matrix.size)),
    )

    def evaluate(i: int) -> Array:
        if not len(served[i]):
            return nothing
        values, near = sketch_matrix.rows(chunks[i]), np.empty((len(served[i]), sketch_matrix.size))
        at = offsets[i] if targets is None else u[served[i]] - centres[i]
        loops.sweep(offsets[i], values, at, jump, far[i], near)
        loops.place(near, served[i].astype(np.int64, copy=False), out)
        return values.T @ near if targets is None else nothing

    inner = sum(workers.map(evaluate, items, "kernel product"), nothing)
    return out, inner, loadings
