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

from rpkrr._ext import distance
from rpkrr._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Distance:
    """Each array is over the responses. z is in units of the noise, so the distance is √δ × `unit`.

    `squares` is S, `trace` is tr V, `spread` is tr V² and `along` is v. They are estimated on `dof`
    degrees of freedom. `least` is the distance that the test's own statistic accounts for, and
    `zscore` is the normal deviate of that test's p-value. `undecided` is the distance if
    all that may be either signal or noise is signal.
    """

    squares: Array
    trace: Array
    spread: Array
    along: Array
    dof: Array
    unit: Array
    least: Array
    zscore: Array
    undecided: Array

    @classmethod
    def of(
        cls, z: Array, covariance: Array | None, graded: bool, dof: Array, unit: Array, least: Array
    ) -> "Distance":
        """z has a column for each response, and by default the identity as its covariance.

        If its functions are `graded`, the smoothest lead.
        """
        return cls.of_moments(distance.moments(z, covariance, graded), dof, unit, least)

    @classmethod
    def of_moments(cls, moments: Array, dof: Array, unit: Array, least: Array) -> "Distance":
        squares, trace, spread, along = moments
        return cls(squares, trace, spread, along, dof, unit, least, 0 * least, 0 * least)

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

    @property
    def _moments(self) -> Array:
        return np.array([self.squares, self.trace, self.spread, self.along])

    def log_pvalue(self, tolerance: float) -> Array:
        """Of the null that the distance is at most this."""
        zscore = distance.zscores(self._moments, np.minimum(tolerance / self.unit, 1e60) ** 2)
        tail = scipy.special.stdtr(self.dof, -zscore)
        # Where that underflows, the first term of its logarithm serves.
        far = -self.dof / 2 * np.log1p(zscore**2 / self.dof)
        return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), far)

    def interval(self, level: float) -> tuple[Array, Array]:
        critical = -scipy.special.stdtrit(self.dof, (1 - level) / 2)
        lower, upper = distance.bounds(self._moments, critical) * self.unit
        # The test may show what S cannot. It is allowed a tenth of the level.
        needed = -scipy.special.ndtri((1 - level) / 20)
        lower = np.maximum(lower, self.least * (1 - needed / np.maximum(self.zscore, needed)))
        upper = np.maximum(upper, np.hypot(self.undecided, upper - self.estimate))
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
