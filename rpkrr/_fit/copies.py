"""Whether rows that agree are copies of each other, or coincide as discrete values do.

A copy agrees with its original exactly, which a likelihood takes as proof that there is no noise.
So penalties are chosen on the distinct rows, and the default errors count each of those once. See
"Repeated rows" in docs/derivations/sandwich.md.
"""

from dataclasses import replace

import numpy as np

from rpkrr._fit.absorption import main_pass
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._sweep.equal_rows import PREDICTORS, keys_of_rows, row_keys
from rpkrr._sweep.repeats import Repeats
from rpkrr._sweep.survey import Survey

#: Copies count once they would add this share to a variance, which moves a size of 0.05 to 0.055.
_SLIGHT = 0.04
#: Chance must be expected to part this many tied pairs, and may have parted this share of those.
_EXPECTED, _PARTED = 2.5, 0.1
#: Rows that occur more often than this on average may well be a table of y's exact values.
MANY_COPIES = 10
#: A few distinct rows cannot tell noise from a curve. With fewer than this many for each copy of
#: one they are taken at their word. A resample of 20 rows has about 13, with 1.5 copies each.
_ROWS_PER_COPY = 3


def _counts(keys: Array) -> Array:
    return np.unique(keys, return_counts=True)[1]


def _tied_pairs(counts: Array) -> float:
    return float(counts @ (counts - 1.0)) / 2


def _are_levels(survey: Survey, distinct: int) -> bool:
    """Whether one factor alone tells the pilot's so many distinct rows apart."""
    for name in survey.level_counts.keys() & PREDICTORS:
        for j, counts in survey.level_counts[name].items():
            if len(counts) >= distinct == len(np.unique(survey.pilot.values[name][:, j])):
                return True
    return False


def are_repeated(survey: Survey, may_be_many: bool) -> bool:
    """Whether the pilot's ties in the predictors, or else in y, are nearly all ties of whole rows.

    Independent rows that tie in the finer of those two would often differ in the other. But if the
    sets of equal rows are a factor's levels, that factor simply determines y.
    """
    pilot, count = survey.pilot, len(survey.pilot)
    whole = _counts(keys_of_rows(pilot))
    copies, distinct = _tied_pairs(whole), len(whole)
    # The pilot holds both rows of a pair with the chance (count / n)².
    if 2 * copies * survey.n / count**2 < _SLIGHT or _are_levels(survey, distinct):
        return False
    each = (_counts(row_keys(names, pilot)) for names in (PREDICTORS, ["y"]))
    finer, coarser = sorted(each, key=_tied_pairs)
    if count / distinct > min(MANY_COPIES, distinct / _ROWS_PER_COPY):
        # One common row may hold most of the tied pairs, so the sets must stay whole too.
        are_enough = np.count_nonzero(whole > 1) >= _ROWS_PER_COPY * MANY_COPIES
        if not (may_be_many and are_enough and distinct <= (1 + _PARTED) * len(finer)):
            return False
    expected = _tied_pairs(finer) * (1 - _tied_pairs(coarser) / (count * (count - 1) / 2))
    return expected >= _EXPECTED and _tied_pairs(finer) - copies <= _PARTED * expected


async def with_repeats(outcome: Outcome, may_be_many: bool, exactly: bool) -> Outcome:
    """The outcome, which knows how often each row occurs if the rows are copies."""
    survey = outcome.survey
    if survey.has_sparse_y or not (survey.has_ties and are_repeated(survey, may_be_many)):
        return outcome
    return replace(outcome, repeats=await Repeats.of(survey, exactly))


async def with_distinct_sums(working: WorkingModel) -> WorkingModel:
    """One more pass, if the rows have uneven copies and there is a penalty to choose."""
    repeats, own = working.outcome.repeats, working.sums
    if repeats is None or working.distinct_sums is not None or not working.model.penalised:
        return working
    if repeats.are_even:
        return working.but(distinct_sums=own)
    held = None if working.random is None else working.random.covariances
    sums = await main_pass(working.survey, working.residuals, held, repeats)
    # The rounding errors of an exact fit are noise that no function fits, here too.
    is_noisy = own.cross.any(axis=0)
    squares = np.where(is_noisy, sums.squares, own.squares)
    return working.but(distinct_sums=replace(sums, cross=sums.cross * is_noisy, squares=squares))
