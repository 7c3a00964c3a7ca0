"""The general basis: kernel values at the sketch's points, sketched and whitened."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.kernels import bernoulli
from rpkrr._bases.kernels.kernel_functions import CompiledKernel, KernelFunction, SobolevKernel
from rpkrr._bases.kernels.running_moments import SweptRows
from rpkrr._bases.kernels.sketch_matrices import SketchMatrix, SparseMatrix
from rpkrr._bases.kernels.tiles import against, product, sweeps
from rpkrr._ext import linalg, loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers


@dataclass(frozen=True, eq=False)
class Expansion(Basis):
    """The columns [polynomial(x), block(x, points) @ Sᵀ], times `whitener` unless it is None."""

    kernel: KernelFunction
    points: Array
    sketch_matrix: SketchMatrix
    whitener: Array | None = None

    __getstate__ = without_caches

    @cached_property
    def width(self) -> int:
        if self.whitener is not None:
            return self.whitener.shape[1]
        return self.kernel.polynomial(self.points[:1]).shape[1] + self.sketch_matrix.size

    @property
    def step(self) -> int:
        if isinstance(self.sketch_matrix, SparseMatrix):
            budget = 2**25 if isinstance(self.kernel, CompiledKernel) else 2**20
            return max(min(self.matrix_step, budget // len(self.points)), 1)
        if sweeps(self.kernel, len(self.points)):
            return max(2**22 // self.sketch_matrix.size, 256)
        return max(
            min(self.matrix_step, 2**32 // (len(self.points) * (self.sketch_matrix.size + 16))), 16
        )

    @cached_property
    def _layout(self) -> tuple[Array, Array | None]:
        """The layers, each padded to whole vectors; no scale if there is nothing to combine."""
        assert isinstance(self.sketch_matrix, SparseMatrix)
        layers, size = self.sketch_matrix.scale.shape
        pad = ((0, 0), (0, -size % 8))
        points = np.pad(self.points.reshape(layers, size, -1), (*pad, (0, 0)))
        plain = layers == 1 and (self.sketch_matrix.scale == 1).all()
        scale = None if plain else np.pad(self.sketch_matrix.scale, pad)
        return loops.transposed(points.reshape(-1, points.shape[2])), scale

    def sketched(self, a: Array) -> Array:
        """Return block(a, points) @ sketch_matrix."""
        if not isinstance(self.sketch_matrix, SparseMatrix):
            return product(self.kernel, a, self.points, self.sketch_matrix)
        if not isinstance(self.kernel, CompiledKernel):
            block = self.kernel.block(a, self.points).reshape(len(a), -1, self.sketch_matrix.size)
            return np.einsum("ilj,lj->ij", block, self.sketch_matrix.scale, order="C")
        points, scale = self._layout
        if scale is None:
            return loops.kernel_block(*self.kernel.code, a, points)[:, : self.sketch_matrix.size]
        return loops.layered_block(*self.kernel.code, a, points, scale)[
            :, : self.sketch_matrix.size
        ]

    def columns(self, polynomial: Array, sketched: Array) -> Array:
        raw = np.hstack([polynomial, sketched]) if polynomial.shape[1] else sketched
        if self.whitener is None:
            return raw
        return loops.times(raw, self.whitener) if self.width <= 256 else raw @ self.whitener

    def _continued(self, kernel: SobolevKernel, u: Array) -> Array:
        """Beyond an end of [0, 1], each column is its Taylor polynomial of degree m - 1."""
        m, edge = kernel.order, np.clip(u, 0.0, 1.0)
        powers = bernoulli.taylor(m, u - edge)
        slopes = kernel.sign * bernoulli.table(2 * m + 1, 1 - self.points[:, 0])[:, :m:-1]
        sketched = powers.T @ against(slopes, self.sketch_matrix, Workers())
        at_edge, polynomial = bernoulli.table(m + 1, edge), np.zeros((len(u), m + 1))
        for j in range(m):
            polynomial[:, j:] += powers[j][:, None] * at_edge[:, : m + 1 - j]
        return self.columns(polynomial, sketched)

    def require_inside(self, block: Block) -> None:
        self.kernel.require_inside(block.x)

    def locate(self, block: Block) -> Array:
        a = self.kernel.points(block.x)
        if not isinstance(self.kernel, SobolevKernel):
            return self.columns(self.kernel.polynomial(a), self.sketched(a))
        inside = np.clip(a, 0.0, 1.0)
        out = self.columns(self.kernel.polynomial(inside), self.sketched(inside))
        beyond = np.abs(a - inside)[:, 0] > 1e-15
        if beyond.any():
            out[beyond] = self._continued(self.kernel, a[beyond, 0])
        return out


@dataclass(frozen=True, eq=False)
class Tabulated(Basis):
    """An expansion over every row, whose kernel product at those rows is already in `table`."""

    expansion: Expansion
    table: Array | SweptRows

    @property
    def width(self) -> int:
        return self.expansion.width

    @cached_property
    def _at(self) -> Callable[[slice | Array], Array]:
        expansion, table = self.expansion, self.table
        if isinstance(table, SweptRows) and expansion.whitener is not None:
            return table.times(expansion.whitener)
        polynomial = expansion.kernel.polynomial
        return lambda rows: expansion.columns(polynomial(expansion.points[rows]), table[rows])

    def locate(self, block: Block) -> Array:
        if isinstance(block.position, np.ndarray):
            return self._at(block.position)
        return self._at(slice(block.position, block.position + len(block)))


def _require_covariance(inner: Array) -> None:
    size = np.abs(inner).max()
    if np.abs(inner - inner.T).max() > 1e-5 * size:
        raise ValueError("kernel is not symmetric: k(a, b) differs from k(b, a) transposed")
    if linalg.eigh(inner, False)[0][0] < -1e-5 * size * len(inner) ** 0.5:
        raise ValueError("kernel is not positive semi-definite on x")


def whiten(kernel: KernelFunction, loadings: Array, inner: Array) -> Array:
    """Map an expansion's columns to features that are orthonormal in the kernel's norm.

    SKSᵀ is proportional to loadingsᵀ loadings + inner. A rotation confines the first term to
    a few columns, so that it cannot round the second away. Pivoting drops dependent columns.
    """
    if not isinstance(kernel, CompiledKernel):
        _require_covariance(inner)
    p, s = loadings.shape
    floor = max(np.abs(inner.diagonal()).mean(), np.finfo(float).tiny)
    if p:
        rotation, upper = linalg.qr(loadings.T, True)
        inner = rotation.T @ inner @ rotation + upper @ upper.T
    scale = np.sqrt(np.maximum(inner.diagonal(), floor if p else np.finfo(float).tiny))
    lower, order = linalg.pivoted_cholesky((inner + inner.T) / (2 * np.outer(scale, scale)), 1e-13)
    rank = lower.shape[1]
    if not rank:
        raise ValueError("kernel and sketch leave nothing to fit: SKSᵀ is zero")
    whitener = np.zeros((s, rank))
    whitener[order[:rank]] = linalg.invert_lower(lower[:rank]).T / scale[order[:rank], None]
    return np.vstack([upper.T @ whitener, rotation @ whitener]) if p else whitener
