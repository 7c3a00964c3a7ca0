"""Which factors the solver eliminates, and which get a column for each level.

The model is the same either way. Columns cost the cube of the levels. Elimination costs nothing for
a level, but makes the other terms' rows dense wherever a sandwich reads them.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from rpkrr._runtime import limits
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Factor, Term

#: A covariate with more levels is eliminated, which is faster than a column for each.
MOST_DUMMIES = 64
#: A reported factor's own test takes its levels to be many. studies/levels.py checks it from here.
FEWEST_LEVELS = 200
#: Its columns cost as much as dense rows once the cube of its levels is this many times the rows.
_CUBE_PER_ROW = 3000


def among_covariates(covariates: Sequence[Column], intercept: bool) -> list[Column]:
    """The largest factor; and the other large ones, if they are too many to have columns.

    Eliminated levels include a constant. A model without one keeps its columns while it can.
    """
    large = [one for one in covariates if one.levels > MOST_DUMMIES]
    large.sort(key=lambda one: -one.levels)
    columns = sum(max(one.levels - 1, 1) for one in covariates)
    if not large or (not intercept and columns + len(covariates) <= limits.NULL_TERMS):
        return []
    return large[:1] if columns - large[0].levels < limits.NULL_TERMS else large


def _is_worth_it(factor: Factor) -> bool:
    levels, n = factor.sketch_size, factor.columns[0].survey.n
    return levels >= FEWEST_LEVELS and levels**3 >= _CUBE_PER_ROW * n


def among_reported(terms: Sequence[Term]) -> dict[Term, Term]:
    """The largest factor that no other term shares, if it is large, with its eliminated form."""
    uses = Counter((one.argument, one.index) for term in terms for one in term.columns)
    factors = [
        term
        for term in terms
        if isinstance(term, Factor) and not (term.shrunk or term.constant)
        if uses[term.columns[0].argument, term.columns[0].index] == 1 and _is_worth_it(term)
    ]
    if not factors:
        return {}
    largest = max(factors, key=lambda term: term.sketch_size)
    return {largest: replace(largest, eliminated=True)}
