"""Keys that equal rows share, and the wants that rest on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._input.groups import Clusters, pair_keys
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point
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
