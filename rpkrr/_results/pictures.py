"""What each picture shows, as plain data. `drawing` puts it on the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._input.encoding import Code, Encoding
from rpkrr._model.families import IDENTITY
from rpkrr._results import bands
from rpkrr._results.digest import DataDigest
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.prediction import Fitted
from rpkrr._runtime import checks
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array

#: Points along a curve: more than a screen resolves.
_POINTS = 400
#: Every so many of them make a side of a surface.
_SURFACE_STEP = 7
#: The outer 0.5% of x are trimmed at an end where they take more than this share of the axis.
_TRIMMED = 0.1


@dataclass(frozen=True)
class Line:
    label: str
    x: Array
    y: Array


@dataclass(frozen=True)
class CurvePicture:
    """A fit with its band, the null fit if it is to be shown, and binned means of the data.

    With `levels`, x is categorical and counts them.
    """

    x_label: str
    y_label: str
    title: str
    fit: Line
    lower: Array
    upper: Array
    band_label: str
    null: Line | None
    means: Line | None
    levels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Axis:
    """Where a column is drawn. With `levels` it is categorical, and `places` counts them."""

    label: str
    places: Array
    levels: tuple[str, ...]


@dataclass(frozen=True)
class SurfacePicture:
    """`values` has a row for each place of `y`."""

    title: str
    x: Axis
    y: Axis
    values: Array


def index(argument: str, value: int | str, names: Sequence[str]) -> int:
    """The place of a column or a response, given by name or by position."""
    if isinstance(value, str):
        return names.index(checks.choice(argument, value, names))
    return checks.integer(argument, value, 0, len(names) - 1)


def shown(values: Array, code: Code) -> Array:
    """Back from the fit's coordinates to the caller's."""
    if code.kind != "datetime":
        return values + float(code.origin)
    return np.datetime64(code.origin, "s") + (values * 1e6).astype("timedelta64[us]")


def grid_of(quantiles: Array, code: Code, trim: bool) -> Array:
    """Where to draw a column, in the fit's coordinates."""
    if code.labelled:
        return np.arange(len(code.levels), dtype=float)
    least, low, _, high, most = quantiles
    spare = _TRIMMED * (most - least) if trim and high > low else math.inf
    start = low if low - least > spare else least
    stop = high if most - high > spare else most
    return np.linspace(start, stop, _POINTS)


def _null_values(
    curve: FittedFunction, data: DataDigest, j: int, k: int, grid: Array
) -> Array | None:
    values = curve.values(data.along(j, grid), null=True)[:, k]
    if not len(data.known):
        return values
    known = data.known[:, min(1 + k, data.known.shape[1] - 1)]
    return None if np.isnan(known).any() else values + np.interp(grid, data.known[:, 0], known)


def x_label(x: Encoding, j: int) -> str:
    return x.labels[j] + " (s)" * (x.codes[j].kind == "timedelta")


def curve_picture(
    fitted: Fitted,
    j: int,
    k: int,
    *,
    sampled: bool,
    null: str | None = None,
    title: str = "",
    level: float = 0.95,
    trim: bool = True,
    kind: str = "pointwise",
    scale: str = "response",
) -> CurvePicture:
    """The part's k-th response along column j. `null` names the null model, to show it too."""
    curve, data, level = fitted.curve, fitted.digest, checks.fraction("level", level)
    simultaneous = checks.choice("kind", kind, ["pointwise", "simultaneous"]) == "simultaneous"
    on_link = checks.choice("scale", scale, ["response", "link"]) == "link"
    link, x = IDENTITY if on_link else curve.family.link, curve.inputs["x"]
    grid = grid_of(data.quantiles[:, j], x.codes[j], checks.flag("trim", trim))
    rows, along = data.along(j, grid), shown(grid, x.codes[j])
    bins = data.means[(data.means[:, 0] >= grid[0]) & (data.means[:, 0] <= grid[-1])]
    null_line = means = None
    with serial_blas(), np.errstate(over="ignore"):
        centre, contrasts = curve.values(rows)[:, k], curve.contrasts(rows)
        reach = curve.standard_errors(rows, contrasts) * curve.critical_values(contrasts, level)
        reach = (reach * bands.widening(curve, data, level) if simultaneous else reach)[:, k]
        lower, upper = link.mean(centre - reach), link.mean(centre + reach)
        if null is not None and (values := _null_values(curve, data, j, k, grid)) is not None:
            null_line = Line(f"null ({null})", along, link.mean(values))
        if len(bins):
            # A working residual times dμ/dη is a residual of y.
            mean = link.mean(curve.values(data.along(j, bins[:, 0]))[:, k])
            label = "binned means" + " (sample)" * sampled
            means = Line(
                label, shown(bins[:, 0], x.codes[j]), mean + link.slope(mean) * bins[:, 1 + k]
            )
    name = curve.inputs["y"].labels[fitted.responses[k]]
    return CurvePicture(
        x_label=x_label(x, j),
        y_label=name if link is curve.family.link else f"{curve.family.link.name} of {name}",
        title=title,
        fit=Line("fit", along, link.mean(centre)),
        lower=lower,
        upper=upper,
        band_label=f"{100 * level:g}% {'simultaneous ' * simultaneous}band",
        null=null_line,
        means=means,
        levels=tuple(map(str, x.codes[j].levels)),
    )


@dataclass(frozen=True)
class PartialEffect:
    """One term of an additive fit, in these `columns` of x: X's columns from `start`, centred."""

    fitted: Fitted
    columns: tuple[int, ...]
    start: int
    centre: Array

    def _matrix(self, grids: Sequence[Array]) -> Array:
        """X at every combination of the columns' values, with the other terms set to zero."""
        data, own = self.fitted.digest, slice(self.start, self.start + len(self.centre))
        points = np.column_stack([one.ravel() for one in np.meshgrid(*grids)])
        x = np.tile(data.quantiles[2], (len(points), 1))
        x[:, self.columns] = points
        full = self.fitted.curve.matrix(data.at(x))
        matrix = np.zeros_like(full)
        matrix[:, own] = full[:, own] - self.centre
        return matrix

    def picture(self, title: str, level: float, trim: bool) -> CurvePicture | SurfacePicture:
        curve, level, trim = (
            self.fitted.curve,
            checks.fraction("level", level),
            checks.flag("trim", trim),
        )
        x, grids, axes = curve.inputs["x"], [], []
        for j in self.columns:
            code = x.codes[j]
            grid = grid_of(self.fitted.digest.quantiles[:, j], code, trim)
            grids.append(grid if code.labelled or len(self.columns) == 1 else grid[::_SURFACE_STEP])
            axes.append(Axis(x_label(x, j), shown(grids[-1], code), tuple(map(str, code.levels))))
        with serial_blas():
            matrix = self._matrix(grids)
            values = (matrix @ curve.coef)[:, 0]
            if len(axes) == 2:
                return SurfacePicture(title, axes[0], axes[1], values.reshape(len(grids[1]), -1))
            contrasts = matrix @ curve.to_coordinates
            errors = curve.uncertainty.standard_errors(contrasts)
            reach = (errors * curve.critical_values(contrasts, level))[:, 0]
        name, link = curve.inputs["y"].labels[0], curve.family.link
        return CurvePicture(
            x_label=axes[0].label,
            y_label=f"effect on {name}" if link is IDENTITY else f"effect on {link.name} of {name}",
            title=title,
            fit=Line("partial effect", axes[0].places, values),
            lower=values - reach,
            upper=values + reach,
            band_label=f"{100 * level:g}% band",
            null=None,
            means=None,
            levels=axes[0].levels,
        )
