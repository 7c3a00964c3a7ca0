"""Find where the pilot rows' residuals show serial correlation, or a model that is too coarse.

A finding must be both significant and large. What the fit missed of a strong signal would
pass for correlation, so that check uses differences in which a smooth remainder cancels.
"""

from collections.abc import Mapping, Sequence
from enum import Enum
from itertools import compress

import numpy as np
import scipy.special

from rpkrr._ext import diagnostics
from rpkrr._fit import adequacy
from rpkrr._fit.spectrum import decompose
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import Smooth
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn
from rpkrr._sweep.survey import Survey
from rpkrr._terms.terms import Term

# Nothing reads these findings but the warnings.
#: Each check's chance of a false warning, shared among the responses.
LEVEL = 0.001
#: Neighbours must correlate by this much.
SERIAL = 0.1
#: Fewer residuals than this show no correlation.
LEAST_ROWS = 40
#: A fit that uses over this share of the sketch's dimensions may be limited by the sketch.
CROWDED = 0.5
#: A term that misses this share of the residual variance limits the fit, unless the fit leaves
#: under the second share of the variance that it started from.
LIMITING, NEGLIGIBLE = 0.1, 1e-4
#: Where something is amiss for certain, this z-score says that it is the noise and not the sketch.
LIKELIER_SERIAL = 2.0
#: With more fixed effects to a row, and over the second number, their fit itself makes the
#: residuals correlated negatively.
MANY_LEVELS, FEW_LEVELS = 0.02, 20


class Fault(Enum):
    """Each value is the warning, for the `responses` that show the fault."""

    SERIAL = (
        "the residuals of {responses} show serial correlation, but the rows are taken as "
        'independent; use errors="hac" if they are in time order, or errors="cluster" with groups'
    )
    SKETCH = "the sketch is too small for the detail in {responses}, and limits the fit; {way_out}"


def _is_formula(survey: Survey) -> bool:
    return survey.encodings["x"].recipe is not None


def warn_of(faults: Mapping[int, Sequence[Fault]], survey: Survey) -> None:
    """One warning for each kind of fault, which names the responses that show it."""
    way_out = "raise any k in the formula" if _is_formula(survey) else "raise sketch_size"
    for fault in Fault:
        showing = [survey.response_names[j] for j in sorted(faults) if fault in faults[j]]
        if showing:
            warn(fault.value.format(responses=listed(showing), way_out=way_out))


class _Confounded(str):
    """A warning that keeps its names, so that a table can give one for all its rows."""

    coarse: str
    tested: list[str]


def _confounded(coarse: str, tested: list[str], survey: Survey) -> _Confounded:
    limit = "any k in the formula" if _is_formula(survey) else "any limit on its size"
    shares, its = (
        ("shares", "its p-value is") if len(tested) == 1 else ("share", "their p-values are")
    )
    message = _Confounded(
        f"the model is too coarse in {coarse}, and can grow no more. {listed(tested, 20)} {shares} "
        f"what it misses, so {its} not to be trusted; add that structure as a column, such as the "
        f"season or the cell, or raise {limit}"
    )
    message.coarse, message.tested = coarse, tested
    return message


def warn_together(messages: Sequence[str], survey: Survey) -> None:
    """Those of a table's rows. The rows that one coarse term puts in doubt share a warning."""
    doubted: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        if isinstance(message, _Confounded):
            doubted.setdefault(message.coarse, []).extend(message.tested)
        else:
            warn(message)
    for coarse, tested in doubted.items():
        warn(str(_confounded(coarse, tested, survey)))


def warn_if_confounded(null: Regression, tested: Term, coarse: Sequence[Term]) -> None:
    """What a null's `coarse` terms miss of y is bias, as far as they miss the same of x."""
    if not coarse:
        return
    root = null.pilot.read(null.residuals.select(np.arange(1)))[0]
    if tested.eliminated:  # Any of a factor's functions is as smooth as another.
        leading = np.cos(tested.columns[0].sample[:, None] ** 2 * [1, 2, 3])
    else:
        spectrum = decompose(null, tested, tested.components[0].features, projected=True)
        leading = null.pilot.times(spectrum.to_scores[:, :3])
    of_x = root, root * leading
    shared = adequacy.in_residuals(coarse, null, of_x).coarse_terms(np.arange(leading.shape[1]))
    if shared:
        warn(_confounded(listed([term.name for term in shared]), [tested.name], null.survey))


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


def _serial(regression: Regression, smooth: Smooth, residuals: Array, detailed: Array) -> Array:
    survey, problem = regression.survey, regression.working.problem
    critical = -scipy.special.ndtri(LEVEL / len(survey.responses) / 4)
    # Positive correlation at lag 1. It sees slow drifts too, but also a remainder in sorted x.
    lagged = diagnostics.at_lag_one(residuals, survey.pilot.positions)
    serial = (lagged.zscore > critical) & (lagged.size > SERIAL)
    if serial.any():
        serial &= (smooth.saturation < CROWDED) & (not survey.in_order_of_x)
    if problem.spent + problem.to_fixed.shape[1] > max(MANY_LEVELS * survey.n, FEW_LEVELS):
        return serial
    # Correlation of either sign that fades within three rows. A smooth remainder cancels.
    rise = diagnostics.variogram(residuals)
    serial |= (abs(rise.zscore) > critical) & (abs(rise.size) > SERIAL)
    if detailed.any() and survey.in_order_of_x and survey.in_pilot:
        # Neighbours in x are neighbours in time, so either the mean or the noise had that detail.
        serial = np.where(detailed, _falling_spectrum(residuals) > LIKELIER_SERIAL, serial)
    return serial


def faults(
    regression: Regression,
    smooth: Smooth,
    at_pilot: tuple[Array, Array],
    missed: Array,
    refined: bool,
    independent: bool,
) -> dict[int, list[Fault]]:
    """Each response's faults, from what a `smooth` of the regression's residuals leaves.

    `at_pilot` has the roots of the pilot's weights and those weighted residuals. They still hold
    detail with the share `missed` of their variance, though the terms may have been `refined`.
    """
    # When the sketch, or rounding, limits the fit, the residuals say nothing of the noise.
    left = smooth.rss / np.maximum(regression.working.sums.squares, np.finfo(float).tiny)
    limited = (missed > LIMITING) & (left > NEGLIGIBLE)
    serial = np.zeros_like(limited)
    # The events and the failures of a frequency table's cell are neighbours, and cancel.
    in_order = independent and not regression.working.outcome.may_be_trials
    # Nor do a level's working residuals lose their likeness when its random effect is taken out.
    in_order &= regression.working.random is None or regression.residuals.family.linear
    if in_order and len(at_pilot[1]) >= LEAST_ROWS:
        serial = _serial(regression, smooth, at_pilot[1], refined | (missed > 0))
        limited &= ~serial  # Serial correlation can pass for detail.
    if regression.survey.clusters:  # Their effects would pass for detail in what they share.
        limited = np.zeros_like(limited)
    serial &= left > NEGLIGIBLE**3
    limited &= independent | (smooth.saturation > adequacy.SATURATED)
    found = {}
    for j, *marks in zip(regression.responses.tolist(), serial, limited, strict=True):
        found[j] = list(compress((Fault.SERIAL, Fault.SKETCH), marks))
    return found
