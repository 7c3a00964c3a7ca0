"""A Sobolev kernel times a dense sketch, exactly, in O(nsm) after a sort.

With b of degree 2m, the kernel is ±b(u - v + 1) for u <= v, and past v it gains one truncated
power. The sorted points are cut into chunks. Other chunks act on a target through one Taylor
polynomial, and its own through running moments. Every power is of a distance within a chunk.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpkrr._bases import bernoulli
from rpkrr._bases.kernel_functions import SobolevKernel
from rpkrr._bases.sketch_matrices import SketchMatrix
from rpkrr._ext import loops
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Points in a chunk, whose rows of the sketch then stay in the cache. The fewest chunks keep the
#: powers of distances small, and the most keep the work between pairs of chunks small.
_CHUNK, _FEWEST_CHUNKS, _MOST_CHUNKS = 4096, 16, 256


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


@dataclass(frozen=True)
class SweptRows:
    """The rows of a product, each the sum of its own chunk's part and a polynomial.

    The polynomials are known only when every chunk has been drawn. Adding them as rows are read
    spares a second drawing of the sketch, or another pass over the table.
    """

    near: Array
    chunk: Array
    offset: Array
    far: Array

    def __getitem__(self, rows: slice | Array) -> Array:
        out = loops.evaluate(self.chunk[rows], self.offset[rows], self.far)
        out += self.near[rows]
        return out


class Product(NamedTuple):
    """B = block(targets, points) @ Sᵀ, S B, and polynomial(points)ᵀ Sᵀ.

    S B is zero unless the targets are the points themselves.
    """

    table: Array | SweptRows
    inner: Array
    loadings: Array


def _loadings(kernel: SobolevKernel, centres: Array, moments: Array) -> Array:
    """polynomial(points)ᵀ Sᵀ, by Taylor's expansion about each chunk's centre: bₖ′ = bₖ₋₁."""
    at_centres = kernel.polynomial(centres[:, None])
    count = at_centres.shape[1]
    loadings = np.zeros((count, moments.shape[2]))
    for q in range(count):
        loadings[q:] += (-1) ** q * at_centres[:, : count - q].T @ moments[:, q]
    return loadings


def sweep(
    kernel: SobolevKernel,
    points: Array,
    sketch_matrix: SketchMatrix,
    targets: Array | None,
    workers: Workers,
) -> Product:
    """The product at the `targets`, or if they are None, at the points."""
    degree, size, v = 2 * kernel.order, sketch_matrix.size, points[:, 0]
    count = min(max(len(v) // _CHUNK, _FEWEST_CHUNKS), _MOST_CHUNKS)
    chunks = np.array_split(np.argsort(v), count)
    centres = np.array([v[chunk[len(chunk) // 2]] for chunk in chunks])
    u, served = v, chunks
    if targets is not None:
        u = targets[:, 0]
        order = np.argsort(u)
        served = np.split(order, np.searchsorted(u[order], [v[chunk[0]] for chunk in chunks[1:]]))

    jump = -kernel.sign / math.factorial(degree - 1)
    near, chunk_of = np.empty((len(u), size)), np.empty(len(u), np.int32)
    moments = np.empty((count, degree + 1, size))

    def visit(i: int) -> Array:
        """Fill in the chunk's moments and its targets' rows, and return its own part of S B."""
        values, offsets = sketch_matrix.rows(chunks[i]), v[chunks[i]] - centres[i]
        moments[i] = bernoulli.taylor(degree + 1, -offsets) @ values
        chunk_of[served[i]] = i
        at = None if targets is None else u[served[i]] - centres[i]
        return loops.sweep(offsets, values, at, jump, degree, served[i].astype(np.int64), near)

    inner = sum(workers.map(visit, range(count), "kernel product"), np.zeros((size, size)))
    far = _far_field(kernel, centres, moments)
    if targets is None:
        # A moment holds (−t)ᵖ / p!, and a polynomial's coefficients multiply tᵖ.
        factors = (-1.0) ** np.arange(degree + 1) * bernoulli.factorials(degree + 1)
        inner += (moments * factors[:, None]).reshape(-1, size).T @ far.reshape(-1, size)
        # Only the lower triangle has the chunks' own parts.
        inner = np.tril(inner) + np.tril(inner, -1).T
    table = SweptRows(near, chunk_of, u - centres[chunk_of], far)
    return Product(table, inner, _loadings(kernel, centres, moments))
