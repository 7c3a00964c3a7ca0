"""Keys that equal rows share, and the wants that rest on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._input.groups import MAX_GROUPS, Clusters, pair_keys
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point, SparseResiduals, WeightedResiduals
from rpkrr._sweep.wants import Reading, Want

#: The arguments that decide a row's mean.
PREDICTORS = "x", "given", "covariates", "offset"


def row_keys(arguments: Sequence[str], block: Block) -> Array:
    """A hash of each row's values in these arguments, as a float."""
    keys = np.zeros(len(block))
    for argument in arguments:
        if argument in block.values:
            for column in block.values[argument].T:
                keys = pair_keys(keys, column + 0.0)  # That turns −0 into 0.
    return keys


def keys_of_rows(block: Block) -> Array:
    """A hash of y and of every predictor."""
    return row_keys((*PREDICTORS, "y"), block)


@dataclass(frozen=True)
class EqualRows:
    """The `sets` of rows that agree in y and in every predictor."""

    sets: Clusters

    @property
    def count(self) -> int:
        return len(self.sets)

    def at(self, block: Block) -> Array:
        return self.sets.index(keys_of_rows(block)).astype(np.int64)


@dataclass(frozen=True)
class DistinctRows(Want[EqualRows]):
    at: None = None
    label = "finding repeated rows"

    def zeros(self) -> Clusters:
        return Clusters()

    def add(self, sums: Clusters, reading: Reading) -> Clusters:
        return sums.including(keys_of_rows(reading.block))

    def combined(self, first: Clusters, second: Clusters) -> Clusters:
        return first.union(second)

    def finish(self, sums: Clusters) -> EqualRows:
        return EqualRows(sums)


@dataclass(frozen=True, eq=False)
class Copies:
    """The ascending `keys` of all the distinct rows, and how often each occurs.

    As a grouping it keeps the commonest rows apart, and deals the others into as many groups more.
    """

    keys: Array
    counts: Array

    def of(self, keys: Array) -> Array:
        return np.asarray(self.counts[self.keys.searchsorted(keys)], float)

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
class Repeats:
    """How often each row occurs `in_pilot`; and `in_all` the rows, or there how often a typical
    one does."""

    in_pilot: Array
    in_all: Copies | float

    def at(self, block: Block) -> Array:
        if isinstance(self.in_all, Copies):
            return self.in_all.of(keys_of_rows(block))
        return np.full(len(block), self.in_all)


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


@dataclass(frozen=True)
class OfAllCopies:
    """A `Point` whose squared scores are those of the sets of equal rows.

    A set of m `copies` has the score m a, so each copy has a share m a² in its square.
    """

    residuals: Point
    copies: Copies
    plain = scales_y = False

    design = forwarded[Design]("residuals.design")
    coef = forwarded[Array]("residuals.coef")
    count = forwarded[int]("residuals.count")

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        found, copies = self.residuals.at(block, rows), self.copies.of(keys_of_rows(block))
        return replace(found, values=found.values * np.sqrt(copies)[:, None])

    def sparse_at(self, block: Block) -> SparseResiduals:
        raise NotImplementedError("the rows of a sparse y are not compared")


@dataclass(frozen=True)
class ScoresByClass(Want[Array]):
    """For a = w r in so many random `classes`, with rows of equal predictors together: three rows,
    of Σ a, Σ w and Σ a²."""

    at: Point
    classes: int

    def zeros(self) -> Array:
        return np.zeros((3, self.classes))

    def add(self, sums: Array, reading: Reading) -> Array:
        keys, found = row_keys(PREDICTORS, reading.block), reading.residuals
        classes = (keys.view(np.uint64) % self.classes).astype(np.intp)
        scores = found.weights * found.values[:, 0]
        each = scores, found.weights, scores**2
        return sums + np.array([np.bincount(classes, one, self.classes) for one in each])
