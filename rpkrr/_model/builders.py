"""The model that each call's options ask for. Nothing here sees y.

The constants trade power among shapes, or time against detail, and never affect a test's size.
studies/power.py checks them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases import kernels, routes, sketches, splines
from rpkrr._bases.kernel_functions import LARGEST_DEFAULT, sobolev_size
from rpkrr._bases.linear import absorbs, linear_terms
from rpkrr._bases.local import LocalBasis
from rpkrr._model import columns
from rpkrr._model.adjustment import adjusting_terms
from rpkrr._model.columns import Column
from rpkrr._model.hypotheses import Hypothesis
from rpkrr._model.terms import Model, Term
from rpkrr._passes.survey import Survey
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Seed, Sketch
from rpkrr._runtime.warnings import warn

#: Knots cannot be told apart in float64 products when they lie closer, as a share of the range.
_RESOLVABLE = 1e-6
#: A column this near to an even spread is its own ranks, as far as a smooth kernel can tell.
EVEN = 0.1
#: The ranks' prior grows with that distance, and from here on is that of the column's own scale.
SKEWED = 0.5
#: Among several columns each has this many knots, or fewer if all would have over `ALL_KNOTS`.
COLUMN_KNOTS, FEWEST_KNOTS, ALL_KNOTS = 20, 4, 800
#: With more columns, the cross products of their splines would be most of the work.
MOST_COLUMNS = 100
#: Priors in the search: all the single columns together, and each order of products. The joint
#: kernel's is 1 in up to `JOINT_COLUMNS` columns, and falls beyond as the kernel goes blind.
COLUMNS_PRIOR, PRODUCTS_PRIOR, JOINT_COLUMNS = 0.5, 0.15, 3
#: That of the products of two columns under null="additive".
INTERACTION_PRIOR = 2.0
#: In a tested product a column counts for at most this many spreads, so that no outlier decides.
PRODUCT_BOUND = 3.5
#: A series in time starts with √n knots, up to this many. studies/dependence.py checks its size.
SERIES_KNOTS = 100
#: Each refinement of the sketch is this many times larger. One column gets at most `FINEST` knots,
#: with `ROWS_PER_KNOT` rows to each.
GROWTH, FINEST, ROWS_PER_KNOT = 4, 640, 3


@dataclass(frozen=True)
class Smoother:
    """The options that say which functions of x to try.

    With `ranks` the automatic kernel may take one column on the scale of its ranks, and with `scan`
    it may also be many kernels. `tests` says that the model is for a test, and `serial` that the
    noise may be serially correlated.
    """

    kernel: kernels.Kernel
    sketch: Sketch
    size: int | None
    rng: Seed
    ranks: bool = False
    scan: bool = False
    tests: bool = False
    serial: bool = False

    @property
    def automatic(self) -> bool:
        return all(isinstance(one, str) and one == "auto" for one in (self.kernel, self.sketch))

    def finer(self, model: Model, survey: Survey) -> "Smoother | None":
        """The same options with a larger sketch, if one is of any use."""
        size = model.tested[0].sketch_size
        most = FINEST if survey.pilot.x.shape[1] == 1 else LARGEST_DEFAULT
        larger = min(GROWTH * size, most, survey.n // ROWS_PER_KNOT)
        useful = self.automatic and not model.tested[0].complete
        return replace(self, size=larger) if useful and larger > size else None


def require_variation(survey: Survey) -> None:
    if survey.n < 3:
        message = f"x has too few rows: {survey.n} complete, and at least 3 are needed"
        raise DataValueError("x", message)
    if not columns.varying(survey, "x"):
        raise DataValueError("x", "x is constant, so nothing can depend on it")


def check_resolvable(survey: Survey) -> None:
    """For a kernel on x's own scale alone."""
    if survey.pilot.x.shape[1] == 1:
        lower, upper = np.quantile(survey.pilot.x, [0.05, 0.95])
        if 0 < upper - lower < _RESOLVABLE * np.ptp(survey.ranges["x"]):
            warn(
                "nine tenths of x lie within a millionth of its range, where this kernel resolves "
                "little; use the defaults, or the logarithm or ranks of x"
            )


def _default_knots(survey: Survey, serial: bool) -> int:
    """If x is time and the noise is serial, residuals cannot ask for more knots: they look alike.

    So such a series starts with more, since a longer one holds more of any cycle.
    """
    usual = sobolev_size(2, survey.n)
    if not (serial and survey.in_order_of_x):
        return usual
    return max(usual, min(math.isqrt(survey.n), SERIES_KNOTS))


def _single_column(column: Column, size: int, ranks: bool) -> list[Term]:
    """A factor; or a spline on the column's own scale and, if they differ, on that of its ranks."""
    if column.levels:
        return [columns.factor_term(column)]
    bsplines, scales, survey = column.bsplines(size), column.scales, column.survey
    basis = LocalBasis((bsplines,))
    terms = [columns.spline_term(column, basis, scales.own, column.name)]
    if ranks and scales.unevenness > EVEN:
        name = f"ranks of {column.name}"
        term = columns.spline_term(column, basis, scales.rank, name, " (on ranks)")
        terms.append(replace(term, prior=min(scales.unevenness / SKEWED, 1.0)))

    # On many rows of x alone, sums of powers between the knots are the faster pass.
    alone = survey.pilot.x.shape[1] == 1 and "given" not in survey.ranges
    alone &= not absorbs(survey.level_counts)
    resolvable = np.diff(bsplines.knots).min() > _RESOLVABLE * np.ptp(column.bounds)
    if alone and resolvable and survey.n > len(survey.pilot):
        on_data = splines.from_bsplines(bsplines)
        return [replace(term, on_data=on_data) for term in terms]
    return terms


def _components(varying: Sequence[Column], interaction: bool) -> list[Term]:
    """What a search tries beside the joint kernel: low-order products, and each column.

    A test for `interaction` tries no single column, and there a product is the likeliest signal.
    """
    products = [columns.products_term(varying, order, PRODUCT_BOUND) for order in (2, 3)]
    priors = INTERACTION_PRIOR if interaction else PRODUCTS_PRIOR, PRODUCTS_PRIOR
    terms = [
        replace(term, prior=prior) for term, prior in zip(products, priors, strict=True) if term
    ]
    if not interaction and len(varying) <= MOST_COLUMNS:
        size = min(max(ALL_KNOTS // (2 * len(varying)), FEWEST_KNOTS), COLUMN_KNOTS)
        singles = [term for column in varying for term in _single_column(column, size, True)]
        terms += [
            replace(term, prior=term.prior * COLUMNS_PRIOR / len(varying), whole=False)
            for term in singles
        ]
    return terms


def _tested_terms(survey: Survey, null: Hypothesis, smoother: Smoother) -> list[Term]:
    every, varying = columns.all_of_x(survey), columns.varying(survey, "x")
    size = sketches.checked_size(smoother.size)
    if len(every) == 1 and every[0].levels and not smoother.automatic:
        raise DataValueError("x", 'x is categorical, so kernel and sketch must be left at "auto"')
    if len(varying) == 1 and smoother.automatic:
        checks.seed(smoother.rng)
        if not smoother.ranks:
            check_resolvable(survey)
        size = size or _default_knots(survey, smoother.serial)
        return _single_column(varying[0], min(size, survey.n), smoother.ranks)

    check_resolvable(survey)
    source = columns.sketch_source(every, smoother.rng)
    if isinstance(smoother.kernel, str) and smoother.kernel == "auto" and len(every) > 1:
        kernel = columns.joint_gaussian(every, source.support)
    else:
        kernel = kernels.bind(smoother.kernel, source.support)
    name = "all columns" if len(every) > 1 else every[0].name
    joint = columns.kernel_term(name, every, kernel, smoother.sketch, size, source)
    if not (smoother.automatic and smoother.scan):
        return [joint]
    prior = min(JOINT_COLUMNS / len(varying), 1.0)
    return [replace(joint, prior=prior), *_components(varying, null.additive)]


def with_null(
    survey: Survey, null: Hypothesis, tested: list[Term], rng: Seed, projected: bool = False
) -> Model:
    """A model that tests these terms against the null, the covariates and any `given` columns."""
    linear = linear_terms(null.degree, survey.rows.encodings, survey.ranges, survey.pilot)
    return Model(linear, tested, adjusting_terms(survey, null, rng), projected)


def kernel_model(survey: Survey, null: Hypothesis, smoother: Smoother) -> Model:
    require_variation(survey)
    tested = _tested_terms(survey, null, smoother)
    projected = (smoother.tests and tested[0].classical) or (smoother.automatic and smoother.scan)
    return with_null(survey, null, tested, smoother.rng, projected)


def sketched_model(
    survey: Survey, null: Hypothesis, drawn: dict[str, sketches.Sketch], rng: Seed
) -> Model:
    """A model that tests each of these sketched kernels of x, by name."""
    every = columns.all_of_x(survey)
    features = routes.span(list(drawn.values()), survey.rows.workers)
    tested = [
        columns.sketched_term(name, every, one) for name, one in zip(drawn, features, strict=True)
    ]
    return with_null(survey, null, tested, rng)
