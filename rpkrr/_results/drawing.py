"""Put pictures on matplotlib's axes. It is optional, so this module is imported on first use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpkrr._results.pictures import CurvePicture, SurfacePicture

try:
    import matplotlib.dates
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
except ImportError as error:
    raise ImportError("rpkrr.plot needs matplotlib, from rpkrr's `plot` extra") from error

CURVE, NULL, DATA = "C0", "C3", "0.35"
#: An axis has room for about this many names, or letters side by side.
_NAMED_LEVELS = 24
#: Text that comes from the data is drawn as it is, though it may hold $ or _.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes() -> Axes:
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with this many panels, in rows of at most four."""
    width = min(count, 3 if count in (5, 6, 9) else 4)
    height = -(-count // width)
    figure = plt.figure(figsize=(max(3.3 * width, 5), 2.6 * height + 0.5), layout="constrained")
    return figure, [figure.add_subplot(height, width, i + 1) for i in range(count)]


def _name_levels(axis: Any, levels: Sequence[str]) -> None:
    step = -(-len(levels) // _NAMED_LEVELS)
    crowded = axis.axis_name == "x" and sum(map(len, levels[::step])) > _NAMED_LEVELS
    places = range(0, len(levels), step)
    axis.set_ticks(places, levels[::step], rotation=90 * crowded, fontsize="small", **LITERAL)


def _levels(picture: CurvePicture, ax: Axes) -> None:
    fit = picture.fit
    ax.plot(fit.x, fit.y, "o", color=CURVE, ms=4, label=fit.label)
    ax.vlines(fit.x, picture.lower, picture.upper, CURVE, alpha=0.4, lw=3, label=picture.band_label)
    _name_levels(ax.xaxis, picture.levels)
    ax.set_xlim(-0.5, len(picture.levels) - 0.5)


def curve(picture: CurvePicture, ax: Axes | None) -> Axes:
    ax, fit = ax or new_axes(), picture.fit
    if picture.levels:
        _levels(picture, ax)
    else:
        ax.plot(fit.x, fit.y, color=CURVE, label=fit.label)
        ax.fill_between(
            fit.x,
            picture.lower,
            picture.upper,
            color=CURVE,
            alpha=0.25,
            lw=0,
            label=picture.band_label,
        )
    if (null := picture.null) is not None:
        ax.plot(null.x, null.y, "--", color=NULL, label=null.label)
    if (means := picture.means) is not None:
        # A sample's means can be far noisier than the fit, and must not set the scale.
        bottom, top = ax.get_ylim()
        if np.ptp(means.y) <= 3 * (top - bottom):
            ax.plot(means.x, means.y, ".", color=DATA, ms=4, label=means.label, zorder=1)
    if fit.x.dtype.kind == "M":
        # Few enough dates to fit side by side in a small panel.
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    if picture.title:
        ax.set_title(picture.title)
    ax.set_xlabel(picture.x_label, LITERAL)
    ax.set_ylabel(picture.y_label, LITERAL)
    ax.legend(frameon=False, fontsize="small")
    return ax


def surface(picture: SurfacePicture, ax: Axes) -> None:
    reach = float(np.abs(picture.values).max()) or 1.0
    x, y = picture.x, picture.y
    mesh = ax.pcolormesh(x.places, y.places, picture.values, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(mesh, ax=ax)
    for axis, column in (ax.xaxis, x), (ax.yaxis, y):
        axis.set_label_text(column.label, **LITERAL)
        if column.levels:
            _name_levels(axis, column.levels)


def effect(picture: CurvePicture | SurfacePicture, ax: Axes | None) -> Axes:
    ax = ax or new_axes()
    if isinstance(picture, SurfacePicture):
        surface(picture, ax)
    else:
        curve(picture, ax).legend().remove()
        ax.axhline(0, color=DATA, lw=0.5, zorder=0)
    ax.set_title(picture.title, fontsize="medium")
    return ax


def effects(pictures: Sequence[CurvePicture | SurfacePicture]) -> Figure:
    """A panel for each. The curves share one label for what they affect."""
    figure, axes = panels(len(pictures))
    for picture, ax in zip(pictures, axes, strict=True):
        effect(picture, ax)
        if isinstance(picture, CurvePicture):
            ax.set_ylabel("")
            figure.supylabel(picture.y_label, fontsize="medium", **LITERAL)
    return figure
