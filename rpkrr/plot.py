"""Pictures of results, drawn from their summaries alone. Needs matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rpkrr import _display, _screen
from rpkrr._fit import KernelRidgeFit
from rpkrr._input.encoding import Code
from rpkrr._input.table import Block
from rpkrr._results import AdaptiveResult, DistanceResult
from rpkrr._runtime import checks
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array, Data, Progress

try:
    import matplotlib.dates
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("rpkrr.plot needs matplotlib, from rpkrr's `plot` extra") from error

__all__ = ["curve", "evidence", "screen"]

_CURVE, _NULL, _DATA = "C0", "C3", "0.35"


def _index(argument: str, value: int | str, names: Sequence[str]) -> int:
    if isinstance(value, str):
        return names.index(checks.choice(argument, value, names))
    return checks.integer(argument, value, 0, len(names) - 1)


def _pick(field: Any, response: int, fit: KernelRidgeFit) -> Any:
    return field if np.ndim(fit.lam) == 0 else field[..., response]


def _fit_of(result: DistanceResult | KernelRidgeFit) -> KernelRidgeFit:
    if not isinstance(result, DistanceResult | KernelRidgeFit):
        raise TypeError(f"result must be a test's result or a fit; got {type(result).__name__}")
    return result.fit if isinstance(result, DistanceResult) else result


def _shown(values: Array, code: Code) -> Array:
    """Back from the fit's coordinates to the caller's."""
    if code.kind != "datetime":
        return values + float(code.origin)
    return np.datetime64(code.origin, "s") + (values * 1e6).astype("timedelta64[us]")


def _slice(fit: KernelRidgeFit, column: int, grid: Array) -> Block:
    """Rows along one column, with everything else at its median."""
    outline = fit._outline
    values = {"x": np.tile(outline.quantiles[2], (len(grid), 1))}
    values["x"][:, column] = grid
    if len(outline.covariates):
        values["covariates"] = np.tile(outline.covariates, (len(grid), 1))
    return Block(values)


def _null_line(fit: KernelRidgeFit, rows: Block, response: int) -> Array | None:
    line, known = fit._curve.linear(rows, fit._curve.null_side)[:, response], fit._outline.known
    if not len(known):
        return line
    values = known[:, min(1 + response, known.shape[1] - 1)]
    return None if np.isnan(values).any() else line + np.interp(rows.x[:, 0], known[:, 0], values)


def curve(
    result: DistanceResult | KernelRidgeFit,
    column: int | str = 0,
    response: int | str = 0,
    *,
    level: float = 0.95,
    trim: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted curve and its pointwise band, against the null fit if there is one.

    Other columns of x and the covariates are held at their medians. For one column, dots show
    binned means of y, from at most 8,192 rows. `trim` leaves out the outer 0.5% of x at an end
    where they would take up more than a tenth of the axis.
    """
    fit, level = _fit_of(result), checks.fraction("level", level)
    j, k = _index("column", column, fit.x_names), _index("response", response, fit.y_names)
    least, low, _, high, most = fit._outline.quantiles[:, j]
    spare = 0.1 * (most - least) if checks.flag("trim", trim) and high > low else math.inf
    grid = np.linspace(
        low if low - least > spare else least, high if most - high > spare else most, 400
    )
    rows, code = _slice(fit, j, grid), fit._curve.inputs["x"].codes[j]
    means = fit._outline.means
    means = means[(means[:, 0] >= grid[0]) & (means[:, 0] <= grid[-1])]
    with serial_blas():
        centre, deviation = fit._curve.at(rows, True)[:, :, k]
        dots = fit._curve.at(_slice(fit, j, means[:, 0]), False)[0, :, k] + means[:, 1 + k]
    ax = ax or plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    along, reach = _shown(grid, code), deviation * fit._critical(level)[k]
    ax.plot(along, centre, color=_CURVE, label="fit")
    band = {"color": _CURVE, "alpha": 0.25, "lw": 0, "label": f"{100 * level:g}% band"}
    ax.fill_between(along, centre - reach, centre + reach, **band)  # type: ignore[arg-type]
    if isinstance(result, DistanceResult):
        line = _null_line(fit, rows, k)
        if line is not None:
            ax.plot(along, line, "--", color=_NULL, label=f"null ({result.null})")
        ax.set_title(f"p = {_display.probability(_pick(result.log_pvalue, k, fit))}, n = {fit.n:,}")
    if len(means):
        label = "binned means" + " (sample)" * (fit.n > 8192)
        # A sample's means can be far noisier than the fit, and must not set the scale.
        span = ax.get_ylim()
        ax.plot(_shown(means[:, 0], code), dots, ".", color=_DATA, ms=4, label=label, zorder=1)
        if np.ptp(dots) > 3 * (span[1] - span[0]):
            ax.lines[-1].remove()
            ax.set_ylim(span)
    if code.kind == "datetime":
        ax.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        )
    ax.set(xlabel=fit.x_names[j] + " (s)" * (code.kind == "timedelta"), ylabel=fit.y_names[k])
    ax.legend(frameon=False, fontsize="small")
    return ax


def evidence(result: DistanceResult, response: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw −log₁₀ p at each λ that was tried, and the GCV criterion on a second axis."""
    if not isinstance(result, DistanceResult):
        raise TypeError(f"result must be a test's result; got {type(result).__name__}")
    fit = result.fit
    k = _index("response", response, fit.y_names)
    lams, logs = _pick(result.lams, k, fit), _pick(result.log_pvalues, k, fit) / -math.log(10)
    ax = ax or plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    adaptive = isinstance(result, AdaptiveResult)
    ax.semilogx(lams, logs, "o" if adaptive else "o-", color=_CURVE, label="each λ alone")
    if isinstance(result, AdaptiveResult):
        for order, lam, log in zip(result.orders, lams, logs, strict=True):
            ax.annotate(f" m = {order}", (lam, log), va="top")
    reported = _pick(result.log_pvalue, k, fit) / -math.log(10)
    ax.axhline(reported, color=_CURVE, ls=":", label="reported p-value")
    ax.set(
        xlabel="λ (smoother to the right)", ylabel="−log₁₀ p", ylim=(0, 1.08 * max(logs.max(), 1))
    )
    twin: Any = ax.twinx()
    twin.semilogx(fit.gcv_lams, _pick(fit.gcv_scores, k, fit), color=_DATA, label="GCV")
    twin.axvline(_pick(fit.lam, k, fit), color=_DATA, ls=":", label="GCV's λ")
    twin.set_ylabel("GCV")
    twin.ticklabel_format(axis="y", useOffset=False)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "frameon": False}
    twin.legend(handles=[*ax.lines, *twin.lines], fontsize="small", **place)
    return ax


def screen(
    data: Data,
    response: str,
    *,
    columns: Sequence[str] | None = None,
    progress: Progress = "auto",
    **options: Any,
) -> Figure:
    """Run `rpkrr.screen`'s tests, and draw each column's curve against its straight line.

    Titles give the p-values before adjustment. Columns that cannot be tested are named below.
    """
    found = _screen.findings(_screen.Table(data), response, columns, progress, options)
    tested = [one for one in found if one.effect is not None]
    if not tested:
        raise ValueError(f"no column of data can be tested: {found[0].note}")
    width = min(len(tested), 3 if len(tested) in (5, 6, 9) else 4)
    height = -(-len(tested) // width)
    figure = plt.figure(figsize=(max(3.3 * width, 5), 2.6 * height + 0.5), layout="constrained")
    for i, one in enumerate(tested):
        assert one.effect is not None
        ax = curve(one.linearity or one.effect, ax=figure.add_subplot(height, width, i + 1))
        title = f"effect p = {_display.probability(one.effect.log_pvalue)}"
        if one.linearity is not None:
            title += f"\nlinearity p = {_display.probability(one.linearity.log_pvalue)}"
        ax.set_title(title, fontsize="medium")
        ax.set(xlabel=one.column, ylabel="" if i % width else str(response))
        ax.legend().remove()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    if skipped := [one.column for one in found if one.effect is None]:
        figure.supxlabel(f"Not testable: {_display.names(skipped)}", fontsize="small")
    return figure
