"""Find where the pilot rows' residuals belie errors="iid", or the family, by enough to matter.

A finding must be both significant and large. What the fit missed of a strong signal would
pass for either fault, so each check uses differences in which a smooth remainder cancels.
"""

from enum import Enum

import numpy as np
import scipy.special

from rpkrr._ext import diagnostics, linalg
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import WorkingResiduals
from rpkrr._model.ridge import Ridge
from rpkrr._runtime.types import Array

# These constants decide a warning, never a p-value. tests/inference/test_diagnostics.py checks
# how often each warning is raised, with and without its fault.
#: Each check's chance of a false warning, shared among the responses.
LEVEL = 0.001
#: The variance must vary by this share of its mean, or neighbours correlate by this much.
UNEQUAL = 0.15
SERIAL = 0.1
#: Fewer residuals than this show neither fault.
LEAST_ROWS = 40
#: Koenker's χ² law needs the squares to be spread over this many rows for each term, counted as
#: (Σ squares)² / Σ squares². Rare events put them all in a few.
ROWS_PER_TERM = 5
#: A fit that uses over this share of the sketch's dimensions may be limited by the sketch.
SATURATED = 0.5
#: Such a fit's residuals are mostly missed signal if they are below this share of the null's.
MOSTLY_SIGNAL = 0.1
#: In several columns, missed signal passes for unequal variance unless the fit leaves this share
#: of the null's residuals; or the second share, if it is saturated.
MOSTLY_NOISE, MOSTLY_NOISE_IF_SATURATED = 0.4, 0.7
#: A family is belied by a dispersion above this, or by one that varies by this share of its mean.
OVERDISPERSED, VARYING_DISPERSION = 1.5, 0.25
#: A row's squared residual is nearly always far below its mean if the row's working weight, over
#: the dispersion, is less than this: a count that is expected one time in ten.
LEAST_INFORMATION = 0.1
#: Where something is amiss for certain, this z-score says that it is the noise and not the sketch.
LIKELIER_SERIAL = 2.0
#: With more absorbed levels to a row, their fit itself makes the residuals unequal and correlated
#: negatively.
MANY_LEVELS = 0.02
#: The variance is modelled by cubics in at most this many columns of x.
_COLUMNS = 16


class Fault(Enum):
    """Each value is the warning, for the responses that show the fault."""

    UNEQUAL = (
        'errors="iid" looks wrong: the residuals of {} show unequal variance; use errors="robust", '
        "or weights if the variances are known"
    )
    SERIAL = (
        'errors="iid" looks wrong: the residuals of {} show serial correlation; use errors="hac" '
        'if the rows are in time order, or errors="cluster" with groups'
    )
    VARIANCE_FUNCTION = (
        "the variance of {} does not follow the family's: it is too large in some rows beside "
        'others. Use errors="robust", or another family'
    )
    OVERDISPERSION = (
        "{} is overdispersed: its variance is well above the family's. The dispersion allows for "
        'that only if the excess is a constant factor; if not, use errors="robust", or for '
        'counts family="negative_binomial"'
    )
    SKETCH = "the sketch is too small for the detail in {}, and limits the fit; raise sketch_size"


def _unequal(x: Array, order: Array, residuals: Array, level: float) -> Array:
    """Koenker's (1981) test: regress the squared residuals on cubics in the ranks of x."""
    if x.shape[1] == 1:
        first, second = order[:-1:2], order[1::2]
        x, residuals = x.take(first, 0), residuals.take(first, 0) - residuals.take(second, 0)
    terms, count = diagnostics.rank_powers(x[:, :_COLUMNS], 3), len(x)
    lower, kept = linalg.pivoted_cholesky(terms @ terms.T, 1e-9 * count)
    rank = lower.shape[1]
    if not 0 < rank < count / 5:
        return np.zeros(residuals.shape[1], bool)
    squares = diagnostics.capped_squares(residuals)
    coordinates = linalg.invert_lower(lower[:rank]) @ (terms @ squares)[kept[:rank]]
    explained, mean = (coordinates**2).sum(axis=0), squares.sum(axis=0) / count
    spread = np.einsum("ij,ij->j", squares, squares) / count - mean**2
    significant = explained > spread * scipy.special.chdtri(rank, level / 2)
    if not significant.any():
        return significant
    significant &= count * mean**2 > ROWS_PER_TERM * rank * (spread + mean**2)
    return significant & (explained - rank * spread > count * (UNEQUAL * mean) ** 2)


def _variogram(residuals: Array, level: float) -> Array:
    """Correlation of either sign that fades within three rows. A smooth remainder cancels."""
    rise = diagnostics.variogram(residuals)
    return (abs(rise.zscore) > -scipy.special.ndtri(level / 4)) & (abs(rise.size) > SERIAL)


def _autocorrelated(positions: Array, residuals: Array, level: float) -> Array:
    """Positive correlation at lag 1. It sees slow drifts too, but also a remainder in sorted x."""
    found = diagnostics.at_lag_one(residuals, positions)
    return (found.zscore > -scipy.special.ndtri(level / 4)) & (found.size > SERIAL)


def _variance_function(x: Array, predictor: Array, pearson: Array, level: float) -> bool:
    """Regress the squared Pearson residuals on the ranks of η and of x, one term at a time.

    Their law differs from row to row though their mean does not, so they are not capped, and each
    slope has a robust standard error.
    """
    terms = diagnostics.rank_powers(np.column_stack([predictor, x[:, :_COLUMNS]]), 2).T
    squares = pearson**2
    products = terms * (squares - squares.mean())[:, None]
    total = np.abs(products.sum(axis=0))
    critical = -scipy.special.ndtri(level / 4 / terms.shape[1])
    significant = total > critical * np.linalg.norm(products, axis=0)
    large = total > VARYING_DISPERSION * squares.sum() * terms.std(axis=0)
    return bool((significant & large).any())


def _family_faults(regression: Regression, pearson: Array, level: float) -> dict[Fault, Array]:
    """For one response's regression about its fit. The variance of 0/1 data cannot be wrong."""
    residuals, pilot = regression.residuals, regression.survey.pilot
    assert isinstance(residuals, WorkingResiduals)
    name, y = residuals.family.name, pilot.responses(residuals.responses)
    if name == "binomial" and np.isin(y, [0, 1]).all():
        return {}
    predictor = residuals.predictor_at_matrix(pilot, regression.problem.pilot_design)
    weights = regression.pilot.root[:, 0] ** 2
    telling = weights >= LEAST_INFORMATION * np.average(pearson[:, 0] ** 2, weights=weights)
    if telling.sum() >= LEAST_ROWS and _variance_function(
        pilot.x[telling], predictor[telling], pearson[telling, 0], level
    ):
        return {Fault.VARIANCE_FUNCTION: np.ones(1, bool)}
    if name not in ("binomial", "poisson") or regression.variance is not None:
        return {}
    squares = pearson**2
    margin = -scipy.special.ndtri(level / 2) * squares.std(axis=0) / np.sqrt(len(squares))
    return {Fault.OVERDISPERSION: squares.mean(axis=0) > np.maximum(OVERDISPERSED, 1 + margin)}


def _falling_spectrum(residuals: Array) -> Array:
    """The z-score of the power at periods of 4 to 6 rows, against that at periods of 2 to 3.

    Detail that a sketch could follow has no power at either. Serial correlation has more at the
    longer periods.
    """
    taper = np.sin(np.linspace(0, np.pi, len(residuals)))
    tapered = diagnostics.capped(residuals) * taper[:, None]
    power = np.abs(np.fft.rfft(tapered, axis=0)) ** 2 + np.finfo(float).tiny
    frequency = np.fft.rfftfreq(len(residuals))
    slower, faster = power[(frequency >= 1 / 6) & (frequency < 1 / 4)], power[frequency >= 1 / 3]
    # The taper makes neighbouring ordinates dependent, which raises a mean's variance by half.
    deviation = np.sqrt(1.5 * (1 / len(slower) + 1 / len(faster)))
    return np.log(slower.mean(axis=0) / faster.mean(axis=0)) / deviation


def noise_faults(
    regression: Regression, ridge: Ridge, residuals: Array, unresolved: Array
) -> dict[Fault, Array]:
    """Mark the responses that show each fault.

    `residuals` are the fit's, on the pilot. Those that are `unresolved` still vary with x.
    """
    if len(residuals) < LEAST_ROWS:
        return {}
    x, null = regression.pilot.x, regression.null
    saturated = null.dof - ridge.dof > SATURATED * ridge.spectrum.rank
    # When the sketch, or rounding, limits the fit, the residuals say nothing of the noise.
    legible = ~(saturated & (ridge.rss < MOSTLY_SIGNAL * null.rss)) & (ridge.rss > 1e-12 * null.rss)
    level = LEVEL / len(regression.rows.encodings["y"].codes)

    ordered = regression.survey.in_order_of_x
    serial = _autocorrelated(regression.pilot.positions, residuals, level) & ~(saturated | ordered)
    if null.absorbed > MANY_LEVELS * null.n:
        return {Fault.SERIAL: serial & legible}

    if regression.residuals.family.gaussian:
        unequal = _unequal(x, regression.survey.pilot_order, residuals, level)
        if x.shape[1] > 1:
            # Here no difference cancels the remainder, which gathers where rows are sparse.
            share = np.where(saturated, MOSTLY_NOISE_IF_SATURATED, MOSTLY_NOISE)
            unequal &= ridge.rss > share * null.rss
        faults = {Fault.UNEQUAL: unequal}
    else:
        faults = _family_faults(regression, residuals, level)
    faults = {fault: found & legible for fault, found in faults.items()}

    serial = (serial | _variogram(residuals, level)) & legible
    if ordered and len(x) == null.n and unresolved.any():
        # Neighbours in x are neighbours in time, so either the sketch or the noise is at fault.
        serial = np.where(unresolved, _falling_spectrum(residuals) > LIKELIER_SERIAL, serial)
    return faults | {Fault.SERIAL: serial}
