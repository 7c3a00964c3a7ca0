"""A model: a design matrix, and the penalised terms that its columns belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases import kernels, routes, sketches
from rpkrr._bases.basis import Basis
from rpkrr._bases.design import Design
from rpkrr._bases.kernel_functions import KernelFunction
from rpkrr._bases.linear import LinearTerms, linear_terms
from rpkrr._model.hypotheses import Hypothesis
from rpkrr._passes.kernel_products import read_x
from rpkrr._passes.survey import Survey
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Seed, Sketch
from rpkrr._runtime.warnings import warn
from rpkrr._runtime.workers import Workers

#: Knots cannot be told apart in float64 products when most of x spans less of its range.
_RESOLVABLE = 1e-6


@dataclass(frozen=True)
class Term:
    """A kernel's share of the design: its `columns`, which `basis` evaluates at any x.

    Those columns times `whitener` are orthonormal in the kernel's norm, so the penalty ‖f‖² is
    the sum of their squared coefficients.
    """

    kernel: KernelFunction
    sketch_size: int
    basis: Basis
    columns: slice
    whitener: Array


@dataclass(frozen=True)
class Model:
    """The `tested` terms are set against the null model, which holds the design's [1, Z]."""

    design: Design
    tested: list[Term]


def support(survey: Survey) -> kernels.Support:
    return kernels.Support(survey.ranges["x"], survey.pilot.x, survey.rows.encodings["x"].origins)


def sketch_source(survey: Survey, rng: Seed) -> sketches.Source:
    return sketches.Source(
        rows=survey.rows,
        n=survey.n,
        support=support(survey),
        read_x=partial(read_x, survey.rows),
        rng=sketches.stream(rng),
        workers=survey.rows.workers,
    )


def require_variation(survey: Survey) -> None:
    low, high = survey.ranges["x"]
    if survey.n < 3:
        message = f"x has too few rows: {survey.n} complete, and at least 3 are needed"
        raise DataValueError("x", message)
    if (low == high).all():
        raise DataValueError("x", "x is constant, so nothing can depend on it")
    if len(low) == 1:
        lower, upper = np.quantile(survey.pilot.x, [0.05, 0.95])
        if 0 < upper - lower < _RESOLVABLE * (high[0] - low[0]):
            warn(
                "nine tenths of x lie within a millionth of its range, where little can be "
                "resolved; remove its outliers, or use its logarithm or ranks"
            )


def null_terms(survey: Survey, null: Hypothesis) -> LinearTerms:
    covariates = survey.rows.encodings.get("covariates")
    return linear_terms(null.degree, covariates, survey.ranges, survey.pilot)


def sketched_model(
    linear: LinearTerms, drawn: Sequence[sketches.Sketch], workers: Workers
) -> Model:
    """A model that tests each of the sketched kernels."""
    space = routes.span(drawn, workers)
    terms, start = [], 0
    for one in space.features:
        columns = slice(start, start + one.basis.width)
        size = one.sketch.sketch_matrix.size
        terms.append(Term(one.sketch.kernel, size, one.basis, columns, one.whitener))
        start = columns.stop
    return Model(Design(space.on_data, linear), terms)


def kernel_model(
    survey: Survey,
    null: Hypothesis,
    kernel: kernels.Kernel,
    sketch: Sketch,
    sketch_size: int | None,
    rng: Seed,
) -> Model:
    """Bind one kernel to x and draw its sketch. Neither step sees y."""
    require_variation(survey)
    linear = null_terms(survey, null)
    source = sketch_source(survey, rng)
    drawn = sketches.draw(sketch, sketch_size, kernels.bind(kernel, source.support), source)
    return sketched_model(linear, [drawn], source.workers)
