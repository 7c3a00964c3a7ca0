"""A sparse sketch of a Sobolev kernel, as splines summarised by local power moments.

Each interval between knots is two cells, with powers taken about the nearer knot, so rows
that crowd a knot of a long interval keep their digits. Two outer cells extrapolate.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.kernels import bernoulli
from rpkrr._bases.kernels.kernel_functions import SobolevKernel
from rpkrr._bases.kernels.sketch_matrices import SparseMatrix
from rpkrr._ext import linalg, loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array

#: A row's cell is looked up by its bucket. With so many to a cell, few buckets hold an edge.
_BUCKETS_PER_CELL = 32
#: With no smaller pivot, a Gram matrix's factor keeps about eleven digits.
_MILD_PIVOT = 1e-4

Located = tuple[Array, Array]


def halves(knots: Array) -> tuple[Array, Array, Array]:
    """Each inner cell's anchor, width, and the sign of t within it."""
    width = np.maximum((knots[1:] - knots[:-1]) / 2, 1e-100).repeat(2)
    return knots.repeat(2)[1:-1], width, 1.0 - 2.0 * (np.arange(len(width)) % 2)


def _powers_of(sign: Array, powers: Array) -> Array:
    """signᵖ, in a row for each sign."""
    return np.where(powers % 2, sign[:, None], 1.0)


@dataclass(frozen=True, eq=False)
class Spline(Basis):
    """Piecewise polynomials; `coef` is indexed by cell, power and function."""

    kernel: SobolevKernel
    knots: Array
    coef: Array

    __getstate__ = without_caches

    @property
    def width(self) -> int:
        return self.coef.shape[2]

    @property
    def step(self) -> int:
        return 2**17

    @property
    def _degree(self) -> int:
        return self.coef.shape[1] - 1

    @cached_property
    def cells(self) -> loops.Cells:
        anchor, width, sign = halves(self.knots)
        starts = np.maximum.accumulate(np.where(sign > 0, anchor, anchor - width))
        edges = np.concatenate([[-np.inf], starts, [np.nextafter(1.0, 2.0), np.inf]])
        frames = np.vstack([[0.0, 1.0], np.column_stack([anchor, 1 / width]), [1.0, 1.0]])
        # A power of two, so that a row's bucket is found without rounding.
        buckets = 1 << (_BUCKETS_PER_CELL * len(frames)).bit_length()
        lookup = np.searchsorted(edges, np.arange(buckets + 2) / buckets, "right") - 1
        lookup[0] = 0
        shift, scale, periodic = self.kernel.shift, self.kernel.scale, self.kernel.periodic
        return loops.Cells(shift, scale, periodic, edges, frames, lookup.astype(np.int32))

    def require_inside(self, block: Block) -> None:
        self.kernel.require_inside(block.x)

    def locate(self, block: Block) -> Located:
        return loops.locate(block.x[:, 0], self.cells)

    def matrix(self, located: Located) -> Array:
        return loops.evaluate(*located, self.coef)

    def prepare(self, coef: Array) -> Array:
        return (self.coef.reshape(-1, self.width) @ coef).reshape(*self.coef.shape[:2], -1)

    def apply(self, located: Located, prepared: Array) -> Array:
        return loops.evaluate(*located, prepared)

    def zeros(self, columns: int) -> Array:
        degree = self._degree
        return loops.aligned(len(self.coef), 4 * (degree // 2 + 1 + columns * (degree // 4 + 1)))

    def add(self, sums: Array, located: Located, weight: Array | None, others: Array) -> None:
        loops.add_moments(*located, weight, np.ascontiguousarray(others), self._degree, sums)

    def moments(self, sums: Array) -> tuple[Array, Array]:
        """By cell and power p: the sums of w tᵖ⁺ᵠ for each power q, and of w tᵖ [1, others]."""
        degree, cells = self._degree, len(sums)
        own, powers = 4 * (degree // 2 + 1), np.arange(degree + 1)
        others = sums[:, own:].reshape(cells, -1, 4 * (degree // 4 + 1))[:, :, : degree + 1]
        hankel = sums[:, powers[:, None] + powers]
        return hankel, np.concatenate([hankel[:, :, :1], others.swapaxes(1, 2)], axis=2)

    def against(self, moments: Array) -> Array:
        """Fᵀ W G, from the sums of w tᵖ G by cell and power."""
        own = moments[:, : self._degree + 1]
        return self.coef.reshape(-1, self.width).T @ own.reshape(-1, own.shape[2])

    def between(self, other: "Spline", hankel: Array) -> Array:
        """Fᵀ W G, for splines G with the same knots."""
        return self.against(hankel[:, : self._degree + 1, : other._degree + 1] @ other.coef)

    def finish(self, sums: Array) -> Array:
        hankel, others = self.moments(sums)
        return np.concatenate([self.between(self, hankel), self.against(others)], axis=1)


def _integrate(coef: Array, width: Array, sign: Array, mean: Array) -> Array:
    """The continuous antiderivative that has the given mean over [0, 1]."""
    powers = np.arange(1, coef.shape[1] + 1)
    rest = coef * (width[:, None] / powers)[:, :, None]
    far_end = _powers_of(sign, powers)
    rise = np.einsum("cp,cpr->cr", far_end * sign[:, None], rest)
    constant = np.cumsum(rise, axis=0) - rise * (sign > 0)[:, None]
    averages = constant + np.einsum("cp,cpr->cr", far_end / (powers + 1), rest)
    constant += mean - width @ averages
    return np.concatenate([constant[:, None], rest], axis=1)


def _orthonormal_columns(matrix: Array) -> Array:
    """A basis of its range: by Cholesky if that is accurate, since the SVD is five times slower."""
    sizes = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(sizes > 0, sizes, 1.0)
    lower, order = linalg.pivoted_cholesky(scaled.T @ scaled, _MILD_PIVOT)
    if lower.shape[1] == len(order):
        return scaled[:, order] @ linalg.invert_lower(lower).T
    vectors, singular, _ = linalg.svd(scaled)
    return vectors[:, singular > 1e-13 * singular[0]]


def orthonormal(
    kernel: SobolevKernel, points: Array, sketch_matrix: SparseMatrix, knots: Array
) -> Spline:
    """The sketched space, orthonormal in the kernel's norm. `knots` include the points.

    That norm is the sum of the squared means of the derivatives below m, plus the integral of
    the m-th squared. Quadrature makes it a plain sum of squares, which can be orthonormalised
    without SKSᵀ, whose condition number is the square. Then integrate m times.
    """
    m, v = kernel.order, points[:, 0]
    anchor, width, sign = halves(knots)
    nodes, weights = np.polynomial.legendre.leggauss(m + 1)
    t = sign[:, None] * (nodes + 1) / 2
    root = np.sqrt(width[:, None] * weights / 2)[:, :, None]
    gap = anchor[:, None] - v + (np.repeat(knots[:-1], 2)[:, None] < v)
    top = kernel.sign * bernoulli.value(m, gap[:, None] + (width[:, None] * t)[:, :, None])
    means = bernoulli.table(m, v).T
    if kernel.periodic:
        means[1:] = 0.0
    else:
        top += bernoulli.value(m, v)
    stacked = np.vstack([means, (top * root).reshape(-1, len(v))])
    stacked = np.einsum(
        "ilj,lj->ij", stacked.reshape(len(stacked), -1, sketch_matrix.size), sketch_matrix.scale
    )
    vectors = _orthonormal_columns(stacked)
    if not vectors.shape[1]:
        raise ValueError("kernel and sketch leave nothing to fit: SKSᵀ is zero")
    means, top = vectors[:m], vectors[m:].reshape(len(width), m + 1, -1) / root
    if kernel.periodic:
        means[1:] = 0.0
        top -= (root**2 * top).sum(axis=(0, 1))
    coef = np.linalg.inv(np.vander((nodes + 1) / 2, increasing=True)) @ top
    coef *= _powers_of(sign, np.arange(m + 1))[:, :, None]
    ends = np.zeros((2, 2 * m + 1, coef.shape[2]))
    for k in reversed(range(m)):
        coef = _integrate(coef, width, sign, means[k])
        ends[:, k] = coef[[0, -1], 0] / bernoulli.factorials(m)[k]
    return Spline(kernel, knots, np.concatenate([ends[:1], coef, ends[1:]]))
