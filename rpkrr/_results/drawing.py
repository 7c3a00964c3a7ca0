"""Put pictures on matplotlib's axes. It is optional, so this module is imported on first use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpkrr._results.pictures import Axis, CurvePicture, Line, Marks, SurfacePicture
from rpkrr._runtime.types import Array

try:
    import matplotlib.colors
    import matplotlib.dates
    import matplotlib.lines
    import matplotlib.pyplot as plt
    import matplotlib.ticker
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
except ImportError as error:
    raise ImportError("rpkrr.plot needs matplotlib, from rpkrr's `plot` extra") from error

CURVE, NULL, DATA = "C0", "C3", "0.35"
#: These two differ in lightness as well as in hue.
RISES, FALLS = "#e08214", "#542788"
#: An axis has room for about this many names, or letters side by side.
_NAMED_LEVELS = 24
#: A level's name is cut to this many letters.
_LONGEST_NAME = 20
#: Text that comes from the data is drawn as it is, though it may hold $ or _.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes() -> Axes:
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with this many panels, in rows of at most four."""
    width = min(count, 3 if count in (5, 6, 9) else 4)
    height = -(-count // width)
    figure = plt.figure(figsize=(max(3.4 * width, 5), 2.8 * height + 0.5), layout="constrained")
    return figure, [figure.add_subplot(height, width, i + 1) for i in range(count)]


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _number(value: float, _place: Any = None) -> str:
    return f"{value:.3g}" if abs(value) < 1000 or abs(value) >= 1e7 else f"{value:,.0f}"


def _label_axis(axis: Any, column: Axis, places: Array) -> None:
    """Its name and its ticks, which are few enough to fit side by side in a small panel."""
    axis.set_label_text(column.label, **LITERAL)
    if column.levels:
        step = -(-len(column.levels) // _NAMED_LEVELS)
        names = list(map(_short, column.levels[::step]))
        crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > _NAMED_LEVELS
        ticks = range(0, len(column.levels), step)
        axis.set_ticks(ticks, names, rotation=90 * crowded, fontsize="small", **LITERAL)
    elif places.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=5)
        axis.set_major_locator(locator)
        axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif not 1e-2 < np.ptp(places) <= np.abs(places).max(initial=0) * 2 < 2e3:
        axis.set_major_locator(matplotlib.ticker.MaxNLocator(4))
        axis.get_major_formatter().set_powerlimits((-3, 5))


def _mark_rows(ax: Axes, column: Axis) -> None:
    """A rug of quantiles, and an arrow at each end beyond which there are rows."""
    ax.vlines(column.rug, 0, 0.03, DATA, lw=0.5, alpha=0.6, transform=ax.get_xaxis_transform())
    for side, end in enumerate(column.beyond):
        if end is not None:
            text = str(end.astype("M8[D]")) if isinstance(end, np.datetime64) else _number(end)
            text, align = (f"to {text} →", "right") if side else (f"← to {text}", "left")
            place = {"xycoords": "axes fraction", "ha": align, "va": "bottom"}
            ax.annotate(text, (0.01 + 0.98 * side, 0.04), fontsize="x-small", color=DATA, **place)  # type: ignore[arg-type]


def _ratio_axis(ax: Axes) -> None:
    """Logarithmic, so that a ratio and its reciprocal lie as far from 1; with plain numbers."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    locator: Any = matplotlib.ticker.LogLocator(
        subs=(1.0, 2.0, 5.0) if high < 300 * low else (1.0,)
    )
    ax.yaxis.set_major_locator(locator if high > 6 * low else matplotlib.ticker.MaxNLocator(5))
    ax.yaxis.set_major_formatter(matplotlib.ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_locator(matplotlib.ticker.NullLocator())


def _fit(ax: Axes, picture: CurvePicture, j: int, fit: Line) -> None:
    alone, colour = not picture.legend, f"C{j}"
    band: dict[str, Any] = {"color": colour, "label": picture.band_label if alone else None}
    assert fit.lower is not None and fit.upper is not None
    if picture.x.levels:
        x = fit.x + 0.6 * ((j + 0.5) / len(picture.fits) - 0.5)
        ax.plot(x, fit.y, "o", color=colour, ms=4, label=fit.label)
        ax.vlines(x, fit.lower, fit.upper, alpha=0.4, lw=3, **band)
        ax.set_xlim(-0.5, len(picture.x.levels) - 0.5)
    else:
        ax.plot(fit.x, fit.y, color=colour, label=fit.label)
        ax.fill_between(fit.x, fit.lower, fit.upper, alpha=0.25 if alone else 0.15, lw=0, **band)


def _mark(ax: Axes, marks: Marks, colour: str | None) -> None:
    """Without a `colour` of their own, rises and falls have two; and else two kinds of dash."""
    for name, stretches, own, dashes in (
        ("rises", marks.rises, RISES, "-"),
        ("falls", marks.falls, FALLS, "-" if colour is None else (0, (1, 0.6))),
    ):
        for j, line in enumerate(stretches):
            style = {"color": colour or own, "lw": 3.5, "ls": dashes, "solid_capstyle": "butt"}
            ax.plot(line.x, line.y, label=None if j or colour else name, **style)  # type: ignore[arg-type]
    for j, (turn, height) in enumerate(zip(marks.turns, marks.heights, strict=True)):
        ax.plot(turn[1:], [height] * 2, "|-", color=colour or "black", lw=1, ms=7)
        label = None if j or colour else "turn, with its interval"
        ax.plot(turn[:1], [height], "o", color=colour or "black", ms=5, label=label)


def curve(picture: CurvePicture, ax: Axes | None) -> Axes:
    ax = ax or new_axes()
    for j, fit in enumerate(picture.fits):
        _fit(ax, picture, j, fit)
    for j, marks in enumerate(picture.marks):
        _mark(ax, marks, f"C{j}" if picture.legend else None)
    if (null := picture.null) is not None:
        ax.plot(null.x, null.y, "--", color=NULL, label=null.label)
    if (means := picture.means) is not None:
        # A sample's means can be far noisier than the fit, and must not set the scale.
        bottom, top = ax.get_ylim()
        if np.ptp(means.y) <= 3 * (top - bottom):
            ax.plot(means.x, means.y, ".", color=DATA, ms=4, label=means.label, zorder=1)
    if picture.baseline is not None:
        ax.axhline(picture.baseline, color=DATA, lw=0.5, zorder=0)
    if not picture.x.levels:
        _mark_rows(ax, picture.x)
    _label_axis(ax.xaxis, picture.x, np.concatenate([fit.x for fit in picture.fits]))
    if picture.title:
        ax.set_title(picture.title, **LITERAL)
    ax.set_ylabel(picture.y_label.replace(": departure", ":\ndeparture"), LITERAL)
    entries: Any = ()
    if picture.legend:  # Named one by one, since a level may begin with an underscore.
        entries = ax.lines[: len(picture.fits)], [_short(fit.label) for fit in picture.fits]
    if picture.legend and picture.marks:
        samples = [
            matplotlib.lines.Line2D([], [], color=DATA, lw=3.5, ls=one)
            for one in ("-", (0, (1, 0.6)))
        ]
        entries = [*entries[0], *samples], [*entries[1], "rises", "falls"]
    columns = 1 + (len(picture.fits) > 4)
    legend = ax.legend(
        *entries,
        frameon=False,
        fontsize="small",
        ncols=columns,
        title=picture.legend or None,
        title_fontsize="small",
    )
    for text in [*legend.get_texts(), legend.get_title()]:
        text.update(LITERAL)
    return ax


def surface(picture: SurfacePicture, ax: Axes) -> None:
    ratios, values = bool(picture.baseline), np.ma.masked_invalid(picture.values)
    reach = float(np.ma.filled(np.abs(np.ma.log(values) if ratios else values).max(), 0.0)) or 1.0
    norm = (
        matplotlib.colors.LogNorm(*np.exp([-reach, reach]))
        if ratios
        else matplotlib.colors.Normalize(-reach, reach)
    )
    mesh = ax.pcolormesh(
        picture.x_places, picture.y_places, values, cmap="RdBu_r", norm=norm, rasterized=True
    )
    ax.set_facecolor("0.88")  # So that no data cannot pass for no effect.
    bar = ax.figure.colorbar(mesh, ax=ax)
    if ratios:
        _ratio_axis(bar.ax)
    bar.set_label(picture.label.replace(": departure", ":\ndeparture"), fontsize="small", **LITERAL)
    _label_axis(ax.xaxis, picture.x, picture.x_places)
    _label_axis(ax.yaxis, picture.y, picture.y_places)
    for axis, column in (ax.xaxis, picture.x), (ax.yaxis, picture.y):
        if any(end is not None for end in column.beyond):
            axis.set_label_text(f"{column.label} (tails trimmed)", **LITERAL)


def effect(picture: CurvePicture | SurfacePicture, ax: Axes | None) -> Axes:
    ax = ax or new_axes()
    if isinstance(picture, SurfacePicture):
        surface(picture, ax)
    else:
        legend = curve(picture, ax).get_legend()
        if legend is not None and not (picture.legend or picture.marks):
            legend.remove()
        if picture.baseline:
            _ratio_axis(ax)
    ax.set_title(picture.title, fontsize="medium", **LITERAL)
    return ax


def effects(pictures: Sequence[CurvePicture | SurfacePicture]) -> Figure:
    """A panel for each. The curves share one label for what they affect."""
    figure, axes = panels(len(pictures))
    for picture, ax in zip(pictures, axes, strict=True):
        effect(picture, ax)
        if isinstance(picture, CurvePicture):
            ax.set_ylabel("")
            label = picture.y_label.replace(": departure", ":\ndeparture")
            figure.supylabel(label, fontsize="medium", multialignment="center", **LITERAL)
    return figure
