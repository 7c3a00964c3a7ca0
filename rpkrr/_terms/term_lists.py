"""From a call's options to its lists of terms: those that are tested, and those of the null.

Nothing here sees y. The priors and the bound trade power among shapes, and never affect a test's
size. A term that proves too small grows; see `adequacy.py`.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from rpkrr._bases.kernels import named, routes, sketches
from rpkrr._bases.kernels.kernel_functions import LARGEST_DEFAULT, KernelFunction, sobolev_size
from rpkrr._bases.power_sums import RESOLVABLE
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Seed, Sketch
from rpkrr._runtime.warnings import listed, warn
from rpkrr._sweep.survey import Survey
from rpkrr._terms import regressors, thresholds
from rpkrr._terms.hypotheses import Hypothesis
from rpkrr._terms.interactions import Omitted, Surface, products
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Curve, Factor, SketchedKernel, Term

#: A model's curves together have at most one function to so many rows, or clusters. So has each
#: surface, and a kernel that has grown.
ROWS_PER_FUNCTION = 4
#: A curve has at least the knots of a cubic, and grows to at most so many, whose algebra takes a
#: tenth of a second.
FEWEST_KNOTS, MOST_KNOTS = 4, 640
#: A curve among many starts with this many knots, which hold five cycles.
FEW_KNOTS = 20
#: The most functions that many curves, or products, start with. That bounds their cost.
MANY_FUNCTIONS = 320
#: Each margin of a surface starts with this many functions.
MARGIN = 6
#: The automatic kernel of two numbers is interpolated on this many knots of each, which give
#: over twice as many functions as its sketch has. That leaves a fit's error as it was.
PLANE_KNOTS = 20
#: Priors in the search: all the single columns together, and each order of products. Under
#: null="additive" the products of two columns are the likeliest signal.
COLUMNS_PRIOR, PRODUCTS_PRIOR, INTERACTION_PRIOR = 0.5, 0.15, 2.0
#: In a tested product a column counts for at most this many spreads, so that no outlier decides.
PRODUCT_BOUND = 3.5


@dataclass(frozen=True)
class KernelOptions:
    """The caller's options for the term in x. With `default_lam`, λ is by a scan or by REML."""

    kernel: named.Kernel
    sketch: Sketch
    size: int | None
    rng: Seed
    default_lam: bool
    grows: bool
    #: Whether the kernel and the sketch are both "auto".
    unnamed: bool = field(init=False)
    #: Otherwise the term is the paper's: one sketched kernel, under which λ has its meaning.
    automatic: bool = field(init=False)

    def __post_init__(self) -> None:
        are_names = isinstance(self.kernel, str) and isinstance(self.sketch, str)
        unnamed = are_names and self.kernel == self.sketch == "auto"
        vars(self).update(unnamed=unnamed, automatic=unnamed and self.default_lam)


def main_effects(of: Sequence[Column], size: int | None = None) -> list[Term]:
    """A factor or a curve for each of these columns, which stand in one model."""
    numeric = list(itertools.filterfalse(attrgetter("levels"), of))
    found: list[Term] = []
    for column in of:
        if column.levels:
            found.append(Factor((column,)))
            continue
        n, most = (
            column.survey.n,
            min(column.survey.n // len(numeric), MOST_KNOTS * ROWS_PER_FUNCTION),
        )
        if column.survey.clusters and column.clusters:
            sharing = sum(one.clusters == column.clusters for one in numeric)
            most = min(most, column.clusters // sharing)
        most = max(most // ROWS_PER_FUNCTION, FEWEST_KNOTS)
        usual = min(sobolev_size(2, n), max(MANY_FUNCTIONS // len(numeric), FEW_KNOTS), most)
        found.append(Curve((column,), size or usual, size or most))
    return found


def _joint_gaussian(of: Sequence[Column], x: named.Support) -> KernelFunction:
    spread = regressors.spreads(
        regressors.weighted_support(of[0].survey, x), regressors.coordinates(of)
    )
    return named.automatic_gaussian(x, spread, sum(np.ptp(one.bounds) > 0 for one in of))


def kernel_term(
    name: str,
    of: Sequence[Column],
    kernel: KernelFunction,
    sketch: Sketch,
    source: sketches.SketchSource,
    size: int | None,
    most: int = 0,
) -> SketchedKernel:
    """A sketch of the given or the default size, which may grow to `most`."""
    (features,) = routes.span([sketches.draw(sketch, size, kernel, source)], source.workers)
    drawn = features.sketch.sketch_matrix.size
    # Fewer landmarks than were asked for already span the kernel's range.
    spans = isinstance(sketch, str) and drawn < (size or kernel.default_size(source.n))

    def redrawn(larger: int) -> SketchedKernel:
        return kernel_term(name, of, kernel, sketch, source, min(larger, most), most)

    spans |= drawn >= source.n
    return SketchedKernel(tuple(of), name, features, spans, redrawn if drawn < most else None)


def require_variation(survey: Survey) -> list[Column]:
    """Return the columns of x that vary."""
    x = survey.encodings["x"]
    if survey.n < 3:
        message = f"{x.name} has too few rows: {survey.n} complete, and at least 3 are needed"
        raise DataValueError("x", message)
    if not (varying := regressors.varying(survey, "x")):
        which = f" in {listed(x.own_labels)}" if x.names else ""
        raise DataValueError("x", f"{x.name} is constant{which}, so nothing can depend on it")
    return varying


def check_resolvable(survey: Survey) -> None:
    """For a kernel on x's own scale alone."""
    if survey.pilot.x.shape[1] == 1:
        lower, upper = np.quantile(survey.pilot.x, [0.05, 0.95])
        if 0 < upper - lower < RESOLVABLE * np.ptp(survey.ranges["x"]):
            warn(
                f"nine tenths of {survey.encodings['x'].where(0)} lie within a millionth of "
                "its range, where this kernel resolves little; use the defaults, or its logarithm "
                "or ranks"
            )


def term_of_x(survey: Survey, null: Hypothesis, options: KernelOptions) -> Term:
    """The function of all of x that is fitted, and that a test looks at first."""
    varying = require_variation(survey)
    size = None if options.size is None else sketches.checked_size(options.size)
    constant = null.degree < 0
    checks.seed(options.rng)
    if survey.pilot.x.shape[1] == 1 and varying[0].levels and not options.unnamed:
        is_automatic = isinstance(options.sketch, str) and options.sketch == "auto"
        option = "kernel" if is_automatic else "sketch"
        where = varying[0].encoding.where(0)
        raise DataValueError("x", f'{where} is categorical, so {option} must be left at "auto"')
    if len(varying) == 1 and varying[0].levels and options.unnamed:
        return Factor((varying[0],), shrunk=not options.default_lam, constant=constant)
    if len(varying) == 1 and options.automatic:
        curve = main_effects([*varying, *regressors.varying(survey, "given")], size)[0]
        return replace(curve, constant=True) if constant else curve  # type: ignore[call-arg]

    every = regressors.all_of_x(survey)
    check_resolvable(survey)
    source = regressors.sketch_source(every, options.rng)
    if isinstance(options.kernel, str) and options.kernel == "auto" and len(every) > 1:
        kernel = _joint_gaussian(every, source.support)
    else:
        kernel = named.bind(options.kernel, source.support)
    grows = options.unnamed and options.grows and size is None
    most = min(LARGEST_DEFAULT, survey.n // ROWS_PER_FUNCTION) if grows else 0
    name = "all columns" if len(every) > 1 else every[0].name
    term = kernel_term(name, every, kernel, options.sketch, source, size, most)
    is_plane = len(varying) == 2 and not any(one.levels for one in every)
    if is_plane and options.unnamed and size is None:
        return replace(term, knots=PLANE_KNOTS)
    return term


def tested_terms(survey: Survey, null: Hypothesis, options: KernelOptions) -> list[Term]:
    """In several columns the automatic kernel also tries low-order products, and each column."""
    first = term_of_x(survey, null, options)
    if len(first.columns) == 1 or not options.automatic:
        return [first]
    varying = regressors.varying(survey, "x")
    # A Gaussian kernel goes blind as the columns grow many, so its prior falls beyond three.
    found = [replace(first, prior=min(3 / len(varying), 1.0))]
    for order in 2, 3:
        prior = INTERACTION_PRIOR if null.additive and order == 2 else PRODUCTS_PRIOR
        terms = products(varying, order, MANY_FUNCTIONS, PRODUCT_BOUND)
        found += [replace(term, prior=prior) for term in terms]
    size = min(MANY_FUNCTIONS // len(varying), FEW_KNOTS)
    if null.additive or size < FEWEST_KNOTS - 1:
        return found
    prior = COLUMNS_PRIOR / len(varying)
    return found + [
        Factor((one,), prior=prior)
        if one.levels
        else Curve((one,), size, size, may_warp=False, prior=prior)
        for one in varying
    ]


def surface(first: Term, second: Term) -> Surface:
    both = first.columns + second.columns
    return Surface(both, (first, second), MARGIN, min(units(both) // ROWS_PER_FUNCTION, MOST_KNOTS))


def units(of: Sequence[Column]) -> int:
    """The size of these columns' sample: the clusters if they are constant in them, or the rows."""
    return max(one.clusters or one.survey.n for one in of)


def _joint_effect(main: Sequence[Term], rng: Seed) -> list[Term]:
    """A Gaussian kernel; the products, which it cannot follow into the tails; and any surfaces."""
    given = [term.columns[0] for term in main]
    source = regressors.sketch_source(given, rng)
    kernel = _joint_gaussian(given, source.support)
    most = max(min(units(given) // ROWS_PER_FUNCTION, LARGEST_DEFAULT), 1)
    size = min(kernel.default_size(source.n), most)
    # Its least directions count here, so they are not traded for speed as on many rows.
    source = replace(source, n=len(source.support.sample))
    joint = kernel_term("given jointly", given, kernel, "nystrom", source, size, most)
    omitted = [
        Omitted(one.columns, one, fits=one.sketch_size <= units(one.columns) / 2)
        for one in itertools.starmap(surface, itertools.combinations(main, 2))
        if one.sketch_size < given[0].survey.n  # Else few cells hold two rows.
    ]
    return [joint, *products(given, 2, MANY_FUNCTIONS, math.inf), *omitted]


def smooth_null_terms(survey: Survey, null: Hypothesis, rng: Seed) -> list[Term]:
    """Those that depend on x only through the number of its columns, unless the null holds it."""
    x, given = regressors.varying(survey, "x"), regressors.varying(survey, "given")
    if null.additive and len(x) < 2:
        message = 'null="additive" tests for interaction, so x needs two columns that vary'
        raise DataValueError("x", message)
    # A factor is its own linear term.
    own = [column for column in x if null.additive or (column.levels and null.degree > 0)]
    # One tested column shares the knots with the others, as it would in an additive model.
    beside = x if len(x) == 1 and not own else []
    found = main_effects([*own, *given, *beside])[: len(own) + len(given)]
    return found + (_joint_effect(found[len(own) :], rng) if len(given) > 1 else [])


def null_terms(survey: Survey, null: Hypothesis, rng: Seed) -> list[Term]:
    """Those beside the polynomial and the covariates, which are its `Base`."""
    if null.degree < 1 and not null.additive and "given" not in survey.ranges:
        return []
    return smooth_null_terms(survey, null, rng) + thresholds.steps(survey, "x")
