"""The dense columns without a penalty: a null model's polynomial, and the numeric covariates.

Chebyshev polynomials, made nearly orthonormal on the pilot rows, keep their Gram matrix well
conditioned. The constant is not among them: every design carries it as a column of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._ext import linalg, loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: What the pilot barely shows may be large elsewhere, so whitening stretches it only so far.
_LEAST_SPREAD = 1e-4
#: Up to this many columns, the compiled product is faster than BLAS's.
NARROW = 256


def times(left: Array, right: Array) -> Array:
    """A matrix product, without BLAS's overhead when there is one inner term."""
    return left * right if left.shape[1] == 1 else left @ right


def unscaled(columns: int) -> Array:
    return np.array([np.zeros(columns), np.ones(columns)])


@dataclass(frozen=True, eq=False)
class LinearColumns(Basis):
    """Columns Z = (raw − mean) @ whitener.

    The raw columns are polynomials in x, with a row of `powers` for each, and then the `numbers`
    among the covariates. A scaling is a centre and a scale for each column.
    """

    powers: Array
    x_scaling: Array
    numbers: tuple[int, ...]
    covariate_scaling: Array
    mean: Array
    whitener: Array

    @cached_property
    def width(self) -> int:
        return self.whitener.shape[1]

    def shortened(self, rows: int) -> int:
        """Cut a block length so that Z stays small, however many terms a column expands to."""
        return min(rows, max(2**17 // (self.width + 1), 512))

    def _parts(self, block: Block) -> Iterator[tuple[Array, Array]]:
        """Each run of raw columns before it is scaled, and its scaling."""
        if len(self.powers) == block.x.shape[1] and self.powers.sum(axis=1).max() == 1:
            yield block.x, self.x_scaling
        elif len(self.powers):
            terms = self._chebyshev((block.x - self.x_scaling[0]) * self.x_scaling[1])
            yield terms, unscaled(len(self.powers))
        if self.numbers:
            values = block.values["covariates"]
            are_all = len(self.numbers) == values.shape[1]
            yield values if are_all else values[:, self.numbers], self.covariate_scaling

    def centred(self, block: Block) -> Array:
        """raw − mean."""
        out, start = np.empty((len(block), len(self.mean))), 0
        for values, scaling in self._parts(block):
            own = slice(start, start + values.shape[1])
            centre, scale = np.ascontiguousarray(scaling, float)
            loops.standardise(np.asarray(values, float), centre, scale, self.mean[own], out[:, own])
            start = own.stop
        return out

    def _chebyshev(self, x: Array) -> Array:
        terms = np.ones((len(x), len(self.powers)))
        for j in np.flatnonzero(self.powers.any(axis=0)):
            column, powers = x[:, j], self.powers[:, j]
            terms *= np.polynomial.chebyshev.chebvander(column, powers.max())[:, powers]
        return terms

    def locate(self, block: Block) -> Array:
        if not self.width:
            return np.empty((len(block), 0))
        if 1 < self.width <= NARROW:
            return loops.times(self.centred(block), self.whitener)
        return times(self.centred(block), self.whitener)

    @property
    def slopes(self) -> Array:
        """The change in Z for one unit of each numeric covariate, in a row each."""
        return np.asarray(self.whitener[len(self.powers) :] * self.covariate_scaling[1, :, None])

    def whitened(self, pilot: Block, intercept: bool) -> "LinearColumns":
        """From the raw columns to ones that are orthonormal, and centred beside an intercept."""
        raw = self.centred(pilot)
        mean = raw.mean(axis=0) * intercept
        centred = (raw - mean) / math.sqrt(len(raw))
        centred = np.pad(centred, ((0, max(self.width - len(raw), 0)), (0, 0)))
        _, singular, right = linalg.svd(centred)
        whitener = (right.T / np.maximum(singular, _LEAST_SPREAD)) @ right
        return replace(self, mean=mean, whitener=whitener)


def raw_columns(
    powers: Array, x_scaling: Array, numbers: tuple[int, ...], covariate_scaling: Array
) -> LinearColumns:
    count = len(powers) + len(numbers)
    return LinearColumns(
        powers, x_scaling, numbers, covariate_scaling, np.zeros(count), np.eye(count)
    )


NO_COLUMNS = raw_columns(np.empty((0, 0), np.intp), unscaled(0), (), unscaled(0))
