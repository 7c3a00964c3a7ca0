"""Where a curve may be highest: the places that no other place is shown to beat (Hsu, 1984)."""

import numpy as np

from rpkrr._inference.shapes.readings import Readings
from rpkrr._laws.union import normal_draws
from rpkrr._runtime.types import Array

#: These many draws give a critical value to about 2%.
_DRAWS = 1024
#: No critical value reaches so many standard errors, but on a very few degrees of freedom.
_FAR = 12.0


def _is_beaten(readings: Readings, errors: Array, place: int, sign: float, level: float) -> bool:
    """By Dunnett's (1955) one-sided test of all the others against it."""
    rows = sign * np.eye(len(readings.places))
    rows[:, place] -= sign
    contrasts = readings.contrasts(rows)
    simulated = contrasts.loadings[contrasts.usable] @ errors
    critical = np.quantile(simulated.max(axis=0, initial=0.0), level)
    return bool(contrasts.zscores.max() > critical)


def unbeaten(readings: Readings, sign: float, level: float) -> tuple[int, int]:
    """The first and the last place at which `sign` times the curve may be greatest."""
    count = len(readings.places)
    errors = normal_draws(count)[:, :_DRAWS]
    top = int(np.argmax(sign * readings.values))
    # Most places are beaten by far, and need no critical value.
    doubts = np.linalg.norm(readings.root - readings.root[top], axis=1)
    gaps = sign * (readings.values[top] - readings.values)
    possible = np.flatnonzero(gaps <= _FAR * doubts)

    def first_of(places: Array) -> int:
        return next(j for j in places.tolist() if not _is_beaten(readings, errors, j, sign, level))

    return first_of(possible), first_of(possible[::-1])
