"""The nearest point of a cone {ζ : Bζ ≥ 0}, from the dual problem (Moreau, 1962)."""

import numpy as np

from rpkrr._runtime.types import Array

#: Lawson and Hanson's method takes about one step for each constraint, and is allowed so many.
_STEPS = 30


def multipliers(constraints: Array, point: Array) -> Array:
    """The ν ≥ 0 for which `point` + Bᵀν is that nearest point. B holds the `constraints`."""
    import scipy.optimize  # It takes a fifth of a second, which few programs need spend.

    lengths = np.maximum(np.linalg.norm(constraints, axis=1), np.finfo(float).tiny ** 0.5)
    size = np.abs(point).max(initial=0.0)
    if not (constraints @ point < 0).any():
        return np.zeros(len(constraints))
    found, _ = scipy.optimize.nnls(
        constraints.T / lengths, -point / size, maxiter=_STEPS * len(constraints)
    )
    return np.asarray(found * size / lengths)
