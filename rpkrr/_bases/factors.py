"""The eliminated factors, which have no columns. All their effects are numbered in one list.

A fixed factor has an effect for each level. A random one may have several, of which each multiplies
a number or is an intercept. A level's effects are neighbours in the list. Z is their design.
"""

from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from rpkrr._bases.local import Number
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array

#: What some correlated effects multiply. None is an intercept.
Multipliers: TypeAlias = tuple[Number | None, ...]


class Entry(NamedTuple):
    """One entry of Z in each row: its place in the list, and its value unless that is 1."""

    factor: int
    places: Array
    values: Array | None


@dataclass(frozen=True)
class Factors:
    """Some `columns` of an `argument`, with these `counts` of levels. The first has most effects.

    If any is random, each factor has its independent `terms`, of which a fixed one has none.
    """

    argument: str = "covariates"
    columns: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    terms: tuple[tuple[Multipliers, ...], ...] = ()

    __getstate__ = without_caches

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def are_crossed(self) -> bool:
        return len(self.columns) > 1

    @property
    def random(self) -> list[int]:
        """The places of the random ones among the factors."""
        return [f for f, own in enumerate(self.terms) if own]

    @property
    def fixed(self) -> list[int]:
        return [f for f in range(len(self.columns)) if f not in self.random]

    @cached_property
    def multipliers(self) -> list[Multipliers]:
        """Those of each factor's effects."""
        terms = self.terms or [()] * len(self.columns)
        return [tuple(chain.from_iterable(own)) or (None,) for own in terms]

    @cached_property
    def sizes(self) -> list[int]:
        """Each factor's number of effects in a level."""
        return list(map(len, self.multipliers))

    def blocks(self, f: int) -> list[slice]:
        """Each of a random factor's terms, among the effects of a level."""
        ends = list(accumulate(map(len, self.terms[f])))
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def slices(self) -> list[slice]:
        """Each factor's effects in the list."""
        ends = list(accumulate(count * q for count, q in zip(self.counts, self.sizes, strict=True)))
        return list(map(slice, [0, *ends], ends))

    @property
    def total(self) -> int:
        return self.slices[-1].stop if self else 0

    def by_level(self, table: Array, f: int) -> Array:
        """One factor's rows of a table, by level, effect and column."""
        return table[self.slices[f]].reshape(self.counts[f], self.sizes[f], table.shape[1])

    def entries(self, block: Block, only: list[int] | None = None) -> list[Entry]:
        found = []
        for f in range(len(self.columns)) if only is None else only:
            first = block.values[self.argument][:, self.columns[f]].astype(np.int64)
            if self.sizes[f] > 1:
                first *= self.sizes[f]
            for k, number in enumerate(self.multipliers[f]):
                values = None if number is None else number.at(block)
                found.append(Entry(f, first + (self.slices[f].start + k), values))
        return found

    def levels(self, block: Block) -> list[Array]:
        """For each of some fixed factors, each row's place in the list."""
        return [entry.places for entry in self.entries(block)]

    def summed(self, table: Array, block: Block, only: list[int] | None = None) -> Array:
        """Z @ table, for all the factors or `only` some."""
        total: Any = None
        for _, places, values in self.entries(block, only):
            # `take` is the faster, but would copy the whole of any other table.
            rows = table.take(places, axis=0) if table.flags.c_contiguous else table[places]
            if values is not None:
                rows *= values.reshape(-1, *[1] * (table.ndim - 1))
            total = rows if total is None else np.add(total, rows, out=total)
        return np.zeros((len(block), *table.shape[1:])) if total is None else total

    def matrix(self, block: Block, width: int, only: list[int] | None = None) -> Any:
        """Z itself, as a sparse array of this width."""
        entries, rows = self.entries(block, only), len(block)
        places, values = np.zeros((rows, len(entries)), np.int64), np.ones((rows, len(entries)))
        for j, entry in enumerate(entries):
            places[:, j] = entry.places
            values[:, j] = 1.0 if entry.values is None else entry.values
        starts = len(entries) * np.arange(rows + 1)
        return scipy.sparse.csr_array((values.ravel(), places.ravel(), starts), (rows, width))

    def totals(self, block: Block, values: Array) -> Array:
        """For each fixed level, the sum of its rows' values."""
        each = [np.bincount(level, values, self.total) for level in self.levels(block)]
        return np.asarray(np.sum(each, axis=0))
