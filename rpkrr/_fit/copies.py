"""Count the rows that are copies of others, as in a bootstrap resample.

A copy agrees with its original exactly, which a likelihood takes as proof that there is no noise.
So a fit would interpolate, unless copies are left out of the residual degrees of freedom.
"""

import numpy as np

from rpkrr._runtime.types import Array
from rpkrr._sweep.survey import Survey

#: Fewer distinct values of x cannot tell noise from a curve without their repeats, so those are
#: taken at their word. A resample of 20 rows has about 13. studies/stability.py checks it.
_LEAST_DISTINCT = 6
#: A row counts at most this often, so that one common row, such as (0, 0), does not decide.
_MOST_COPIES = 4


def _distinct_rows(x: Array) -> Array:
    """A number from 0 up for each row, which equal rows share."""
    order = np.lexsort(x.T)
    ordered = x[order]
    numbers = np.zeros(len(x), np.intp)
    numbers[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return numbers


def _multiplicities(places: Array, y: Array) -> Array:
    """How often each value of y occurs. One found at several places counts as unrelated rows."""
    order = np.argsort(y)
    starts = np.flatnonzero(np.append(True, np.diff(y[order]) != 0))
    least = np.minimum.reduceat(places[order], starts)
    greatest = np.maximum.reduceat(places[order], starts)
    counts = np.diff(starts, append=len(y))
    copied = least == greatest
    return np.append(counts[copied], np.ones(counts[~copied].sum()))


def _effective_rows(multiplicities: Array) -> float:
    """The number of rows over their mean multiplicity.

    A row that occurs m times has a share m² in a fit's variance, so the mean is weighted by m².
    """
    m = np.minimum(multiplicities, _MOST_COPIES)
    return float(m.sum() / np.average(m, weights=m**2))


def count_copies(x: Array, y: Array) -> Array:
    """For each column of y, the number of rows less the number that they are worth, given copies.

    Where x and y are both discrete, independent rows coincide too. So a repeated (x, y) is a
    copy only if equal x always have equal y, or if its value of y occurs at no other x.
    """
    copies = np.zeros(y.shape[1])
    places = _distinct_rows(x)
    originals = np.unique(places, return_index=True)[1]
    if not _LEAST_DISTINCT <= len(originals) < len(x):
        return copies
    determined = (y == y[originals[places]]).all(axis=0)
    copies[determined] = len(x) - _effective_rows(np.bincount(places))
    for j in np.flatnonzero(~determined):
        copies[j] = len(x) - _effective_rows(_multiplicities(places, y[:, j]))
    return copies


def copies_in(survey: Survey, responses: Array) -> Array:
    """`count_copies` in the pilot. No sketch can interpolate many more rows than that holds."""
    pilot, covariates = survey.pilot, survey.encodings.get("covariates")
    # Beside a formula's levels, rows that share x are not the same row.
    if not survey.has_ties or (covariates and covariates.recipe):
        return np.zeros(len(responses))
    batches = survey.batches(responses)
    return np.concatenate([count_copies(pilot.x, pilot.responses(some)) for some in batches])
