"""Keys that equal rows share, and the pass that finds the distinct ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._input.groups import Clusters, pair_keys
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.survey import Survey

#: The arguments that decide a row's mean.
PREDICTORS = "x", "given", "covariates", "offset"
_ALL = *PREDICTORS, "y"


def row_keys(arguments: Sequence[str], block: Block) -> Array:
    """A hash of each row's values in these arguments, as a float."""
    keys = np.zeros(len(block))
    for argument in arguments:
        if argument in block.values:
            for column in block.values[argument].T:
                keys = pair_keys(keys, column + 0.0)  # That turns −0 into 0.
    return keys


def _distinct(blocks: Iterable[Block]) -> Clusters:
    found = Clusters()
    for block in blocks:
        found = found.including(row_keys(_ALL, block))
    return found


@dataclass(frozen=True)
class EqualRows:
    """The `sets` of rows that agree in y and in every predictor."""

    sets: Clusters

    @classmethod
    def of(cls, survey: Survey) -> "EqualRows":
        return cls(survey.reduce(_distinct, None, "finding repeated rows", Clusters.union))

    @property
    def count(self) -> int:
        return len(self.sets)

    def at(self, block: Block) -> Array:
        return self.sets.index(row_keys(_ALL, block)).astype(np.int64)
