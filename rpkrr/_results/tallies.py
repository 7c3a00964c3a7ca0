"""How each column is spread over the fitted rows, when a row counts as much as its weight.

Everything here is a function of that weighted distribution alone. So rows that are aggregated, with
their numbers as weights, give what the rows themselves give, in any unit of the weights.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Total

#: Cumulative shares that are closer than this differ only by rounding.
ROUNDING = 1e-9
#: If no row weighs more than so many of the pilot's average, its effective size (Σw)²/Σw² is at
#: least 800 rows.
_HEAVIEST = 10.0
#: When all the rows are read, a number is tallied in at most so many bins: five to each point that
#: a fit keeps.
_BINS = 960

#: An argument, and the place of one of its columns.
Place = tuple[str, int]


@dataclass(frozen=True)
class Tally:
    """Ascending `values` of a column, and the `shares` of the whole weight that lie at them."""

    values: Array
    shares: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> "Tally":
        if weights is None:
            distinct, totals = np.unique(values, return_counts=True)
        else:
            distinct, places = np.unique(values, return_inverse=True)
            totals = np.bincount(places, weights)
        return cls(distinct, totals / totals.sum())

    def quantiles(self, shares: Array) -> Array:
        """The inverse of the distribution function, averaged where that is flat.

        This is definition 2 of Hyndman and Fan (1996), which gives the usual median.
        """
        cumulative = np.cumsum(self.shares[:-1])
        lower = self.values[cumulative.searchsorted(shares - ROUNDING)]
        upper = self.values[cumulative.searchsorted(shares + ROUNDING)]
        return (lower + upper) / 2

    def slice_means(self, count: int) -> Array:
        """The means of so many slices of equal weight. A value may be divided among several."""
        cumulative = np.cumsum(self.shares[:-1])
        cuts = np.arange(1, count) / count
        # Between two neighbouring edges lies a piece of one value within one slice.
        edges = np.sort(np.concatenate([[0.0], cumulative, cuts, [1.0]]), kind="stable")
        values = self.values[cumulative.searchsorted(edges[:-1], "right")]
        slices = cuts.searchsorted(edges[:-1], "right")
        return count * np.bincount(slices, np.diff(edges) * values)


def needs_every_row(survey: Survey) -> bool:
    """Whether a few rows may hold much of the weight, and the pilot may have missed them."""
    weights = survey.pilot.weights
    if weights is None or survey.in_pilot:
        return False
    return bool(survey.ranges["weights"][1, 0] > _HEAVIEST * weights.mean())


def _of_levels(counts: Array, levels: Array, weights: Array | None) -> Tally:
    """Each level's rows are counted in all the data, and their mean weight is the pilot's."""
    totals = counts.astype(float)
    if weights is not None:
        seen = np.bincount(levels, minlength=len(counts))
        sums = np.bincount(levels, weights, len(counts))
        totals *= np.where(seen > 0, sums / np.maximum(seen, 1), weights.mean())
    return Tally(np.arange(float(len(counts))), totals / totals.sum())


def _in_pilot(survey: Survey, argument: str, j: int) -> Tally:
    values = survey.pilot.values[argument][:, j]
    weights = survey.pilot.weights
    if j in survey.level_counts[argument]:
        return _of_levels(survey.level_counts[argument][j], values.astype(np.intp), weights)
    tally = Tally.of(values, weights)
    least, greatest = survey.ranges[argument][:, j]
    # An end that the pilot missed, such as the rare value of a flag, counts as one row.
    below = [least] if least < tally.values[0] else []
    above = [greatest] if greatest > tally.values[-1] else []
    shares = np.pad(tally.shares, (len(below), len(above)), constant_values=1 / survey.n)
    return Tally(np.concatenate([below, tally.values, above]), shares / shares.sum())


def _bin_sums(starts: dict[Place, Array], reading: Reading) -> Array:
    """Σ w and Σ w (x − the bin's start), with the bins of all the columns side by side."""
    block = reading.block
    weights = block.values["weights"][:, 0]
    sums = []
    for (argument, j), own in starts.items():
        values = block.values[argument][:, j]
        bins = own.searchsorted(values, "right") - 1
        totals = np.bincount(bins, weights, len(own))
        excesses = np.bincount(bins, weights * (values - own[bins]), len(own))
        sums.append(np.array([totals, excesses]))
    return np.hstack(sums)


async def _in_every_row(survey: Survey, rough: dict[Place, Tally]) -> dict[Place, Tally]:
    """One pass weighs the rows in bins, which start at values of the `rough` tallies."""
    starts = {}
    for (argument, j), tally in rough.items():
        is_labelled = j in survey.level_counts[argument]
        step = 1 if is_labelled else -(-len(tally.values) // _BINS)
        starts[argument, j] = tally.values[::step]
    sums = await sums_of(survey, Total(None, partial(_bin_sums, starts)))
    ends = np.cumsum([len(own) for own in starts.values()])
    found = {}
    for place, (totals, excesses) in zip(starts, np.hsplit(sums, ends[:-1]), strict=True):
        found[place] = Tally(starts[place] + excesses / totals, totals / totals.sum())
    return found


async def tallies(survey: Survey) -> dict[Place, Tally]:
    """One for each column that a prediction needs."""
    found: dict[Place, Tally] = {
        (argument, j): _in_pilot(survey, argument, j)
        for argument in ("x", "given", "covariates")
        if argument in survey.ranges
        for j in range(survey.ranges[argument].shape[1])
    }
    return await _in_every_row(survey, found) if needs_every_row(survey) else found
