"""The curves of a null model: those of `given`, and of x's own columns under null="additive".

What the null's curves miss of the truth would pass for an effect of x. So their bases grow with n
and resolve the tails. studies/questions.py checks these constants, up to a million rows.
"""

from collections.abc import Sequence
from dataclasses import replace

from rpkrr._model import columns
from rpkrr._model.columns import Column
from rpkrr._model.hypotheses import Hypothesis
from rpkrr._model.terms import Term
from rpkrr._passes.survey import Survey
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Seed

#: A curve has this many knots times the fourth root of n, so that even a kink's error falls
#: faster than the test's resolution.
KNOTS_PER_ROOT = 5
#: But all the curves together have at most this many, and at most one to so many rows,
ALL_KNOTS, ROWS_PER_KNOT = 320, 4
#: unless that leaves a curve fewer than these.
USEFUL_KNOTS, FEWEST_KNOTS = 20, 4
#: The joint effect of `given` has this many Gaussian landmarks, so much wider than a test's.
JOINT_LANDMARKS, JOINT_WIDTH = 100, 1.5


def knots_for(n: int, curves: int) -> int:
    curves = max(curves, 1)
    wanted = min(KNOTS_PER_ROOT * n**0.25, max(ALL_KNOTS / curves, USEFUL_KNOTS))
    return max(round(min(wanted, n / ROWS_PER_KNOT / curves)), FEWEST_KNOTS)


def main_effect(column: Column, size: int) -> Term:
    """A column's term in a null model, where a factor has no penalised part."""
    term = columns.main_effect(column, size)
    return replace(term, whitener=term.whitener[:, :0]) if column.levels else term


def _joint_effect(given: Sequence[Column], rng: Seed) -> list[Term]:
    """A Gaussian kernel, and the plain products, which it cannot follow into the tails."""
    source = columns.sketch_source(given, rng)
    kernel = columns.joint_gaussian(given, source.support, JOINT_WIDTH)
    size = max(min(JOINT_LANDMARKS, source.n // ROWS_PER_KNOT), 1)
    # Its least directions count here, so they are not traded for speed as on many rows.
    source = replace(source, n=min(source.n, len(source.support.sample)))
    joint = columns.kernel_term("given jointly", given, kernel, "nystrom", size, source)
    products = columns.products_term(given, 2)
    return [joint] if products is None else [joint, products]


def adjusting_terms(survey: Survey, null: Hypothesis, rng: Seed) -> list[Term]:
    if not (null.additive or "given" in survey.ranges or survey.level_counts["x"]):
        return []
    x, given = columns.varying(survey, "x"), columns.varying(survey, "given")
    if null.additive and len(x) < 2:
        message = 'null="additive" tests for interaction, so x needs two columns that vary'
        raise DataValueError("x", message)
    # A factor is its own linear term.
    own = [column for column in x if null.additive or (column.levels and null.degree > 0)]
    size = knots_for(survey.n, sum(not column.levels for column in own + given))
    of_given = [main_effect(column, size) for column in given]
    if len(given) > 1:
        of_given += _joint_effect(given, rng)
    of_x = [main_effect(column, size) for column in own]
    return of_x + [replace(term, argument="given") for term in of_given]
