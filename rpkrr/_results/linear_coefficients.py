"""The table of a fit's coefficients that have no penalty."""

import numpy as np

from rpkrr._model.aliasing import estimable
from rpkrr._results import variables
from rpkrr._results.estimates import Estimates
from rpkrr._results.prediction import Fitted
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._runtime.types import Array


def _intercept(fitted: Fitted, terms: tuple[StoredTerm, ...]) -> Array:
    """X where the linear terms are 0 or at their first levels, and the curves at their means."""
    curve, block = fitted.curve, variables.rows_at(fitted, {}, 1)
    for argument, values in block.values.items():
        is_time = [code.kind == "datetime" for code in curve.inputs[argument].codes]
        values[:] = np.where(is_time, 0.0, -curve.inputs[argument].origins)
    with np.errstate(all="ignore"):  # A curve need not be defined there.
        row = curve.matrix(block)
    for term in terms:
        if not term.coef_names:
            row[0, term.own] = term.centre
    return row


def linear_coefficients(fitted: Fitted, level: float) -> tuple[list[str], Estimates]:
    """Absorbed levels are left out. As in R, the last of some collinear terms is NaN."""
    curve, design, terms = fitted.curve, fitted.curve.design, fitted.terms or ()
    names, rows = [], [np.empty((0, design.width))]
    if has_intercept := design.linear.has_mean and bool(terms) and not design.linear.powers.any():
        names, rows = ["Intercept"], [_intercept(fitted, terms)]
    for term in (one for one in terms if one.coef_names):
        names += term.coef_names
        rows.append(np.pad(term.coefficients, ((0, 0), (term.start, design.width - term.own.stop))))
    more, slopes = design.linear.slopes(curve.inputs.get("covariates"))
    matrix = np.vstack([*rows, np.pad(slopes, ((0, 0), (design.constant + 1, 0)))])

    # A covariate that is a number is the first to be aliased, as it is beside absorbed levels.
    order = np.append(
        np.arange(len(names)),
        len(names) + np.roll(np.arange(len(more)), -design.linear.levels.count(0)),
    )
    aliases = np.empty((design.width, 0)) if curve.aliases is None else curve.aliases
    matrix, aliased = (one[np.argsort(order)] for one in estimable(matrix[order], aliases))
    contrasts, values = matrix @ curve.to_coordinates, (matrix @ curve.coef)[:, 0]
    values[:1] += curve.origin[0] * has_intercept
    errors = curve.uncertainty.standard_errors(contrasts)[:, 0]
    values[aliased] = errors[aliased] = np.nan
    return [*names, *more], Estimates.of(
        values, errors, curve.uncertainty.dof_at(contrasts)[:, 0], level
    )
