"""What a test's dispersion wants: the squares of Pearson's residuals, under capped weights."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import glm
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point
from rpkrr._sweep.wants import Reading, Want


@dataclass(frozen=True)
class PearsonSquares(Want[Array]):
    """Σ v e² and Σ v for each response, where e is the Pearson residual and v = min(w, `cap`)."""

    at: Point
    cap: float
    is_sparse: bool

    @property
    def step(self) -> int | None:
        return None if self.is_sparse else self.at.design.step

    @property
    def takes_a_lane(self) -> bool:
        return not self.is_sparse

    def zeros(self) -> Array:
        return np.zeros((2, self.at.count))

    def add(self, sums: Array, reading: Reading) -> Array:
        if not self.is_sparse:
            dense = reading.residuals
            assert dense.weights is not None
            return sums + glm.capped_squares(dense.weights, dense.values, self.cap)
        found = reading.sparse
        stored, b, w = found.stored, found.constant, found.weights
        assert w is not None
        v = np.minimum(w, self.cap)
        # (S − b)² is b², plus S (S − 2b) where a value is stored.
        more = stored.data * (stored.data - 2 * b[stored.indices]) * (v * w)[found.entry_rows]
        sums[0] += b**2 * (v @ w) + np.bincount(stored.indices, more, self.at.count)
        sums[1] += v.sum()
        return sums
