"""The tail of a sum of independent terms, as that of a normal variable plus Poisson jumps.

Such a law of mean 0 and variance 1 is fixed by the share mⱼ of the variance that comes from
jumps of each size xⱼ. Its cumulant generating function is, in Kolmogorov's canonical form,

    K(t) = (1 − Σ mⱼ) t²/2 + Σ mⱼ (exp(t xⱼ) − 1 − t xⱼ) / xⱼ².

docs/derivations/guard.md derives each step.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import pooling
from rpkrr._runtime.types import Array

#: A jump below this is normal to six digits, and its formula would lose more than those.
_SMALLEST = 1e-7
#: Halvings of the range of log t. The exponent is flat at its maximum, so its error is squared.
_BISECTIONS = 14
#: exp overflows soon after this.
_LARGEST_EXPONENT = 500.0


@dataclass(frozen=True)
class Jumps:
    """The jumps' `sizes` and their `shares` of the variance, in a row for each law."""

    sizes: Array
    shares: Array

    def __getitem__(self, laws: Array | slice) -> "Jumps":
        return Jumps(self.sizes[laws], self.shares[laws])

    def compact(self) -> "Jumps":
        """The same laws, without the columns that none of them uses."""
        used = self.shares.any(axis=0)
        return Jumps(self.sizes[:, used], self.shares[:, used])

    def pooled(self) -> "Jumps":
        """Jumps of like size as one, of their mean size: the variance and the skewness stay."""
        sizes, shares = np.ascontiguousarray(self.sizes), np.ascontiguousarray(self.shares)
        return Jumps(*pooling.pool(sizes, shares)).compact()

    def __add__(self, other: "Jumps") -> "Jumps":
        """Both sets of jumps."""
        return Jumps(np.hstack([self.sizes, other.sizes]), np.hstack([self.shares, other.shares]))

    def times(self, other: "Jumps") -> "Jumps":
        """Each size from here times each from there, with the product of their shares."""
        sizes = self.sizes[:, :, None] * other.sizes[:, None]
        shares = self.shares[:, :, None] * other.shares[:, None]
        return Jumps(sizes.reshape(len(sizes), -1), shares.reshape(len(sizes), -1))

    def exponent(self, level: Array) -> Array:
        """Chernoff's exponent, max over t of t·level − K(t), or a normal's if that is less.

        A jump beyond the level reaches it no more surely than one that just does, so it is cut
        to that size, at the same rate (Fuk and Nagaev, 1971).
        """
        level = level[:, None]
        sizes = np.where(np.abs(self.sizes) < _SMALLEST, _SMALLEST, self.sizes)
        rates = self.shares / sizes**2
        normal = np.maximum(1 - self.shares.sum(axis=1, keepdims=True), 0.0)
        sizes = np.minimum(sizes, level)
        drifts = rates * sizes

        # K′(t) = level between where the largest possible jumps put it, and where a normal does.
        low, high = np.log1p(level**2) / level, level
        for _ in range(_BISECTIONS):
            t = np.sqrt(low * high)
            growth = np.expm1(np.minimum(t * sizes, _LARGEST_EXPONENT))
            beyond = normal * t + np.einsum("ij,ij->i", drifts, growth)[:, None] > level
            low, high = np.where(beyond, low, t), np.where(beyond, t, high)
        jumps = np.einsum("ij,ij->i", rates, np.expm1(low * sizes) - low * sizes)[:, None]
        return np.minimum(low * level - normal * low**2 / 2 - jumps, level**2 / 2)[:, 0]


@dataclass(frozen=True)
class RowNoise:
    """The noise of some rows of the data, with a row in each array for each response.

    The `outliers` have their sizes in each row's `units`. The rest of the variance is in jumps of
    the size `skewness`. Gaussian noise has neither array.
    """

    outliers: Jumps
    units: Array | None = None
    skewness: Array | None = None

    def __getitem__(self, responses: Array) -> "RowNoise":
        if self.units is None or self.skewness is None:
            return RowNoise(self.outliers[responses])
        return RowNoise(self.outliers[responses], self.units[responses], self.skewness[responses])

    def of_sum(self, coefficients: Array, multiplicity: Array) -> Jumps:
        """The jumps of Σ cᵢ eᵢ, for one row of coefficients c for each response."""
        shares = multiplicity * coefficients**2
        shares /= shares.sum(axis=1, keepdims=True)
        sizes = coefficients if self.units is None else coefficients * self.units
        jumps = Jumps(sizes, shares).pooled().times(self.outliers.compact())
        if self.skewness is not None:
            rest = np.maximum(1 - self.outliers.shares.sum(axis=1, keepdims=True), 0.0)
            jumps += Jumps(coefficients * self.skewness, shares * rest).pooled()
        return jumps.pooled()
