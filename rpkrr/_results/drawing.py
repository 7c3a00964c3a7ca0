"""Put pictures on matplotlib's axes. It is optional, so this module is imported on first use."""

from typing import Any

import numpy as np

from rpkrr._results.pictures import CurvePicture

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


def _levels(picture: CurvePicture, ax: Axes) -> None:
    fit, step = picture.fit, -(-len(picture.levels) // _NAMED_LEVELS)
    ax.plot(fit.x, fit.y, "o", color=CURVE, ms=4, label=fit.label)
    ax.vlines(fit.x, picture.lower, picture.upper, CURVE, alpha=0.4, lw=3, label=picture.band_label)
    crowded = sum(map(len, picture.levels[::step])) > _NAMED_LEVELS
    ax.set_xticks(fit.x[::step], picture.levels[::step], rotation=90 * crowded, **LITERAL)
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
        formatter = matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        ax.xaxis.set_major_formatter(formatter)
    if picture.title:
        ax.set_title(picture.title)
    ax.set_xlabel(picture.x_label, LITERAL)
    ax.set_ylabel(picture.y_label, LITERAL)
    ax.legend(frameon=False, fontsize="small")
    return ax
