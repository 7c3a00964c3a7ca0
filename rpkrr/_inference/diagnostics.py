"""Find where the pilot rows' residuals belie errors="iid", or the family, by enough to matter.

A finding must be both significant and large. What the fit missed of a strong signal would
pass for either fault, so each check uses differences in which a smooth remainder cancels.
"""

from collections.abc import Mapping, Sequence
from enum import Enum

import numpy as np
import scipy.special

from rpkrr._ext import diagnostics, linalg
from rpkrr._inference.alternative import Smooth
from rpkrr._model import adequacy
from rpkrr._model.residuals import WorkingResiduals
from rpkrr._model.spectrum import decompose
from rpkrr._model.terms import Term
from rpkrr._model.working_model import Regression
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn

# Nothing reads these findings but the warnings. tests/inference/test_diagnostics.py checks how
# often each is raised, with and without its fault.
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
CROWDED = 0.5
#: A term that misses this share of the residual variance limits the fit, unless the fit leaves
#: under the second share of the variance that it started from.
LIMITING, NEGLIGIBLE = 0.1, 1e-4
#: In several columns, missed signal passes for unequal variance unless the fit leaves this share.
MOSTLY_NOISE = 0.5
#: A family is belied by a dispersion above this, or by one that varies by this share of its mean.
OVERDISPERSED, VARYING_DISPERSION = 1.5, 0.25
#: A row's squared residual is nearly always far below its mean if the row's working weight, over
#: the dispersion, is less than this: a count that is expected one time in ten.
LEAST_INFORMATION = 0.1
#: Where something is amiss for certain, this z-score says that it is the noise and not the sketch.
LIKELIER_SERIAL = 2.0
#: With more fixed effects to a row, and over the second number, their fit itself makes the
#: residuals unequal and correlated negatively.
MANY_LEVELS, FEW_LEVELS = 0.02, 20
#: A smooth that moves η by more than this has means too rough to judge a family's variance by.
LARGEST_STEP = 1.0
#: The variance is modelled by cubics in at most this many columns of x.
COLUMNS = 16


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
    SKETCH = (
        "the sketch is too small for the detail in {}, and limits the fit; raise sketch_size, or "
        "in a formula any k"
    )


def warn_of(faults: Mapping[int, Sequence[Fault]], names: Sequence[str]) -> None:
    """One warning for each kind of fault, which names the responses that show it."""
    for fault in Fault:
        if showing := [names[j] for j, found in sorted(faults.items()) if fault in found]:
            warn(fault.value.format(listed(showing)))


def warn_if_confounded(null: Regression, tested: Term, coarse: Sequence[Term]) -> None:
    """What a null's `coarse` terms miss of y is bias, as far as they miss the same of x."""
    if not coarse:
        return
    spectrum = decompose(null, tested, tested.components[0].features, projected=True)
    root, leading = (
        null.pilot.read(null.residuals.select(np.arange(1)))[0],
        spectrum.to_scores[:, :3],
    )
    of_x = root, root * null.pilot.times(leading)
    shared = adequacy.in_residuals(coarse, null, of_x).coarse_terms(np.arange(leading.shape[1]))
    if shared:
        warn(
            f"the model is too coarse in {listed([term.name for term in shared])}, and can grow no "
            f"more. {tested.name} shares what it misses, so its p-value is not to be trusted; add "
            "that structure as a column, such as the season or the cell, or leave sketch_size out"
        )


def unequal(x: Array, order: Array, residuals: Array, level: float) -> Array:
    """Koenker's (1981) test: regress the squared residuals on cubics in the ranks of x."""
    if x.shape[1] == 1:
        first, second = order[:-1:2], order[1::2]
        x, residuals = x.take(first, 0), residuals.take(first, 0) - residuals.take(second, 0)
    terms, count = diagnostics.rank_powers(x[:, :COLUMNS], 3), len(x)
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


def _variance_function(covariates: Array, squares: Array, telling: Array, level: float) -> Array:
    """Regress the `telling` squared Pearson residuals on the covariates' ranks, a term at a time.

    Their law differs from row to row though their mean does not, so they are not capped, and each
    slope has a robust standard error.
    """
    terms, count = diagnostics.rank_powers(covariates, 2), telling.sum(axis=0)
    total = np.einsum("ij,ij->j", squares, telling)
    centred = (squares - total / np.maximum(count, 1)) * telling
    slopes, critical = np.abs(terms @ centred), -scipy.special.ndtri(level / 4 / len(terms))
    significant = slopes > critical * np.sqrt(terms**2 @ centred**2)
    large = slopes > VARYING_DISPERSION * total * terms.std(axis=1)[:, None]
    return (significant & large).any(axis=0) & (count >= LEAST_ROWS)


def _family_faults(
    regression: Regression, smooth: Smooth, root: Array, residuals: Array, level: float
) -> dict[Fault, Array]:
    """The variance of 0/1 data cannot be wrong."""
    at, pilot, binary = regression.residuals, regression.pilot, regression.working.outcome.binary
    assert isinstance(at, WorkingResiduals)
    weights = root**2 * at.weight_factors
    dispersions = (root**2).T @ residuals**2 / np.sum(root**2)
    telling = (weights >= LEAST_INFORMATION * dispersions) & ~binary[at.responses]
    if telling.sum(axis=0).max() < LEAST_ROWS:
        return {}
    # The residuals are standardised at the η of the weights, from which the smooth is a step.
    eta = at.with_offset(pilot.block, pilot.times(at.about))
    step = pilot.times(at.coef + smooth.coef - at.about) / np.sqrt(at.weight_factors)
    near = np.abs(step * telling).max(axis=0) < LARGEST_STEP
    step = np.clip(step, -LARGEST_STEP, LARGEST_STEP)
    squares = residuals**2 * np.exp(-at.family.variance_slope(eta) * step)

    covariates = np.column_stack([eta[:, 0], pilot.block.x[:, :COLUMNS]])
    varying = near & _variance_function(covariates, squares, telling, level)
    law = at.family.distribution
    if not law.counts or law.shape or regression.working.variance is not None:
        return {Fault.VARIANCE_FUNCTION: varying}
    margin = -scipy.special.ndtri(level / 2) * squares.std(axis=0) / np.sqrt(len(squares))
    too_large = squares.mean(axis=0) > np.maximum(OVERDISPERSED, 1 + margin)
    return {Fault.VARIANCE_FUNCTION: varying, Fault.OVERDISPERSION: near & too_large & ~varying}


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


def _noise_faults(
    regression: Regression, smooth: Smooth, at_pilot: tuple[Array, Array], detailed: Array
) -> dict[Fault, Array]:
    survey, problem, (root, residuals) = regression.survey, regression.working.problem, at_pilot
    x, level = survey.pilot.x, LEVEL / len(survey.responses)
    serial = _autocorrelated(survey.pilot.positions, residuals, level)
    serial &= (smooth.saturation < CROWDED) & (not survey.in_order_of_x)
    if problem.spent + problem.to_fixed.shape[1] > max(MANY_LEVELS * survey.n, FEW_LEVELS):
        return {Fault.SERIAL: serial}

    serial |= _variogram(residuals, level)
    if detailed.any() and survey.in_order_of_x and survey.in_pilot:
        # Neighbours in x are neighbours in time, so either the mean or the noise had that detail.
        serial = np.where(detailed, _falling_spectrum(residuals) > LIKELIER_SERIAL, serial)
    if not regression.residuals.family.linear:
        return _family_faults(regression, smooth, root, residuals, level) | {Fault.SERIAL: serial}
    varying = unequal(x, survey.pilot_order, residuals, level)
    # The remainder gathers where rows are sparse. Differences cancel it only in one column, and
    # only if the smooth had functions to spare.
    cancels = (x.shape[1] == 1) & (smooth.saturation < adequacy.SATURATED)
    varying &= cancels | (smooth.rss > MOSTLY_NOISE * regression.fit.rss)
    return {Fault.UNEQUAL: varying, Fault.SERIAL: serial}


def faults(
    regression: Regression,
    smooth: Smooth,
    at_pilot: tuple[Array, Array],
    missed: Array,
    refined: bool,
    assumes_iid: bool,
) -> dict[int, list[Fault]]:
    """Each response's faults, from what a `smooth` of the regression's residuals leaves.

    `at_pilot` has the roots of the pilot's weights and those weighted residuals. They still hold
    detail with the share `missed` of their variance, though the terms may have been `refined`.
    """
    # When the sketch, or rounding, limits the fit, the residuals say nothing of the noise.
    left = smooth.rss / np.maximum(regression.working.sums.squares, np.finfo(float).tiny)
    limited, found = (missed > LIMITING) & (left > NEGLIGIBLE), {}
    if assumes_iid and len(at_pilot[1]) >= LEAST_ROWS:
        found = _noise_faults(regression, smooth, at_pilot, refined | (missed > 0))
        # Serial correlation can pass for detail, and missed detail for any other fault.
        serial = found[Fault.SERIAL]
        legible = (serial | (missed <= LIMITING)) & (left > NEGLIGIBLE**3)
        found, limited = {k: marks & legible for k, marks in found.items()}, limited & ~serial
    if regression.survey.clusters:  # Their effects would pass for detail in what they share.
        limited = np.zeros_like(limited)
    found[Fault.SKETCH] = limited & (assumes_iid | (smooth.saturation > CROWDED))
    each = enumerate(regression.responses.tolist())
    return {j: [fault for fault, marks in found.items() if marks[place]] for place, j in each}
