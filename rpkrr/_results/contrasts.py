"""The difference between a fit's predictions for two tables, by the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._families.links import IDENTITY, Link
from rpkrr._input.table import Block
from rpkrr._results.estimates import Estimates, require_ratios
from rpkrr._results.fitted_function import BREACH, FittedFunction
from rpkrr._results.outside import too_far
from rpkrr._results.prediction import Fitted, NewRows, Predictor, linear_predictor
from rpkrr._runtime import checks
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class _Linearised:
    """Some predictions: their `means`, and their gradients along the fit's `coordinates`.

    Along the aliases those are `breaches`. Each row has its `slope`, and sparse gradients along the
    independent errors of the absorbed `levels`.
    """

    means: Array
    coordinates: Array
    breaches: Array
    slopes: Array
    levels: Any

    @classmethod
    def at(cls, fitted: Fitted, link: Link, block: Block, dense: bool = True) -> "_Linearised":
        """Unless it is `dense`, it has no coordinates."""
        curve = fitted.curve
        curve.design.basis.require_inside(block)
        with np.errstate(over="ignore"):
            means, slopes = curve.response(link, linear_predictor(curve, block), block)
        if not np.isfinite(means).all():
            raise too_far(curve.inputs, fitted.digest.ranges, block)
        levels = scipy.sparse.diags_array(slopes[:, 0]) @ curve.innovations(block)
        contrasts = curve.contrasts(block) if dense else slopes[:, :0]
        gradients = slopes * contrasts, slopes * curve.breaches(block)
        return cls(means[:, 0], *gradients, slopes[:, 0], levels)


def _figures(
    curve: FittedFunction,
    values: Array,
    coordinates: Array,
    breaches: Array,
    sizes: Array,
    innovations: Any,
) -> Array:
    """A row for each difference: it, its standard error and dof, and whether it is unidentified."""
    lost = np.abs(breaches).max(axis=1, initial=0.0) > BREACH * sizes
    of_levels = curve.level_variances(innovations.multiply(~lost[:, None]))[:, 0]
    errors = np.sqrt(curve.uncertainty.standard_errors(coordinates)[:, 0] ** 2 + of_levels)
    return np.column_stack([values, errors, curve.uncertainty.dof_at(coordinates)[:, 0], lost])


def _differences(fitted: Fitted, link: Link, blocks: Sequence[Block]) -> Array:
    curve = fitted.curve
    a, b = (_Linearised.at(fitted, link, block) for block in blocks)
    of_levels = a.levels - b.levels
    gradients = a.coordinates - b.coordinates, a.breaches - b.breaches
    return _figures(curve, a.means - b.means, *gradients, a.slopes + b.slopes, of_levels)


def _totals(fitted: Fitted, link: Link, blocks: Sequence[Block]) -> Array:
    """The rows' weight; and the weighted sums of their means, their slopes and their gradients."""
    (block,) = blocks
    weights = np.ones(len(block)) if block.weights is None else block.weights
    if weights.min() < 0:
        raise ValueError(f"weights must be positive or 0, but one is {weights.min():g}")
    found = _Linearised.at(fitted, link, block, dense=False)
    coordinates = fitted.curve.totals(block, weights * found.slopes)
    by_level = weights @ found.levels
    head = [weights.sum(), weights @ found.means, weights @ found.slopes]
    return np.concatenate([head, coordinates, weights @ found.breaches, by_level])


def _average(predictor: Predictor, link: Link, a: NewRows, b: NewRows) -> Array:
    fitted = predictor.parts[0]
    curve = fitted.curve
    first, second = (predictor.total(one, partial(_totals, fitted, link)) for one in (a, b))
    for name, totals in ("a", first), ("b", second):
        if not totals[0]:
            raise ValueError(f"{name} has no complete row of positive weight to average over")
    first, second = first[None] / first[0], second[None] / second[0]
    start = first.shape[1] - (0 if curve.absorbed is None else len(curve.absorbed.variances))
    ends = start - curve.relations, start
    head, coordinates, breaches, levels = np.split(first - second, [3, *ends], axis=1)
    of_levels = scipy.sparse.csr_array(levels)
    return _figures(curve, head[:, 1], coordinates, breaches, first[:, 2] + second[:, 2], of_levels)


def contrast(
    predictor: Predictor, a: NewRows, b: NewRows, average: bool, scale: str, level: float
) -> Estimates:
    curve, level = predictor.parts[0].curve, checks.fraction("level", level)
    on_response = checks.choice("scale", scale, ["response", "link", "ratio"]) == "response"
    if scale == "ratio":
        require_ratios(curve)
    link = curve.family.link if on_response else IDENTITY
    with serial_blas():
        if checks.flag("average", average):
            figures = _average(predictor, link, a, b)
        else:
            figures = predictor.evaluate(
                [a, b], partial(_differences, predictor.parts[0], link), np.empty((0, 4))
            )
    found = Estimates.of(*figures.T[:3], level).without(figures[:, 3] > 0)  # type: ignore[call-arg]
    return found.exponentiated() if scale == "ratio" else found
