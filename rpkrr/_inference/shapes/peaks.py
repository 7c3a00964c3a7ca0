"""Where a curve may be highest: the places that no other place is shown to beat (Hsu, 1984).

Each place faces Dunnett's (1955) one-sided test of the others against it. Only its rivals for the
top could beat it by chance, so the critical values are found again among the places that remain,
as in a step-down test (Romano and Wolf, 2005).
"""

import numpy as np
import scipy.special

from rpkrr._inference.shapes.readings import Readings
from rpkrr._laws.union import normal_draws
from rpkrr._runtime.types import Array

#: A sandwich keeps this share of the model's variance, lest absent events pass for precision.
_LEAST_SHARE = 0.25
#: A second round takes most of what there is to gain.
_ROUNDS = 2
#: The critical value changes slowly from place to place, and is simulated at so many.
_SIMULATED = 7


def _of_differences(covariance: Array) -> Array:
    variances = covariance.diagonal()
    return np.maximum(variances[:, None] + variances - 2 * covariance, np.finfo(float).tiny)


def unbeaten(readings: Readings, sign: float, level: float) -> Array:
    """The places at which `sign` times the curve may be greatest."""
    floor = _LEAST_SHARE * _of_differences(readings.model)
    errors = np.sqrt(np.maximum(_of_differences(readings.covariance), floor))
    gains = sign * (readings.values - readings.values[:, None])
    # Each place's worst defeat, as a normal deviate.
    defeats = -scipy.special.ndtri(scipy.special.stdtr(readings.dof, -(gains / errors).max(axis=1)))

    draws = readings.root @ normal_draws(len(defeats))
    spreads = np.sqrt(_of_differences(readings.root @ readings.root.T))
    left = np.arange(len(defeats))
    for _ in range(_ROUNDS):
        simulated = np.unique(left[np.linspace(0, len(left) - 1, _SIMULATED).astype(np.intp)])
        critical = [
            np.quantile(((draws[left] - draws[j]) / spreads[j, left, None]).max(axis=0), level)
            for j in simulated
        ]
        left = left[defeats[left] <= np.interp(left, simulated, critical)]
    return left
