"""What each picture shows, as plain data. `drawing` puts it on the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._input.encoding import Code
from rpkrr._results.curve import Curve
from rpkrr._results.digest import DataDigest
from rpkrr._runtime import checks
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array

#: Points along a curve: more than a screen resolves.
_POINTS = 400
#: The outer 0.5% of x are trimmed at an end where they take more than this share of the axis.
_TRIMMED = 0.1


@dataclass(frozen=True)
class Line:
    label: str
    x: Array
    y: Array


@dataclass(frozen=True)
class CurvePicture:
    """A fit with its band, the null fit if it is to be shown, and binned means of the data."""

    x_label: str
    y_label: str
    title: str
    fit: Line
    lower: Array
    upper: Array
    band_label: str
    null: Line | None
    means: Line | None


def index(argument: str, value: int | str, names: Sequence[str]) -> int:
    """The place of a column or a response, given by name or by position."""
    if isinstance(value, str):
        return names.index(checks.choice(argument, value, names))
    return checks.integer(argument, value, 0, len(names) - 1)


def _shown(values: Array, code: Code) -> Array:
    """Back from the fit's coordinates to the caller's."""
    if code.kind != "datetime":
        return values + float(code.origin)
    return np.datetime64(code.origin, "s") + (values * 1e6).astype("timedelta64[us]")


def _grid(quantiles: Array, trim: bool) -> Array:
    least, low, _, high, most = quantiles
    spare = _TRIMMED * (most - least) if trim and high > low else math.inf
    start = low if low - least > spare else least
    stop = high if most - high > spare else most
    return np.linspace(start, stop, _POINTS)


def _null_values(curve: Curve, data: DataDigest, j: int, k: int, grid: Array) -> Array | None:
    values = curve.values(data.along(j, grid), curve.null_coef)[:, k]
    if not len(data.known):
        return values
    known = data.known[:, min(1 + k, data.known.shape[1] - 1)]
    return None if np.isnan(known).any() else values + np.interp(grid, data.known[:, 0], known)


def curve_picture(
    curve: Curve,
    data: DataDigest,
    j: int,
    k: int,
    *,
    sampled: bool,
    null: str | None = None,
    title: str = "",
    level: float = 0.95,
    trim: bool = True,
) -> CurvePicture:
    """Response k along column j. `null` names the null model, if it is to be shown."""
    level = checks.fraction("level", level)
    grid = _grid(data.quantiles[:, j], checks.flag("trim", trim))
    x, rows = curve.inputs["x"], data.along(j, grid)
    along = _shown(grid, x.codes[j])
    bins = data.means[(data.means[:, 0] >= grid[0]) & (data.means[:, 0] <= grid[-1])]
    null_line = means = None
    with serial_blas():
        centre = curve.values(rows, curve.coef)[:, k]
        reach = curve.standard_errors(rows)[:, k] * curve.uncertainty.critical_value(level)[k]
        if null is not None and (values := _null_values(curve, data, j, k, grid)) is not None:
            null_line = Line(f"null ({null})", along, values)
        if len(bins):
            dots = curve.values(data.along(j, bins[:, 0]), curve.coef)[:, k] + bins[:, 1 + k]
            means = Line(
                "binned means" + " (sample)" * sampled, _shown(bins[:, 0], x.codes[j]), dots
            )
    return CurvePicture(
        x_label=x.labels[j] + " (s)" * (x.codes[j].kind == "timedelta"),
        y_label=curve.inputs["y"].labels[k],
        title=title,
        fit=Line("fit", along, centre),
        lower=centre - reach,
        upper=centre + reach,
        band_label=f"{100 * level:g}% band",
        null=null_line,
        means=means,
    )
