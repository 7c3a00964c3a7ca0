"""The default errors for a table whose rows are repeated, as a join or a resample leaves them.

Copies of a row share its noise, so they are one unit: a cluster.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._inference.error_models import row_test
from rpkrr._inference.error_models.cluster import Clustered
from rpkrr._inference.error_models.grouped import FEW_GROUPS
from rpkrr._inference.error_models.robust import Robust
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.working_covariance import NoiseProfiles
from rpkrr._inference.evidence import Judgement
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.equal_rows import (
    PREDICTORS,
    Copies,
    CountedCopies,
    DistinctRows,
    EqualRows,
    OfAllCopies,
    Repeats,
    keys_of_rows,
    row_keys,
)
from rpkrr._sweep.points import Point
from rpkrr._sweep.scores import Grouping
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want

#: Copies count once they would add this share to a variance, which moves a size of 0.05 to 0.055.
_SLIGHT = 0.04
#: Chance must be expected to part this many tied pairs, and may have parted this share of those.
_EXPECTED, _PARTED = 3.0, 0.1
#: Rows that occur more often than this on average are taken to coincide, as discrete values do.
_MOST_COPIES = 10
#: To count each row's copies takes some 40 bytes a row, which is allowed up to 170 MB.
_MOST_COUNTED = 2**22


def _tied_pairs(keys: Array) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / 2


def are_repeated(survey: Survey) -> bool:
    """Whether the pilot's ties in the predictors, or else in y, are nearly all ties of whole rows.

    Independent rows that tie in the finer of those two would often differ in the other.
    """
    if survey.has_sparse_y or not survey.has_ties:
        return False
    pilot, count = survey.pilot, len(survey.pilot)
    keys = keys_of_rows(pilot)
    copies = _tied_pairs(keys)
    # The pilot holds both rows of a pair with the chance (count / n)².
    if 2 * copies * survey.n / count**2 < _SLIGHT:
        return False
    if len(np.unique(keys)) < max(FEW_GROUPS, count / _MOST_COPIES):
        return False
    finer, coarser = sorted(_tied_pairs(row_keys(names, pilot)) for names in (PREDICTORS, ["y"]))
    expected = finer * (1 - coarser / (count * (count - 1) / 2))
    return expected >= _EXPECTED and finer - copies <= _PARTED * expected


def _typical_copies(survey: Survey) -> float:
    """Σ m² / Σ m for all the rows' numbers of copies m, as the pilot estimates it."""
    keys = keys_of_rows(survey.pilot)
    # The pilot's runs hold copies that are neighbours together, and others only by chance.
    follows = keys[1:] == keys[:-1]
    together = 1 / max(1 - np.mean(follows[np.diff(survey.pilot.positions) == 1]), 1 / _MOST_COPIES)
    apart = keys[np.append(True, ~follows)]
    return together * (1 + 2 * _tied_pairs(apart) * survey.n / together / len(apart) ** 2)


@dataclass(frozen=True)
class Repeated(Clustered):
    """The sets of equal `rows` are independent, and of any variance.

    They are counted, unless they are too many. In a test one row then stands for its `copies`,
    unless weights tell those apart.
    """

    name = "robust"
    rows: Copies | EqualRows
    copies: Copies | None

    @classmethod
    async def of(cls, survey: Survey) -> "Repeated":
        if survey.n > _MOST_COUNTED:
            return cls(await sums_of(survey, DistinctRows()), None)
        copies = await sums_of(survey, CountedCopies())
        return cls(copies, copies if survey.pilot.weights is None else None)

    def repeats(self, survey: Survey) -> Repeats:
        keys = keys_of_rows(survey.pilot)
        in_pilot = Copies(*np.unique(keys, return_counts=True)).of(keys)
        return Repeats(
            in_pilot, self.rows if isinstance(self.rows, Copies) else _typical_copies(survey)
        )

    def profiles(self, weights: Array) -> NoiseProfiles:
        """A group's mean residual, times the root of its weight, has the variance σ² Σ m² / Σ m."""
        if self.copies is None:
            return super().profiles(weights)
        groups, counts = self.copies.groups, self.copies.counts
        profile = np.bincount(groups, counts**2) / np.bincount(groups, counts)
        return NoiseProfiles(profile[None], np.zeros(1), np.square, np.ones(len(profile)))

    def groupings(self, survey: Survey) -> list[Grouping]:
        return [self.rows]

    def _doubt(self, message: str) -> None:
        """The caller gave no groups, and has the few degrees of freedom without a word of them."""

    def test_wants(self, to_z: Array | None, survey: Survey, point: Point) -> list[Want[Array]]:
        if self.copies is None:
            return self.wants(survey, point)
        return Robust().test_wants(to_z, survey, OfAllCopies(point, self.copies))

    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        if self.copies is None:
            return super().judged(response, may_keep_family)
        sets, counts = keys_of_rows(response.rows.sample.block), response.rows.counts
        # The first sampled row of a set stands for as many sets as all its sampled rows do.
        _, firsts, places = np.unique(sets, return_index=True, return_inverse=True)
        copies = self.copies.of(sets)
        counts = np.bincount(firsts[places], counts, len(sets)) / copies
        return row_test.judged(response, row_test.Rows.of(response).merged(copies, counts), False)
