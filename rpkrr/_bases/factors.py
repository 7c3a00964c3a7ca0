"""The eliminated factors, which have no columns. All their levels are numbered in one list."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Factors:
    """Some `columns` of an `argument`, with these `counts` of levels. The first has the most.

    A lone factor's effects may be `random`.
    """

    argument: str = "covariates"
    columns: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    random: bool = False

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def are_crossed(self) -> bool:
        return len(self.columns) > 1

    @cached_property
    def slices(self) -> list[slice]:
        """Each factor's levels in the list."""
        ends = list(accumulate(self.counts))
        return list(map(slice, [0, *ends], ends))

    @property
    def total(self) -> int:
        return sum(self.counts)

    def levels(self, block: Block) -> list[Array]:
        """For each factor, each row's place in the list."""
        each = zip(self.columns, self.slices, strict=True)
        return [block.values[self.argument][:, j].astype(np.int64) + own.start for j, own in each]

    def summed(self, table: Array, block: Block) -> Array:
        """For each row, the sum of the table's rows for its levels."""
        first, *others = (
            # `take` is the faster, but would copy the whole of any other table.
            table.take(level, axis=0) if table.flags.c_contiguous else table[level]
            for level in self.levels(block)
        )
        return sum(others, first)

    def totals(self, block: Block, values: Array) -> Array:
        """For each level, the sum of its rows' values."""
        return np.sum(
            [np.bincount(level, values, self.total) for level in self.levels(block)], axis=0
        )
