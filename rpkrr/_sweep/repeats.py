"""How often each row occurs, in a table that a join or a resample has repeated."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._input.groups import MAX_GROUPS
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.equal_rows import keys_of_rows
from rpkrr._sweep.points import Point, SparseResiduals, WeightedResiduals
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Want

#: To count each row's copies takes some 40 bytes a row, which is allowed up to 170 MB.
_MOST_COUNTED = 2**22
#: Otherwise rows are counted in so many random buckets, which gives their typical copies to 0.6%.
_BUCKETS = 2**16
#: A bucket holds a common row if it is fuller by so many standard deviations, which chance does to
#: none. That deviation is judged without so many of the fullest; more common rows are typical ones.
_STANDS_OUT, _FULLEST = 7.0, 256
#: To a penalty, uneven copies cost at most this factor of the distinct rows. A resample's cost 1.3,
#: and that allowance keeps its small samples steady (studies/stability.py).
_MOST_UNEVEN = 2.0


@dataclass(frozen=True, eq=False)
class Copies:
    """The ascending `keys` of all the distinct rows, and how often each occurs.

    As a grouping it keeps the commonest rows apart, and deals the others into as many groups more.
    """

    keys: Array
    counts: Array

    def of(self, keys: Array) -> Array:
        return np.asarray(self.counts[self.keys.searchsorted(keys)], float)

    @cached_property
    def mean(self) -> float:
        return float(self.counts.mean())

    @property
    def typical(self) -> float:
        """Σ m² / Σ m, the mean number of copies over all the rows and not the distinct ones."""
        return float(np.average(self.counts, weights=self.counts))

    @property
    def count(self) -> int:
        return min(len(self.keys), MAX_GROUPS)

    @cached_property
    def groups(self) -> Array:
        ranks, apart = np.argsort(np.argsort(-self.counts, kind="stable")), MAX_GROUPS // 2
        return np.where(ranks < apart, ranks, apart + ranks % apart).astype(np.int64)

    def at(self, block: Block) -> Array:
        return np.asarray(self.groups[self.keys.searchsorted(keys_of_rows(block))])


@dataclass(frozen=True)
class CountedCopies(Want[Copies]):
    """It holds a number for each row."""

    at: None = None
    label = "finding repeated rows"

    def zeros(self) -> list[Array]:
        return []

    def add(self, sums: list[Array], reading: Reading) -> list[Array]:
        return [*sums, keys_of_rows(reading.block)]

    def finish(self, sums: list[Array]) -> Copies:
        return Copies(*np.unique(np.concatenate(sums), return_counts=True))


def _buckets(keys: Array) -> Array:
    return (keys.view(np.uint64) % _BUCKETS).astype(np.intp)


@dataclass(frozen=True, eq=False)
class EstimatedCopies:
    """The copies that a row in each bucket is taken to have; and their means, as in `Copies`."""

    by_bucket: Array
    mean: float
    typical: float

    def of(self, keys: Array) -> Array:
        return np.asarray(self.by_bucket[_buckets(keys)])


@dataclass(frozen=True)
class BucketedCopies(Want[EstimatedCopies]):
    """If the distinct rows occur m times each, a bucket's count has a variance of Σ m² / Σ m times
    its mean (Alon, Matias and Szegedy, 1999). That ratio stands for m in all but the common rows.
    """

    at: None = None
    label = "finding repeated rows"

    def zeros(self) -> Array:
        return np.zeros(_BUCKETS, np.int64)

    def add(self, sums: Array, reading: Reading) -> Array:
        return sums + np.bincount(_buckets(keys_of_rows(reading.block)), minlength=_BUCKETS)

    def finish(self, sums: Array) -> EstimatedCopies:
        ordinary = np.sort(sums)[:-_FULLEST]
        excess = sums - ordinary.mean()
        others = sums[excess <= _STANDS_OUT * ordinary.std()]
        ratio = max(others.var() / max(others.mean(), np.finfo(float).tiny), 1.0)
        copies = np.where(sums > others.max(), np.maximum(excess, ratio), ratio)
        n = sums.sum()
        return EstimatedCopies(copies, float(n / np.sum(sums / copies)), float(sums @ copies / n))


@dataclass(frozen=True)
class Repeats:
    """How often each row occurs `in_pilot`, and `in_all` the rows."""

    in_pilot: Array
    in_all: Copies | EstimatedCopies

    @classmethod
    async def of(cls, survey: Survey, exactly: bool) -> "Repeats":
        """Penalties need no exact counts, which cost several passes' time to look up."""
        keys = keys_of_rows(survey.pilot)
        in_pilot = Copies(*np.unique(keys, return_counts=True))
        if survey.in_pilot:
            return cls(in_pilot.of(keys), in_pilot)
        if survey.n > _MOST_COUNTED or not exactly:
            return cls(in_pilot.of(keys), await sums_of(survey, BucketedCopies()))
        return cls(in_pilot.of(keys), await sums_of(survey, CountedCopies()))

    @cached_property
    def per_unit(self) -> float:
        """So many rows are worth one independent row, to a fit that counts them all (Kish, 1965).

        A few common rows raise that at will, yet each bends a curve only where it lies.
        """
        return min(self.in_all.typical, _MOST_UNEVEN * self.in_all.mean)

    @cached_property
    def are_even(self) -> bool:
        """Whether every row is taken to have as many copies."""
        return math.isclose(self.in_all.typical, self.in_all.mean)

    def at(self, block: Block) -> Array:
        if self.are_even:
            return np.full(len(block), self.in_all.mean)
        return self.in_all.of(keys_of_rows(block))


@dataclass(frozen=True)
class _Reweighted:
    """A `Point` that reads some `residuals` with regard to their rows' copies."""

    residuals: Point
    plain = scales_y = False

    design = forwarded[Design]("residuals.design")
    coef = forwarded[Array]("residuals.coef")
    count = forwarded[int]("residuals.count")

    def sparse_at(self, block: Block) -> SparseResiduals:
        raise NotImplementedError("the rows of a sparse y are not compared")


@dataclass(frozen=True)
class OfDistinctRows(_Reweighted):
    """Each set of equal rows weighs as much as any other.

    A row of m copies has its weight times m̄/m, for the mean m̄. So the total stays about the same,
    and a penalty means what it does for all the rows.
    """

    repeats: Repeats

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        found = self.residuals.at(block, rows)
        shares = self.repeats.in_all.mean / self.repeats.at(block)
        return replace(found, weights=shares if found.weights is None else shares * found.weights)


@dataclass(frozen=True)
class OfAllCopies(_Reweighted):
    """The squared scores are those of the sets of equal rows.

    A set of m `copies` has the score m a, so each copy has a share m a² in its square.
    """

    copies: Copies

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        found, copies = self.residuals.at(block, rows), self.copies.of(keys_of_rows(block))
        return replace(found, values=found.values * np.sqrt(copies)[:, None])
