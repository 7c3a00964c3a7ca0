"""The null model's weighted least-squares fit, from cross products alone."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._passes.cross_products import CrossProducts
from rpkrr._runtime.types import Array

#: A column is collinear if what the others leave of its squared length is below this share.
_COLLINEAR = 1e-12


@dataclass(frozen=True)
class NullFit:
    """All that the statistics know of the rows, for the design X and the weights W.

    Q = X @ `to_null` is an orthonormal basis of the null model, so H = QQᵀW. `coef` is the fit to
    the residuals that the pass read, and leaves r. `gram` is XᵀWX, `cross` is XᵀWr, `rss` is
    rᵀWr on `dof` degrees of freedom, and `weight` is the sum of the weights.
    """

    n: int
    weight: float
    gram: Array
    to_null: Array
    coef: Array
    cross: Array
    rss: Array
    dof: int


def _orthonormaliser(gram: Array, intercept: bool) -> Array:
    """T with Tᵀ gram T = I, for the Gram matrix of [1, Z]. Collinear columns get rows of zeros."""
    scale = np.sqrt(np.maximum(gram.diagonal(), gram[0, 0]))
    if intercept:
        scale[0] /= 2.0  # The constant is the first pivot, so it is never the one dropped.
    scaled = gram / np.outer(scale, scale)
    if not intercept:
        scaled[0] = scaled[:, 0] = 0.0
    lower, order = linalg.pivoted_cholesky(scaled, _COLLINEAR)
    kept = order[: lower.shape[1]]
    transform = np.zeros((len(gram), len(kept)))
    transform[kept] = linalg.invert_lower(lower[: len(kept)]).T / scale[kept, None]
    return transform


def fit_null(sums: CrossProducts, n: int, constant: int, intercept: bool) -> NullFit:
    """Regress on the design's columns from `constant` on, which are [1, Z]."""
    transform = _orthonormaliser(sums.gram[constant:, constant:], intercept)
    to_null = np.vstack([np.zeros((constant, transform.shape[1])), transform])
    coordinates = to_null.T @ sums.cross
    coef = to_null @ coordinates
    return NullFit(
        n=n,
        weight=float(sums.gram[constant, constant]),
        gram=sums.gram,
        to_null=to_null,
        coef=coef,
        cross=sums.cross - sums.gram @ to_null @ coordinates,
        rss=np.maximum(sums.squares - np.sum(coordinates**2, axis=0), 0.0),
        dof=n - to_null.shape[1],
    )
