"""Pictures of results, drawn from their summaries alone. Needs matplotlib."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import scipy.special

from rpkrr._api.column_tests import test_columns
from rpkrr._api.distance import distance_test
from rpkrr._input.dataframe import DataTable
from rpkrr._results import display, drawing, pictures
from rpkrr._results.drawing import CURVE, DATA, LITERAL, Axes, Figure
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.tests import AdaptiveResult, DistanceResult
from rpkrr._runtime.types import Data, Progress
from rpkrr._runtime.warnings import collected

__all__ = ["curve", "evidence", "reliability", "screen"]


def _pick(field: Any, response: int, fit: KernelRidgeFit) -> Any:
    return field if np.ndim(fit.lam) == 0 else field[..., response]


def curve(
    result: DistanceResult | KernelRidgeFit,
    column: int | str = pictures.EVERY_COLUMN,
    response: int | str = 0,
    *,
    level: float = 0.95,
    trim: bool = True,
    kind: Literal["pointwise", "simultaneous"] = "pointwise",
    scale: Literal["response", "link", "ratio"] = "response",
    trends: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted curve and its band, against the null fit if there is one.

    An x of two columns is drawn whole, as the fit's `effect`, unless `column` picks one. Otherwise
    the other columns and the covariates are held at their medians, or commonest levels. With an
    offset the curve is the departure from it, as a ratio if the link has one. For one column, dots
    show binned means of y, from all the rows. `trim` leaves out the outer 0.5% of x at an end
    where they would take up more than a tenth of the axis. `trends` marks where the curve is shown
    to rise and to fall, and each turn between those with its interval.
    """
    if not isinstance(result, DistanceResult | KernelRidgeFit):
        raise TypeError(f"result must be a test's result or a fit; got {type(result).__name__}")
    return result.plot(
        column, response, level=level, trim=trim, kind=kind, scale=scale, trends=trends, ax=ax
    )


def evidence(result: DistanceResult, response: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw −log₁₀ p at each λ that was tried, and the GCV criterion on a second axis."""
    if not isinstance(result, DistanceResult):
        raise TypeError(f"result must be a test's result; got {type(result).__name__}")
    fit = result._drawable_fit()
    k = pictures.index("response", response, fit.y_names)
    lams, logs = _pick(result.lams, k, fit), _pick(result.log_pvalues, k, fit) / -math.log(10)
    ax = ax or drawing.new_axes()
    adaptive = isinstance(result, AdaptiveResult)
    components = _pick(result.components, k, fit)
    if adaptive:
        ax.semilogx(lams, logs, "o", color=CURVE, label="each λ alone")
    else:
        # λ is on another scale for each component, so one is drawn: the best that has a λ.
        scanned = lams > 0
        if not scanned.any():
            raise ValueError("result is the test of a factor or of a shape, which has no λ to draw")
        won = components == components[np.where(scanned, logs, -1).argmax()]
        lams, logs = lams[won], logs[won]
        ax.semilogx(lams, logs, "o-", color=CURVE, label="each λ alone")
    if isinstance(result, AdaptiveResult):
        for order, lam, log in zip(result.orders, lams, logs, strict=True):
            ax.annotate(f" m = {order}", (lam, log), va="top")
    reported = _pick(result.log_pvalue, k, fit) / -math.log(10)
    ax.axhline(reported, color=CURVE, ls=":", label="reported p-value")
    ax.set(
        xlabel="λ (smoother to the right)", ylabel="−log₁₀ p", ylim=(0, 1.08 * max(logs.max(), 1))
    )
    twin: Any = ax.twinx()
    twin.semilogx(fit.gcv_lams, _pick(fit.gcv_scores, k, fit), color=DATA, label="GCV")
    twin.axvline(_pick(fit.lam, k, fit), color=DATA, ls=":", label="the fit's λ")
    twin.set_ylabel("GCV")
    twin.ticklabel_format(axis="y", useOffset=False)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "frameon": False}
    twin.legend(handles=[*ax.lines, *twin.lines], fontsize="small", **place)
    return ax


def reliability(
    predicted: Data, y: Data, *, level: float = 0.95, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw the observed share of events against a model's `predicted` probability.

    The curve and its band are the fit of y to the predicted logit, and the dots are binned means of
    all the rows. The title has the test that the predictions are right, and the distance from that
    on the logit's scale. Use rows that the model was not fitted to. The `options`, such as
    `weights`, `errors` and `groups`, go to `distance_test`.
    """
    chances = np.asarray(predicted, float)
    if chances.ndim != 1:
        raise ValueError(
            f"predicted must have one probability for each row; got shape {chances.shape}"
        )
    if (wrong := (chances <= 0) | (chances >= 1)).any():
        raise ValueError(
            f"predicted must lie strictly between 0 and 1, but row {wrong.argmax():,} has "
            f"{chances[wrong][0]:g}; clip them, as with np.clip(predicted, 1e-6, 1 - 1e-6)"
        )
    logits = scipy.special.logit(chances)
    result = distance_test(logits, y, null="zero", family="binomial", offset=logits, **options)
    picture = pictures.reliability_picture(result._drawable_fit()._fitted, level)
    title = f"p = {display.probability(result.log_pvalue)}, distance {result.distance:.2g}"
    return drawing.curve(replace(picture, title=f"{title}, n = {result.n:,}"), ax)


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
    found = test_columns(DataTable(data), response, columns, progress, options, drawn=True)
    tested = [one for one in found if one.effect is not None]
    if not tested:
        raise ValueError(f"no column of data can be tested: {found[0].note}")
    figure, axes = drawing.panels(len(tested))
    for ax, one in zip(axes, tested, strict=True):
        assert one.effect is not None
        shown = (one.linearity or one.effect).result
        assert shown is not None
        with collected():  # The tests have given their warnings.
            curve(shown, ax=ax)
        title = f"effect p = {display.probability(one.effect.evidence.log_pvalue[0])}"
        if one.linearity is not None:
            title += f"\nlinearity p = {display.probability(one.linearity.evidence.log_pvalue[0])}"
        ax.set_title(title, fontsize="medium")
        ax.set_xlabel(one.column, LITERAL)
        place = ax.get_subplotspec()
        ax.set_ylabel(ax.get_ylabel() if place and place.is_first_col() else "", LITERAL)
        ax.legend().remove()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    if skipped := [one.column for one in found if one.effect is None]:
        figure.supxlabel(f"Not testable: {display.names(skipped)}", fontsize="small", **LITERAL)
    return figure
