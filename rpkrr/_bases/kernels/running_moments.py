"""A Sobolev kernel times a dense sketch, exactly, in O(nsm) after a sort.

With b of degree 2m, the kernel is ±b(u - v + 1) for u <= v, and past v it gains one truncated
power. The sorted points are cut into chunks. Other chunks act on a target through one Taylor
polynomial, and its own through running moments. Every power is of a distance within a chunk.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rpkrr._bases.kernels import bernoulli
from rpkrr._bases.kernels.kernel_functions import SobolevKernel
from rpkrr._bases.kernels.sketch_matrices import SketchMatrix
from rpkrr._ext import loops
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Points in a chunk, whose rows of the sketch then stay in the cache. The fewest chunks keep the
#: powers of distances small, and the most keep the work between pairs of chunks small.
_CHUNK, _FEWEST_CHUNKS, _MOST_CHUNKS = 8192, 16, 256
#: Numbers in a page of memory.
_PAGE = 512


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
    spares a second drawing of the sketch, or another pass over the table. `far` has their
    coefficients by chunk, power and column, and `polynomial` those of the kernel's polynomial part.
    """

    near: Array
    chunk: Array
    offset: Array
    far: Array
    polynomial: Array

    def __getitem__(self, rows: slice | Array) -> Array:
        out = loops.evaluate(self.chunk[rows], self.offset[rows], self.far)
        out += self.near[rows]
        return out

    def times(self, whitener: Array) -> Callable[[slice | Array], Array]:
        """Rows of [polynomial part, product] @ whitener. The polynomials are multiplied once."""
        width, of_near = whitener.shape[1], whitener[self.polynomial.shape[2] :]
        padded = np.pad(whitener, ((0, 0), (0, loops.padded(width) - width)))
        coef = np.concatenate([self.polynomial, self.far], axis=2) @ padded

        def at(rows: slice | Array) -> Array:
            from_polynomials = loops.evaluate(self.chunk[rows], self.offset[rows], coef)
            return loops.times(self.near[rows], of_near, from_polynomials)

        return at


class Product(NamedTuple):
    """B = block(targets, points) @ Sᵀ, S B, and polynomial(points)ᵀ Sᵀ.

    S B is zero unless the targets are the points themselves.
    """

    table: Array | SweptRows
    inner: Array
    loadings: Array


def _polynomial_part(kernel: SobolevKernel, centres: Array, terms: int) -> Array:
    """Its Taylor coefficients about each chunk's centre, by bₖ′ = bₖ₋₁."""
    at_centres = kernel.polynomial(centres[:, None])
    count = at_centres.shape[1]
    coef = np.zeros((len(centres), terms, count))
    for q, factorial in enumerate(bernoulli.factorials(count)):
        coef[:, q, q:] = at_centres[:, : count - q] / factorial
    return coef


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
    near = np.empty((len(v if targets is None else targets), size))
    # The system takes as long to supply the table's pages as the sort takes, so they run together.
    jobs: list[Callable[[], Any]] = [v.argsort, lambda: near.ravel()[::_PAGE].fill(0.0)]
    ascending, _ = workers.map(operator.call, jobs)
    chunks = np.array_split(ascending, count)
    centres = np.array([v[chunk[len(chunk) // 2]] for chunk in chunks])
    u, served = v, chunks
    if targets is not None:
        u = targets[:, 0]
        order = np.argsort(u)
        served = np.split(order, np.searchsorted(u[order], [v[chunk[0]] for chunk in chunks[1:]]))

    jump = -kernel.sign / math.factorial(degree - 1)
    chunk_of = np.empty(len(u), np.int32)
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
    polynomial = _polynomial_part(kernel, centres, degree + 1)
    # A moment holds (−t)ᵖ / p!, and a polynomial's coefficients multiply tᵖ.
    factors = (-1.0) ** np.arange(degree + 1) * bernoulli.factorials(degree + 1)
    power_sums = (moments * factors[:, None]).reshape(-1, size)
    if targets is None:
        inner += power_sums.T @ far.reshape(-1, size)
        # Only the lower triangle has the chunks' own parts.
        inner = np.tril(inner) + np.tril(inner, -1).T
    table = SweptRows(near, chunk_of, u - centres[chunk_of], far, polynomial)
    return Product(table, inner, polynomial.reshape(len(power_sums), -1).T @ power_sums)
