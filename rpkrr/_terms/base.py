"""What all of a call's models hold, and none tests: a constant, a polynomial and the covariates."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._bases.linear import raw_columns, unscaled
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._sweep.survey import Survey
from rpkrr._terms import elimination
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Factor, Term, Unpenalised


@dataclass(frozen=True, eq=False)
class Base:
    """An `intercept` or none, and some `terms`."""

    intercept: bool
    terms: tuple[Term, ...] = ()

    @cached_property
    def eliminated(self) -> list[Term]:
        return [term for term in self.terms if term.eliminated]

    @cached_property
    def with_columns(self) -> list[Term]:
        return [term for term in self.terms if not term.eliminated]


#: Those of most calls, by whether they have a constant.
_PLAIN = {True: Base(True), False: Base(False)}


def _scaling(bounds: Array, centred: bool) -> Array:
    low, high = bounds
    centre = (low + high) * (centred / 2)
    reach = np.maximum(high - centre, centre - low)
    return np.array([centre, 1 / np.where(reach > 0, reach, 1.0)])


def _powers(numeric: list[int], d: int, degree: int) -> Array:
    """The exponents of every monomial in the `numeric` ones of d columns, up to this degree."""
    orders = range(1, degree + 1) if numeric else ()
    choices = (itertools.combinations_with_replacement(numeric, order) for order in orders)
    terms = [np.bincount(term, minlength=d) for term in itertools.chain.from_iterable(choices)]
    return np.array(terms, np.intp).reshape(-1, d)


def covariates_of(survey: Survey) -> list[Column]:
    count = survey.ranges["covariates"].shape[1] if "covariates" in survey.ranges else 0
    return [Column(survey, "covariates", j) for j in range(count)]


def _require_few(monomials: int, covariates: Sequence[Column], intercept: bool) -> None:
    widths = [one.levels - intercept if one.levels else 1 for one in covariates]
    way_out = "lower the degree of null"
    if sum(widths) > monomials:
        widest = covariates[widths.index(max(widths))]
        way_out = f"use fewer covariates, of which {widest.name} takes the most"
    count = monomials + sum(widths)
    limits.require_within(count, limits.NULL_TERMS, "the null model", "terms", way_out)


def base_of(survey: Survey, degree: int) -> Base:
    """A polynomial in x's numeric columns, and the covariates. Degree −1 has no constant."""
    if degree < 1 and "covariates" not in survey.ranges:
        return _PLAIN[degree == 0]
    covariates = covariates_of(survey)
    eliminated = elimination.among_covariates(covariates, degree >= 0)
    others = [one for one in covariates if one not in eliminated]
    intercept = degree >= 0 or bool(eliminated)
    codes = survey.encodings["x"].codes
    numeric = [j for j, code in enumerate(codes) if not code.labelled]
    monomials = math.comb(len(numeric) + min(max(degree, 0), 10**9), len(numeric)) - 1
    _require_few(monomials, others, intercept)

    terms: list[Term] = [Factor((one,), eliminated=True) for one in eliminated]
    numbers = tuple(one.index for one in others if not one.levels)
    if monomials or numbers:
        bounds = survey.ranges["covariates"][:, numbers] if numbers else np.empty((2, 0))
        raw = raw_columns(
            _powers(numeric, len(codes), degree),
            _scaling(survey.ranges["x"], True),
            numbers,
            _scaling(bounds, intercept),
        )
        terms.append(Unpenalised((), raw.whitened(survey.pilot, intercept)))
    terms += [Factor((one,), constant=not intercept) for one in others if one.levels]
    return Base(intercept, tuple(terms))


def of_formula(fixed: Sequence[Column], survey: Survey, has_random: bool) -> Base:
    """The `fixed` factors behind a formula's bar, of which that with the most levels goes first.

    Random levels leave part of the constant, which must be swept as other columns are. So it is
    then not the design's own constant, but a column of Z: the monomial of degree 0.
    """
    if fixed or not has_random:
        ordered = sorted(fixed, key=lambda column: -column.levels)
        return Base(True, tuple(Factor((one,), eliminated=True) for one in ordered))
    d = survey.pilot.x.shape[1]
    ones = raw_columns(np.zeros((1, d), np.intp), unscaled(d), (), unscaled(0))
    return Base(False, (Unpenalised((), ones),))
