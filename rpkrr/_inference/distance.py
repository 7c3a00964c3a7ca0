"""How far the true mean lies from the null: an estimate, its interval, and a test of a tolerance.

The scores of orthonormal functions are z ~ N(θ, V). The squared distance is δ / W, where δ = ‖θ‖²
and W is the sum of the weights. The statistic S = ‖z‖² has the cumulants

    κ₁ = tr V + δ,        κ₂ = 2 tr V² + 4δv,        κ₃ = 8 tr V³ + 24δv²,

where v is z's variance along θ, and tr V³ is taken as (tr V²)² / tr V. The power
h = 1 − κ₁κ₃/(3κ₂²) makes S nearly normal (Jensen and Solomon, 1972). The interval holds each δ
under which S is usual.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: Each function that holds no signal widens the interval. So of a curve's functions, only this many
#: of the smoothest count, or twice as many, and so on, until the rest show no signal
_LEADING = 40
#: beyond this many standard errors.
_SIGNIFICANT = 3.0
#: Halvings of the bracket of √δ, which leave ten digits.
_BISECTIONS = 34
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Distance(Stored, tag="distance from the null"):
    """Each array is over the responses. z is in units of the noise, so the distance is √δ × `unit`.

    `squares` is S, `trace` is tr V, `spread` is tr V² and `along` is v. They are estimated on `dof`
    degrees of freedom. `least` is the distance that the test's own statistic accounts for, and
    `zscore` is the normal deviate of that test's p-value.
    """

    squares: Array
    trace: Array
    spread: Array
    along: Array
    dof: Array
    unit: Array
    least: Array
    zscore: Array

    @classmethod
    def of(
        cls, z: Array, covariance: Array, graded: bool, dof: Array, unit: Array, least: Array
    ) -> "Distance":
        """z has a column for each response. If its functions are `graded`, the smoothest lead."""
        traces = np.cumsum(covariance.diagonal())
        spreads = np.cumsum(
            2 * np.sum(np.tril(covariance) ** 2, axis=1) - covariance.diagonal() ** 2
        )
        squares, last = np.cumsum(z**2, axis=0), np.full(z.shape[1], len(z) - 1)
        sizes = [_LEADING << k for k in range(((len(z) - 1) // _LEADING).bit_length() * graded)]
        for size in reversed(sizes):
            excess = squares[-1] - squares[size - 1] - (traces[-1] - traces[size - 1])
            last[excess < _SIGNIFICANT * np.sqrt(2 * np.sum(covariance[size:, size:] ** 2))] = (
                size - 1
            )
        z, total = z * (np.arange(len(z))[:, None] <= last), squares[last, np.arange(len(last))]
        along = np.einsum("ij,ij->j", z, covariance @ z) / np.maximum(total, _TINY)
        floored = (np.maximum(one, _TINY) for one in (total, traces[last], spreads[last], along))
        return cls(*floored, dof, unit, least, 0 * least)  # type: ignore[call-arg]

    @property
    def table(self) -> Array:
        """The fields, in a row each."""
        return np.array(list(vars(self).values()))

    @property
    def estimate(self) -> Array:
        """S − tr V is unbiased for δ."""
        return np.maximum(
            np.sqrt(np.maximum(self.squares - self.trace, 0.0)) * self.unit, self.least
        )

    def _zscore(self, delta: Array, squares: Array) -> Array:
        mean, variance = self.trace + delta, 2 * self.spread + 4 * delta * self.along
        third = 8 * self.spread**2 / self.trace + 24 * delta * self.along**2
        h = np.clip(1 - mean / variance * third / variance / 3, 1 / 4, 1 / 2)
        variation = np.sqrt(variance) / mean
        return (((squares / mean) ** h - 1) / h + (1 - h) * variation**2 / 2) / variation

    def log_pvalue(self, tolerance: float) -> Array:
        """Of the null that the distance is at most this."""
        zscore = self._zscore(np.minimum(tolerance / self.unit, 1e60) ** 2, self.squares)
        tail = scipy.special.stdtr(self.dof, -zscore)
        # Where that underflows, the first term of its logarithm serves.
        far = -self.dof / 2 * np.log1p(zscore**2 / self.dof)
        return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), far)

    def interval(self, level: float) -> tuple[Array, Array]:
        """An S below its mean would prove too much, so the upper bound takes it at its mean."""
        critical = -scipy.special.stdtrit(self.dof, (1 - level) / 2)
        squares = np.array([self.squares, np.maximum(self.squares, self.trace)])
        wanted, low = np.array([critical, -critical]), np.zeros_like(squares)
        high = 2 * (
            np.sqrt(squares) + critical * (np.sqrt(self.along) + np.sqrt(self.spread / self.trace))
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            beyond = self._zscore(middle**2, squares) > wanted
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        lower, upper = low * self.unit
        # The test may show what S cannot. It is allowed a tenth of the level.
        needed = -scipy.special.ndtri((1 - level) / 20)
        lower = np.maximum(lower, self.least * (1 - needed / np.maximum(self.zscore, needed)))
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
