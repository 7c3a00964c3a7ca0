"""What a fit says of a curve's shape: its test, where it rises and falls, and where it turns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rpkrr._inference.distance import Distance
from rpkrr._inference.shapes import peaks, trends
from rpkrr._inference.shapes.cone_test import NULLS, ShapeEvidence, cone_test
from rpkrr._results import effects, variables
from rpkrr._results.prediction import Fitted
from rpkrr._results.variables import Variable, variable
from rpkrr._results.windows import FEW_VALUES, Curve
from rpkrr._runtime import checks
from rpkrr._runtime.errors import UninformativeError
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: A turning point is sought among so many points, and then refined between its neighbours.
_POINTS = 160
#: Trends are read from so many windows at most, since their pairs cost the cube of that number.
_TREND_WINDOWS = 128


def curves_of(fitted: Fitted, column: Any, by: Any) -> list[Curve]:
    """One for each value of `by`."""
    target = variable(fitted, "column", column)
    if target.code.labelled:
        raise ValueError(f"column names {target.name}, which is categorical and has no shape")
    if not any(effects.parts_of(fitted, [target])):
        raise ValueError(f"column names {target.name}, which is in no fixed term of the fit")
    settings = variables.crossed(effects.values_by(fitted, [target], by))
    effects.require_fixed(fitted, settings)
    count = len(next(iter(settings.values()), [0]))
    each = [{one: values[j : j + 1] for one, values in settings.items()} for j in range(count)]
    return [Curve(fitted, 0, target, own) for own in each]


def _range(target: Variable, between: Any) -> tuple[float, float]:
    """Either end may be None."""
    if between is None:
        return -math.inf, math.inf
    if isinstance(between, str) or not hasattr(between, "__len__") or len(between) != 2:
        raise TypeError(f"between must be a pair of values of {target.name}; got {between!r}")
    low, high = (
        default if end is None else float(target.read("between", end)[0])
        for end, default in zip(between, (-math.inf, math.inf), strict=True)
    )
    if not max(low, target.ends[0]) < min(high, target.ends[-1]):
        raise ValueError(
            f"between must be a lower and a higher value, with some of {target.name}'s fitted "
            f"range between them; got {between!r}"
        )
    return low, high


def _where(curves: Sequence[Curve], taken: Sequence[str]) -> dict[str, Any]:
    """The columns that say which curve each row is of. A name that is `taken` gains a "_"."""
    return {
        one.name + "_" * (one.name in taken): one.tabulated(
            np.array([curve.by[one][0] for curve in curves])
        )
        for one in (curves[0].by if curves else ())
    }


def _tabulated(target: Variable, values: Sequence[float]) -> Any:
    return target.tabulated(np.array(values, float))


def evidence_of(
    curve: Curve, null: str, tolerance: float, low: float = -math.inf, high: float = math.inf
) -> ShapeEvidence:
    """It refuses a curve of which the model can say nothing."""
    found = curve.in_windows(low, high)
    name = curve.target.name
    if found is None or len(found[0].places) < 2 + (null in ("convex", "concave")):
        where = "" if math.isinf(low) and math.isinf(high) else " between those"
        problem = f"{name} has too few values or rows{where} to tell whether its effect is {null}"
        raise UninformativeError("x", problem)
    evidence = cone_test(*found, null, tolerance)
    if evidence is None:
        raise UninformativeError(
            "x",
            f"the model cannot tell whether the effect of {name} is {null}: that effect is a line "
            "by its form, or the other terms determine it",
        )
    return evidence


def shape_test(
    fitted: Fitted, column: Any, null: str, by: Any, between: Any, tolerance: float
) -> dict[str, Any]:
    checks.choice("null", null, NULLS)
    tolerance = checks.not_negative("tolerance", tolerance)
    curves = curves_of(fitted, column, by)
    target = curves[0].target
    low, high = _range(target, between)
    figures = np.full((6, len(curves)), np.nan)
    refusals = []
    with serial_blas():
        for j, curve in enumerate(curves):
            try:
                found = evidence_of(curve, null, tolerance, low, high)
            except UninformativeError as error:
                refusals.append(error)
                continue
            distance: Distance = found.distance
            bounds = np.ravel([distance.estimate, *distance.interval(0.95)])
            figures[:, j] = found.log_pvalue, *bounds, found.start, found.end
    if len(refusals) == len(curves):
        raise refusals[0]
    if refusals:
        warn(f"{len(refusals):,} of these rows are NaN: {refusals[0]}")
    columns = {"pvalue": np.exp(figures[0]), "log_pvalue": figures[0]}
    columns |= zip(("distance", "distance_lower", "distance_upper"), figures[1:4], strict=True)
    columns |= {"start": _tabulated(target, figures[4]), "end": _tabulated(target, figures[5])}
    return _where(curves, list(columns)) | columns


def trends_of(curves: Sequence[Curve], level: float) -> list[tuple[Curve, trends.Trend]]:
    """The level holds for all the curves at once, by Šidák's rule."""
    level = checks.fraction("level", level) ** (1 / len(curves))
    found = []
    with serial_blas():
        for curve in curves:
            if windows := curve.in_windows(most=_TREND_WINDOWS):
                found += [(curve, one) for one in trends.trends(windows[0], level)]
    return found


def trends_table(fitted: Fitted, column: Any, by: Any, level: float) -> dict[str, Any]:
    curves = curves_of(fitted, column, by)
    found = trends_of(curves, level)
    starts, ends, estimates, reaches = np.reshape([one for _, one in found], (-1, 4)).T
    columns = {
        "start": _tabulated(curves[0].target, starts),
        "end": _tabulated(curves[0].target, ends),
        "direction": ["rises" if one > 0 else "falls" for one in estimates],
        "estimate": estimates,
        "lower": estimates - reaches,
        "upper": estimates + reaches,
    }
    none = {name: values[:0] for name, values in _where(curves, list(columns)).items()}
    return none | _where([curve for curve, _ in found], list(columns)) | columns


def turning_point(
    curve: Curve, sign: float, level: float, low: float = -math.inf, high: float = math.inf
) -> Array:
    """Where `sign` times the fit's curve is greatest, and the bounds of where the true one is."""
    grid = curve.grid(_POINTS)
    is_discrete = curve.target.values(FEW_VALUES) is not None
    ends = np.clip([low, high], grid[0], grid[-1])
    if is_discrete:
        grid = grid[(ends[0] <= grid) & (grid <= ends[1])]
    else:
        start, stop = np.interp(ends, grid, np.arange(len(grid)))
        grid = np.interp(np.linspace(start, stop, _POINTS), np.arange(len(grid)), grid)
    if not len(grid):
        raise ValueError(f"between holds none of the values of {curve.target.name}")
    left = peaks.unbeaten(curve.at_points(grid), sign, level)
    # Next to no rows could beat a thin tail. It counts only if the curve is not shown to turn
    # before it, or is shown to be higher there, or the caller has named that end.
    _, lowest, highest, _ = curve.target.ends
    bulk = np.flatnonzero((lowest <= grid) & (grid <= highest))
    if np.isin(left, bulk).any():
        if math.isinf(low) and bulk[0] not in left:
            left = left[left > bulk[0]]
        if math.isinf(high) and bulk[-1] not in left:
            left = left[left < bulk[-1]]
    first, last = left[0], left[-1]
    top = first + int(np.argmax(sign * curve.as_fitted(grid[first : last + 1])))
    estimate = grid[top]
    bounds = grid[[first, last]]
    if not is_discrete:  # The truth may lie anywhere up to a point that is beaten.
        before, after = grid.take([top - 1, top + 1], mode="clip")
        near = np.linspace(before, after, _POINTS + 1)
        estimate = near[np.argmax(sign * curve.as_fitted(near))]
        bounds = grid.take([first - 1, last + 1], mode="clip")
    return np.array([estimate, min(bounds[0], estimate), max(bounds[1], estimate)])


def turning_table(
    fitted: Fitted, column: Any, sign: float, by: Any, between: Any, level: float
) -> dict[str, Any]:
    level = checks.fraction("level", level)
    curves = curves_of(fitted, column, by)
    target = curves[0].target
    low, high = _range(target, between)
    with serial_blas():
        found = np.array([turning_point(curve, sign, level, low, high) for curve in curves]).T
    names = "estimate", "lower", "upper"
    columns = {name: _tabulated(target, own) for name, own in zip(names, found, strict=True)}
    return _where(curves, names) | columns
