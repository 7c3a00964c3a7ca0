"""The kernel matrix's leading eigenvectors, by subspace iteration on blockwise products."""

import numpy as np

from rpkrr._bases.kernels.kernel_functions import KernelFunction
from rpkrr._bases.kernels.sketch_matrices import DenseMatrix
from rpkrr._bases.kernels.tiles import own_product
from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

ITERATIONS = 60
#: Below this share of the largest eigenvalue, rounding moves an eigenvector by over a thousandth.
_RESOLVED = 1e-13


def block_size(n: int, count: int) -> int:
    return min(2 * count + 10, n)


def leading(
    kernel: KernelFunction, points: Array, count: int, rng: np.random.Generator, workers: Workers
) -> tuple[Array, Array]:
    """Return the `count` largest eigenvalues of [k(xᵢ, xⱼ)], descending, and their vectors.

    A vector that rounding would decide is replaced by zeros. But a kernel with a polynomial part
    multiplies the rest apart, and so resolves more than the sum shows; it gets a random vector.
    """
    polynomial = kernel.polynomial(points)
    image = start = rng.standard_normal((len(points), block_size(len(points), count)))
    for _ in range(ITERATIONS):
        vectors = np.ascontiguousarray(linalg.qr(image)[0])
        image = own_product(kernel, points, DenseMatrix(vectors.shape[1], vectors), workers).table[
            :
        ]
        image = image + polynomial @ (polynomial.T @ vectors)
        values, rotation = linalg.eigh(vectors.T @ image)
        values, rotation = values[::-1][:count], rotation[:, ::-1].copy()
        vectors, image = vectors @ rotation[:, :count], image @ rotation
        residual = np.linalg.norm(image[:, :count] - vectors * values, axis=0)
        if (residual <= 1e-8 * np.abs(values) + 1e-14 * abs(values[0])).all():
            break
    unresolved = np.flatnonzero(values < _RESOLVED * values[0])
    vectors[:, unresolved] = start[:, unresolved] / len(points) ** 0.5 if polynomial.size else 0.0
    return values, vectors
