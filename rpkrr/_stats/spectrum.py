"""The s×s decomposition Δ = U diag(μ / (μ + λ)) Uᵀ, which serves every λ."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._stats.summary import Summary

#: A direction with less than this share outside the null model counts as inside it.
ABSORBED = 1e-10


@dataclass(frozen=True)
class Spectrum:
    """One kernel's eigenvalues `mu`, descending, and the data in its eigenvectors U.

    U is the basis's `columns` times `inside`. `outside` agrees with that on the data, and is
    the continuation of least norm elsewhere. `overlap` is UᵀWQ and `z` is UᵀWr. Under unit
    noise z has covariance I - overlap overlapᵀ, which has eigenvalues `left` on `axes`, and
    1 on the rest.
    """

    columns: slice
    mu: Array
    inside: Array
    outside: Array
    overlap: Array
    z: Array
    axes: Array
    left: Array

    def power(self, exponent: float, matrix: Array) -> Array:
        """A power of z's covariance, times a matrix. Absorbed directions always give zero."""
        factors = np.where(self.left > 0, self.left, 1.0) ** exponent * (self.left > 0)
        return matrix + self.axes @ ((factors - 1)[:, None] * (self.axes.T @ matrix))

    @property
    def share(self) -> Array:
        """The diagonal of z's covariance."""
        return np.maximum(1 - self.axes**2 @ (1 - self.left), 0.0)

    @property
    def rank(self) -> int:
        return len(self.mu) - int(np.count_nonzero(self.left == 0))


def decompose(summary: Summary, columns: slice, whitener: Array, probe: Array) -> Spectrum:
    """`probe` holds the columns at a few rows, and fixes the eigenvectors' signs.

    The features are graded in size. A Cholesky factor of their Gram matrix, scaled to a unit
    diagonal, keeps the small ones' digits, and its SVD needs only the root of the condition.
    """
    gram = whitener.T @ summary.gram[columns, columns] @ whitener
    top = gram.diagonal().max()
    if not top > 0:
        raise ValueError("kernel is zero on every row of x; check its scale")
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-18 * top))
    lower, order = linalg.pivoted_cholesky(gram / np.outer(scale, scale), 1e-10)
    rank = min(lower.shape[1], summary.n)
    lower, kept = lower[:, :rank], order[:rank]
    root = np.empty_like(lower)
    root[order] = lower * scale[order, None]
    vectors, singular, rotation = linalg.svd(root)
    inside = whitener[:, kept] @ (linalg.invert_lower(lower[:rank]).T / scale[kept, None])
    inside, outside = inside @ rotation.T, whitener @ (vectors / singular)
    signs = np.copysign(1.0, np.cos(np.arange(len(probe)) ** 2.0) @ probe @ inside)
    inside, outside = inside * signs, outside * signs
    overlap, z = inside.T @ summary.overlap[columns], inside.T @ summary.cross[columns]
    axes, left = np.empty((rank, 0)), np.empty(0)
    if overlap.size:
        axes, cosines, _ = linalg.svd(overlap)
        left = (1 - cosines) * (1 + cosines)
        # No more directions can be free than the null model leaves, whatever rounding says.
        left[: max(rank - summary.dof, 0)] = 0.0
        left[left < ABSORBED] = 0.0
    return Spectrum(columns, singular**2 / summary.n, inside, outside, overlap, z, axes, left)
