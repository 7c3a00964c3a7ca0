"""A constrained curve's effects and slopes, whose bounds are tightened along their rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rpkrr._results import variables
from rpkrr._results.estimates import Estimates
from rpkrr._results.prediction import Fitted
from rpkrr._results.shaped_bounds import ShapedCurve, shaped_curves, tightened
from rpkrr._results.variables import Settings, Variable
from rpkrr._runtime.types import Array
from rpkrr._terms.shaped import Shape

#: A transform's direction is found over this share of its column's range.
_STEP = 1e-6


def shaped_curve(fitted: Fitted, targets: Sequence[Variable]) -> ShapedCurve | None:
    """The constrained curve that is all of one target's effect, if there is one."""
    sources = fitted.curve.inputs["x"].sources
    for one in shaped_curves(fitted.curve, fitted.terms):
        if list(targets) == [Variable("x", j, fitted) for j in sources([one.splines.column])]:
            return one
    return None


def _tightened(
    target: Variable, settings: Settings, places: Array, found: Estimates, shape: Shape
) -> Estimates:
    """Among the rows that differ only in the target, at these places along the curve."""
    others = [values for one, values in settings.items() if one != target]
    groups = np.unique(np.column_stack([0 * places, *others]), axis=0, return_inverse=True)[1]
    lower, upper = found.lower.copy(), found.upper.copy()
    for group in range(groups.max() + 1):
        rows = np.flatnonzero((groups.ravel() == group) & ~np.isnan(found.estimate))
        distinct, first, back = np.unique(places[rows], return_index=True, return_inverse=True)
        if len(distinct) > shape.order:
            bounds = tightened(distinct, lower[rows[first]], upper[rows[first]], shape)
            lower[rows], upper[rows] = (one[back] for one in bounds)
    return replace(
        found, lower=np.fmin(lower, found.estimate), upper=np.fmax(upper, found.estimate)
    )


def _with_signs(found: Estimates, signs: Array) -> Estimates:
    """Of quantities that have these signs, or are 0."""
    low, high = np.where(signs >= 0, 0.0, -np.inf), np.where(signs <= 0, 0.0, np.inf)
    estimate, lower, upper = np.clip([found.estimate, found.lower, found.upper], low, high)
    return replace(found, estimate=estimate, lower=lower, upper=upper)


def _places(fitted: Fitted, shaped: ShapedCurve, settings: Settings) -> Array:
    count = len(next(iter(settings.values())))
    return shaped.values(variables.rows_at(fitted, settings, count))


def with_shape(
    fitted: Fitted,
    shaped: ShapedCurve,
    target: Variable,
    settings: Settings,
    reference: Settings,
    found: Estimates,
) -> Estimates:
    places = _places(fitted, shaped, settings)
    if reference and shaped.shape.order == 1:
        changes = places - _places(fitted, shaped, reference)
        found = _with_signs(found, shaped.shape.sign * np.sign(changes))
    return _tightened(target, settings, places, found, shaped.shape)


def with_shape_of_slopes(
    fitted: Fitted, shaped: ShapedCurve, target: Variable, settings: Settings, found: Estimates
) -> Estimates:
    """Those of a monotone curve have one sign, and those of a convex one increase."""
    shape, x = shaped.shape, settings[target]
    if shape.order == 1:
        further = settings | {target: x + _STEP * np.ptp(target.ends)}
        changes = _places(fitted, shaped, further) - _places(fitted, shaped, settings)
        return _with_signs(found, shape.sign * np.sign(changes))
    if shaped.splines.column != target.index:
        return found
    return _tightened(target, settings, x, found, Shape(1, shape.sign))
