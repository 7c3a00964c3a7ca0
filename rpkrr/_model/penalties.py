"""How much to smooth each curve of a null model: by REML for a fit, and less for a test.

A fit balances bias and variance, but bias in a null model passes for an effect of x. So a test's
null is undersmoothed. studies/questions.py checks these constants for size and power.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._model.null_fit import NullSpace
from rpkrr._model.reml import Reml
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A test's penalty is REML's over this, which doubles a cubic spline's degrees of freedom.
UNDERSMOOTHING = 16
#: REML takes a slight curve for a line, so a test leaves every curve this many degrees of freedom
#: beyond it, or one for every so many rows if that is fewer.
LEAST_DF, ROWS_PER_DF = 3.0, 40
#: A test's penalties are powers of this, so that responses can share one null model.
STEP = 4
#: A penalty lies between these multiples of its block's largest eigenvalue: above the first it
#: stands clear of rounding error, and at the second the block is as good as gone.
_LEAST, _MOST = 1e-12, 1e5


def _at_df(eigenvalues: Array, df: float, lower: float, upper: float) -> float:
    """The log penalty at which a block alone has these degrees of freedom, or most of its own."""
    grid = np.linspace(upper, lower, 64)
    traces = np.sum(eigenvalues / (eigenvalues + np.exp(grid)[:, None]), axis=1)
    return float(np.interp(min(df, 0.9 * traces[-1]), traces, grid))


@dataclass(frozen=True)
class _Ranges:
    """Log penalties for each block: REML's bounds, and the most that a test allows."""

    lower: Array
    upper: Array
    tested: Array


@dataclass(frozen=True)
class Penalties:
    """Chooses the penalties of a space's blocks, for a `variance` that is known or None."""

    space: NullSpace
    variance: float | None

    @cached_property
    def _overlap(self) -> Array:
        """The penalised functions' products with an orthonormal basis of the fixed ones."""
        fixed = self.space.fixed
        return self.space.gram[fixed:, :fixed] @ self.space.to_fixed

    @cached_property
    def _gram(self) -> Array:
        fixed = self.space.fixed
        return self.space.gram[fixed:, fixed:] - self._overlap @ self._overlap.T

    @cached_property
    def ranges(self) -> _Ranges:
        space, found = self.space, []
        df = min(LEAST_DF, space.n / ROWS_PER_DF / len(space.sizes))
        for stop, size in zip(np.cumsum(space.sizes), space.sizes, strict=True):
            block = slice(stop - size, stop)
            eigenvalues = linalg.eigh(self._gram[block, block], False)[0]
            scale = max(space.gram.diagonal()[space.fixed :][block].sum(), np.finfo(float).tiny)
            # A negative eigenvalue is rounding error, and shows how large that is.
            least = max(_LEAST * scale, -100 * eigenvalues[0])
            lower, upper = np.log(least), np.log(max(_MOST * eigenvalues[-1], scale))
            found.append((lower, upper, _at_df(np.maximum(eigenvalues, 0.0), df, lower, upper)))
        return _Ranges(*np.array(found).T)

    def for_fit(self, response: int = 0, start: Array | None = None) -> Array:
        """REML's penalties. `start` is an earlier choice, for similar sums."""
        space = self.space
        if not len(space.sizes):
            return np.empty(0)
        cross = space.features.T @ space.sums.cross[:, response]
        explained = space.to_fixed.T @ cross[: space.fixed]
        reml = Reml(
            gram=self._gram,
            cross=cross[space.fixed :] - self._overlap @ explained,
            rss=max(space.sums.squares[response] - explained @ explained, 0.0),
            dof=max(space.n - space.absorbed - len(explained), 1),
            variance=self.variance,
            sizes=space.sizes,
        )
        rho = None if start is None else np.log(start)
        return np.exp(reml.minimiser(self.ranges.lower, self.ranges.upper, rho))

    def for_test(self, fitted: Array, rounded: bool = False) -> Array:
        """Lighter penalties than the `fitted` ones."""
        if not len(fitted):
            return fitted
        most = np.exp(self.ranges.tested)
        steps = np.maximum(np.log(most * UNDERSMOOTHING / fitted) / np.log(STEP), 0.0)
        lighter = most / STEP ** (np.round(steps) if rounded else steps)
        return np.maximum(lighter, np.exp(self.ranges.lower))
