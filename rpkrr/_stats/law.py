"""The null law of each candidate statistic, a quadratic form in the coordinates z."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpkrr._ext import linalg, tail
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Form:
    """nT = ‖d z‖² at one λ, over the block of z that belongs to one kernel.

    In a search, `handicap` is added to its log p-value.
    """

    lam: float
    block: slice
    d: Array
    handicap: float = 0.0

    def value(self, z: Array) -> Array:
        return self.d**2 @ z[self.block] ** 2


@dataclass(frozen=True)
class Law:
    """A form's law when z is normal with the given covariance.

    With `dof` above 0 the noise variance is unknown, and the statistic is the form over the
    residual sum of squares. `self_terms` is the part of tr(matrix²) that comes from pairing an
    estimated covariance's terms with themselves, which adds nothing to the true variance.
    """

    form: Form
    covariance: Array
    dof: int
    self_terms: float = 0.0

    @cached_property
    def matrix(self) -> Array:
        block, d = self.form.block, self.form.d
        return d[:, None] * self.covariance[block, block] * d

    @cached_property
    def weights(self) -> Array:
        values = linalg.eigh(self.matrix, False)[0][::-1]
        return values[values > 1e-15 * values[0]][: self.dof or None].copy()

    @cached_property
    def mean(self) -> float:
        return float(np.trace(self.matrix))

    @cached_property
    def _square(self) -> float:
        return float(np.sum((self.matrix / self.mean) ** 2))

    @cached_property
    def _stretch(self) -> float:
        return max(1 - self.self_terms / self.mean**2 / self._square, 0.1) ** -0.5

    def zscore(self, value: float) -> float:
        """`value` is the form over the noise variance."""
        return (value / self.mean - 1) * self._stretch / math.sqrt(2 * self._square)

    def log_tail(self, statistic: float) -> float:
        if not self.mean > 0 or statistic <= 0:
            return 0.0
        if self.dof:
            # A fit without any residual lies on the edge of the support.
            statistic = min(statistic, self.weights[0] * (1 - 1e-15))
        elif statistic > self.mean:
            statistic = self.mean + (statistic - self.mean) * self._stretch
        return tail.form_log_tail(statistic, self.weights, self.dof)
