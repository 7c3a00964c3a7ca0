"""The table of a fit's coefficients that have no penalty."""

import numpy as np

from rpkrr._bases.basis import column_ranges
from rpkrr._bases.design import Design
from rpkrr._bases.local import LocalBasis, Multiplied, Part
from rpkrr._bases.polynomials import CellPolynomial
from rpkrr._bases.stack import Stack
from rpkrr._results import variables
from rpkrr._results.estimates import Estimates
from rpkrr._results.prediction import Fitted
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._runtime.types import Array
from rpkrr._solve.aliasing import estimable


def _local_parts(design: Design) -> dict[int, Part]:
    """Each of those of X, by its first column. They come before any others."""
    basis = design.basis.parts[0] if isinstance(design.basis, Stack) else design.basis
    parts = basis.parts if isinstance(basis, LocalBasis) else ()
    places = column_ranges([LocalBasis((part,)) for part in parts])
    return {place.start: part for place, part in zip(places, parts, strict=True)}


def _of_terms(design: Design, terms: tuple[StoredTerm, ...]) -> list[Array]:
    """For each of some linear terms, the rows that give its coefficients from those of X."""
    parts = _local_parts(design)
    rows = [
        np.pad(term.coefficients, ((0, 0), (term.start, design.width - term.own.stop)))
        for term in terms
    ]
    by_names = {term.coef_names: own for term, own in zip(terms, rows, strict=True)}
    for term in terms:
        if isinstance(part := parts.get(term.start), CellPolynomial):
            for names, matrix in part.shares:
                by_names[names][:, term.own] += matrix
    return rows


def _at_zero(fitted: Fitted) -> Array:
    """X with the numbers at 0, dates at their earliest, and the factors at their first levels."""
    block = variables.rows_at(fitted, {}, 1)
    for argument, values in block.values.items():
        for j in range(values.shape[1]):
            values[:, j] = variables.Variable(argument, j, fitted).zero
    with np.errstate(all="ignore"):  # A curve need not be defined there.
        return fitted.curve.matrix(block)


def _intercept(fitted: Fitted, linear: tuple[StoredTerm, ...], rows: list[Array]) -> Array:
    """X where every column of the `linear` terms is 0, and the curves are at their means.

    A term such as a:b without a and b has a coefficient for its first cell, which is no part of it.
    """
    row = _at_zero(fitted)
    for term in fitted.terms or ():
        if not term.coef_names:
            row[0, term.own] = term.centre
    parts = _local_parts(fitted.curve.design)
    for term, own in zip(linear, rows, strict=True):
        part = parts.get(term.start)
        if isinstance(part, Multiplied) and not part.numbers and len(own) == part.width:
            row -= own[0]
    return row


def linear_coefficients(fitted: Fitted, level: float) -> tuple[list[str], Estimates]:
    """Absorbed levels are left out. As in R, the last of some collinear terms is NaN."""
    curve = fitted.curve
    design = curve.design
    linear = tuple(term for term in fitted.terms or () if term.coef_names)
    names = [name for term in linear for name in term.coef_names]
    rows = _of_terms(design, linear)
    has_intercept = design.has_mean and bool(fitted.terms) and not design.linear.powers.any()
    if has_intercept:
        names = ["Intercept", *names]
        rows = [_intercept(fitted, linear, rows), *rows]
    more, slopes = design.slopes(curve.inputs.get("covariates"))
    matrix = np.vstack([*rows, slopes])

    aliased = np.zeros(len(matrix), bool)
    if curve.aliases is not None:
        # A covariate that is a number is the first to be aliased, as it is beside absorbed levels.
        of_covariates = np.roll(np.arange(len(more)), -len(design.linear.numbers))
        order = np.append(np.arange(len(names)), len(names) + of_covariates)
        matrix, aliased = (
            one[np.argsort(order)] for one in estimable(matrix[order], curve.aliases)
        )
    contrasts, values = curve.coordinates(matrix), (matrix @ curve.coef)[:, 0]
    values[:1] += curve.origin[0] * has_intercept
    errors = curve.uncertainty.standard_errors(contrasts)[:, 0]
    values[aliased] = errors[aliased] = np.nan
    return [*names, *more], Estimates.of(
        values, errors, curve.uncertainty.dof_at(contrasts)[:, 0], level
    )
