"""What each picture shows, as plain data. `drawing` puts it on the page."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from rpkrr._families.links import IDENTITY, LOG
from rpkrr._inference.shapes.cone_test import NULLS, nearest
from rpkrr._results import bands, effects, shapes, variables
from rpkrr._results.prediction import Fitted
from rpkrr._results.transformed import TransformedAxis
from rpkrr._results.variables import Settings, Variable
from rpkrr._results.windows import Curve
from rpkrr._runtime import checks
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array

#: Points along a curve, and along each side of a surface: as many as a page resolves.
_POINTS, _SURFACE_POINTS = 400, 80
#: A surface is blank further than this share of its sides from any row.
_TOO_FAR = 0.05
#: Only the commonest levels get a line each, up to the number of colours that can be told apart.
_MOST_LINES = 10


class _Default(int):
    """A column's place that the caller did not give."""


#: The first column of x; or both, if it has two.
EVERY_COLUMN: int = _Default(0)


@dataclass(frozen=True)
class Axis:
    """A column. With `levels`, its places count them. The data lie at the `rug`.

    `beyond` has the data's ends where the picture stops short of them.
    """

    label: str
    levels: tuple[str, ...] = ()
    rug: Array = field(default_factory=lambda: np.empty(0))
    beyond: tuple[Any, Any] = (None, None)


@dataclass(frozen=True)
class Line:
    """Where there is a band, it is from `lower` to `upper`."""

    label: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None


@dataclass(frozen=True)
class Marks:
    """Stretches along which one fit `rises` and `falls`, and its `turns`.

    A turn is a row of its place and its interval's ends, and has one of the `heights`.
    """

    rises: list[Line]
    falls: list[Line]
    turns: list[Array]
    heights: list[float]


@dataclass(frozen=True)
class CurvePicture:
    """Fits with their bands, the null fit if it is to be shown, and binned means of the data.

    `baseline` is the height of no effect. `legend` is the title of the fits' labels. Each fit may
    have its `marks`.
    """

    x: Axis
    y_label: str
    title: str
    fits: list[Line]
    band_label: str
    null: Line | None = None
    means: Line | None = None
    baseline: float | None = None
    legend: str = ""
    marks: list[Marks] = field(default_factory=list)


@dataclass(frozen=True)
class SurfacePicture:
    """`values` has a row for each of the `y_places`, and is NaN where there are no data."""

    x: Axis
    y: Axis
    label: str
    title: str
    x_places: Array
    y_places: Array
    values: Array
    baseline: float


def index(argument: str, value: int | str, names: Sequence[str]) -> int:
    """The place of a column or a response, given by name or by position."""
    if isinstance(value, str):
        return names.index(checks.choice(argument, value, names))
    return checks.integer(argument, value, 0, len(names) - 1)


def _places(one: Variable, values: Array) -> Array:
    """Where values lie on their axis."""
    if (levels := one.values(2)) is not None:
        return levels.searchsorted(values).astype(float)
    return values if one.code.kind == "timedelta" else one.shown(values)


def _axis(one: Variable, drawn: Array) -> Axis:
    if (levels := one.values(2)) is not None:
        return Axis(one.name, tuple(one.label(level) for level in levels))
    (least, _, _, most), low, high = one.ends, drawn.min(), drawn.max()
    rug = one.kept.points if one.kept else np.empty(0)
    ends = _places(one, np.array([least, most]))
    beyond = (ends[0] if least < low else None, ends[1] if most > high else None)
    label = one.name + " (s)" * (one.code.kind == "timedelta")
    return Axis(label, (), _places(one, rug[(low <= rug) & (rug <= high)]), beyond)


def _band_label(level: float, kind: str) -> str:
    simultaneous = checks.choice("kind", kind, ["pointwise", "simultaneous"]) == "simultaneous"
    return f"{100 * checks.fraction('level', level):g}% {'simultaneous ' * simultaneous}band"


def _null_values(fitted: Fitted, column: Variable, k: int, grid: Array) -> Array | None:
    values, known = (
        fitted.curve.values(fitted.digest.along(column.index, grid), null=True)[:, k],
        fitted.digest.known,
    )
    if not len(known):
        return values
    own = known[:, min(1 + k, known.shape[1] - 1)]
    return None if np.isnan(own).any() else values + np.interp(grid, known[:, 0], own)


def curve_picture(
    fitted: Fitted,
    j: int,
    k: int,
    *,
    null: str | None = None,
    title: str = "",
    level: float = 0.95,
    trim: bool = True,
    kind: str = "pointwise",
    scale: str = "response",
    trends: bool = False,
) -> CurvePicture:
    """The part's k-th response along column j. `null` names the null model, to show it too."""
    curve, data, column = fitted.curve, fitted.digest, Variable("x", j, fitted)
    band_label, own = _band_label(level, kind), curve.family.link
    link = IDENTITY if checks.choice("scale", scale, ["response", "link"]) == "link" else own
    if fitted.has_offset and link is not IDENTITY:  # A probability at no offset would mislead.
        link = LOG if own.ratio else IDENTITY
    grid = column.grid(_POINTS, checks.flag("trim", trim))
    rows, along = data.along(j, grid), _places(column, grid)
    bins = data.means[(data.means[:, 0] >= grid[0]) & (data.means[:, 0] <= grid[-1])]
    null_line = means = None
    with serial_blas(), np.errstate(over="ignore"):
        centre, contrasts = curve.values(rows)[:, k], curve.contrasts(rows)
        reach = curve.standard_errors(rows, contrasts) * curve.critical_values(contrasts, level)
        reach = (reach * bands.widening(curve, data, level) if kind == "simultaneous" else reach)[
            :, k
        ]
        fit = Line("fit", along, *(link.mean(centre + one) for one in (0.0, -reach, reach)))
        if null in NULLS:
            weights = np.diff(
                column.marginal.shares_below((grid[1:] + grid[:-1]) / 2), prepend=0, append=1
            )
            null_line = Line(
                f"nearest {null}", along, link.mean(nearest(grid, centre, weights, null))
            )
        elif null is not None and (values := _null_values(fitted, column, k, grid)) is not None:
            null_line = Line(f"null ({null})", along, link.mean(values))
        if len(bins) and column.values(2) is None:
            # A working residual times dμ/dη is a residual of y.
            mean = link.mean(curve.values(data.along(j, bins[:, 0]))[:, k])
            label = "binned means"
            means = Line(
                label, _places(column, bins[:, 0]), mean + link.slope(mean) * bins[:, 1 + k]
            )
    name, baseline = curve.inputs["y"].labels[fitted.responses[k]], None
    y_label = name if own is IDENTITY or link is not IDENTITY else f"{own.name} of {name}"
    if fitted.has_offset:
        y_label += ": departure from the offset" + f" ({own.ratio})" * (link is LOG)
        baseline = None if null_line or link is own is LOG else float(link is LOG)
    picture = CurvePicture(
        _axis(column, grid), y_label, title, [fit], band_label, null_line, means, baseline
    )
    if not checks.flag("trends", trends):
        return picture
    if column.values(2) is not None or len(curve.inputs["y"].codes) > 1:
        raise ValueError("trends are for the curve of one number, in a fit of one response")
    return replace(picture, marks=_marks([Curve(fitted, k, column, {})], [fit], level))


def _occupied(fitted: Fitted, pair: Sequence[Variable]) -> Array | None:
    """Where the pair's rows lie, in a column for each, if that was kept."""
    columns = [one.index for one in pair if one.argument == "x"]
    for term in fitted.terms or ():
        if term.occupied is not None and sorted(term.columns) == sorted(columns):
            return term.occupied[:, [term.columns.index(j) for j in columns]]
    return None


def _surface(
    fitted: Fitted,
    pair: Sequence[Variable],
    settings: Settings,
    values: Array,
    label: str,
    title: str,
    baseline: float,
) -> SurfacePicture:
    x, y = (np.unique(settings[one]) for one in pair)
    if (occupied := _occupied(fitted, pair)) is not None:
        import scipy.spatial

        sides, points = (
            np.array([np.ptp(x), np.ptp(y)]),
            np.column_stack([settings[one] for one in pair]),
        )
        distances = scipy.spatial.KDTree(occupied / sides).query(points / sides)[0]
        values = np.where(distances > _TOO_FAR, np.nan, values)
    axes, places = (
        (_axis(pair[0], x), _axis(pair[1], y)),
        (_places(pair[0], x), _places(pair[1], y)),
    )
    return SurfacePicture(*axes, label, title, *places, values.reshape(len(x), len(y)).T, baseline)


def _lines(found: effects.Effects, along: Variable, apart: Variable | None) -> dict[float, Line]:
    """One for each value of the column that sets them `apart`, as far as its own rows reach."""
    x, estimates, lines = found.settings[along], found.estimates, {}
    groups = np.zeros(len(x)) if apart is None else found.settings[apart]
    occupied = (
        None
        if apart is None or apart.values(2) is None
        else _occupied(along.fitted, [along, apart])
    )
    for value in np.unique(groups):
        shown = groups == value
        if occupied is not None and along.values(2) is None:
            own = occupied[np.abs(occupied[:, 1] - value) < 1e-9 * (1 + abs(value)), 0]
            margin = _TOO_FAR * np.ptp(x)
            shown &= (own.min(initial=np.inf) - margin <= x) & (
                x <= own.max(initial=-np.inf) + margin
            )
        bounds = (one[shown] for one in (estimates.estimate, estimates.lower, estimates.upper))
        if shown.any():
            label = "effect" if apart is None else apart.label(value)
            lines[value] = Line(label, _places(along, x[shown]), *bounds)
    return lines


def _marks(curves: Sequence[Curve], lines: Sequence[Line], level: float) -> list[Marks]:
    """A turn is marked between each rise and the fall beside it."""
    shown, found = shapes.trends_of(curves, level), []
    for curve, line in zip(curves, lines, strict=True):
        trends, marks = [one for own, one in shown if own is curve], Marks([], [], [], [])
        for trend in trends:
            start, end = _places(curve.target, np.array([trend.start, trend.end]))
            inside = (start <= line.x) & (line.x <= end)
            stretches = marks.rises if trend.estimate > 0 else marks.falls
            stretches.append(Line("", line.x[inside], line.y[inside]))
        runs = [list(run) for _, run in groupby(trends, key=lambda one: one.estimate > 0)]
        for j in range(len(runs) - 1):
            # It is sought between the run before these two and the run after them.
            low = runs[j - 1][-1].end if j else -np.inf
            high = runs[j + 2][0].start if j + 2 < len(runs) else np.inf
            with serial_blas():
                turn = shapes.turning_point(curve, np.sign(runs[j][0].estimate), level, low, high)
            places = np.clip(_places(curve.target, turn), line.x[0], line.x[-1])
            marks.turns.append(places)
            marks.heights.append(float(line.y[np.abs(line.x - places[0]).argmin()]))
        found.append(marks)
    return found


def effect_picture(
    fitted: Fitted,
    targets: Sequence[Variable],
    *,
    by: Any = None,
    reference: Any = None,
    title: str = "",
    level: float = 0.95,
    trim: bool = True,
    kind: str = "pointwise",
    scale: str = "link",
    trends: bool = False,
    axis: TransformedAxis | None = None,
) -> CurvePicture | SurfacePicture:
    """`effect`'s numbers. Two numbers make a surface; or else a second column sets lines apart."""
    band_label, trim = _band_label(level, kind), checks.flag("trim", trim)
    is_surface = sum(one.values(2) is None for one in targets) == 2
    count = _SURFACE_POINTS if is_surface else _POINTS
    grids = variables.crossed({one: one.grid(count, trim) for one in targets})
    if axis is not None:
        grids = {axis.target: axis.grid(count, trim)}
    settings = effects.with_values_by(fitted, grids, by)
    if len(settings) > 2:
        raise ValueError(
            "a picture holds two columns, so by cannot go with a pair, or name several"
        )
    references = effects.reference_of(targets, reference)
    # A number lies along the axis, unless it has only two values.
    along, *others = sorted(settings, key=lambda one: one.values(2) is not None)
    apart = others[0] if others else None
    legend = "" if apart is None else apart.name
    if apart is not None and not is_surface:
        shown = np.unique(settings[apart])
        if set(references) == {apart}:  # Its own line is flat, and has no band.
            shown = shown[shown != references[apart][0]]
        if len(shown) > _MOST_LINES:
            shares = np.interp(shown, apart.marginal.points, apart.marginal.shares)
            shown, legend = (
                shown[np.argsort(-shares)[:_MOST_LINES]],
                f"{legend} ({_MOST_LINES} of {len(shown):,})",
            )
        settings = {
            one: values[np.isin(settings[apart], shown)] for one, values in settings.items()
        }
    found = effects.effect(
        fitted, targets, settings, references, scale, level, "pointwise" if is_surface else kind
    )

    name, link, baseline = (
        fitted.curve.inputs["y"].labels[fitted.responses[0]],
        fitted.curve.family.link,
        float(scale == "ratio"),
    )
    label = f"effect on {name}" if link is IDENTITY else f"effect on {link.name} of {name}"
    label = f"{link.ratio} of {name}" if scale == "ratio" else label
    label += ": departure from the offset" * fitted.has_offset
    if references:
        label += "\nagainst " + ", ".join(
            f"{one.name} = {one.label(v[0])}" for one, v in references.items()
        )
    if checks.flag("trends", trends) and (
        is_surface or along not in targets or along.values(2) is not None
    ):
        raise ValueError("trends are for the curve of one number; for one in each level, give by")
    if is_surface:
        return _surface(fitted, targets, settings, found.estimates.estimate, label, title, baseline)
    lines = _lines(found, along, apart)
    picture = CurvePicture(
        _axis(along, settings[along]), label, title, [*lines.values()], band_label
    )
    if trends:
        each = [{} if apart is None else {apart: np.array([value])} for value in lines]
        curves = [Curve(fitted, 0, along, own) for own in each]
        picture = replace(picture, marks=_marks(curves, picture.fits, level))
    picture = replace(picture, baseline=baseline, legend=legend)
    return picture if axis is None else _on_axis(picture, axis)


def _on_axis(picture: CurvePicture, axis: TransformedAxis) -> CurvePicture:
    """The same picture, with every place moved to a transformed axis."""
    origin = axis.target.code.origin

    def places(shown: Any) -> Any:
        return None if shown is None else axis.places(np.atleast_1d(shown) - float(origin))

    def moved(lines: Sequence[Line]) -> list[Line]:
        return [replace(line, x=places(line.x)) for line in lines]

    ends = [None if end is None else float(places(end)[0]) for end in picture.x.beyond]
    low, high = ends if np.diff(axis.places(axis.target.ends[[0, -1]])) > 0 else ends[::-1]
    marks = [
        Marks(moved(one.rises), moved(one.falls), list(map(places, one.turns)), one.heights)
        for one in picture.marks
    ]
    x = Axis(axis.label, (), places(picture.x.rug), (low, high))
    return replace(picture, x=x, fits=moved(picture.fits), marks=marks)


def reliability_picture(fitted: Fitted, level: float) -> CurvePicture:
    """For a logit whose x is its own offset, with both axes on the scale of the probability."""
    on_link = curve_picture(fitted, 0, 0, level=level, scale="link")
    if on_link.x.levels:
        raise ValueError("predicted has only two values, so there is no curve; compare two means")
    (fit,), link = on_link.fits, fitted.curve.family.link
    along, means = link.mean(fit.x), on_link.means
    bounds = (link.mean(fit.x + one) for one in (fit.y, fit.lower, fit.upper))
    if means is not None:
        departures = np.interp(means.x, fit.x, fit.y)
        chances = link.mean(means.x + departures)
        observed = np.clip(chances + link.slope(chances) * (means.y - departures), 0.0, 1.0)
        means = replace(means, x=link.mean(means.x), y=observed)
    low, high = (None if end is None else float(link.mean(end)) for end in on_link.x.beyond)
    return CurvePicture(
        x=Axis("predicted probability", (), link.mean(on_link.x.rug), (low, high)),
        y_label="observed share",
        title="",
        fits=[Line("fit", along, *bounds)],
        band_label=on_link.band_label,
        null=Line("as predicted", along, along),
        means=means,
    )
