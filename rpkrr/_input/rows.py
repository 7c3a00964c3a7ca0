"""Run a function over every row of the input, part by part."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import attrgetter
from types import MappingProxyType
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse

from rpkrr._input.columns import Columns, parse, parse_sparse
from rpkrr._input.encoding import Description, Encoding, describe, match, settle
from rpkrr._input.held import Held
from rpkrr._input.reader import Reader
from rpkrr._input.recipes import Recipe
from rpkrr._input.sparse import BLOCK_ENTRIES, SparseRows
from rpkrr._input.table import Block, Numbering, Part, Span, join
from rpkrr._runtime.types import Array, Data
from rpkrr._runtime.workers import Workers

Value = TypeVar("Value")

#: Cells in a block: enough that threads seldom wait for the GIL, few enough to stay in cache.
BLOCK_VALUES = 2**19
#: Rows in a block however wide it is, so that matrix products stay efficient.
MIN_BLOCK_ROWS = 256
#: Rows in a sparse block, of which a pass may make some columns dense.
MAX_SPARSE_ROWS = 2**13
#: Rows in memory are cut into this many parts, whatever the number of threads,
PARTS = 16
#: unless a part would be too short to repay its overhead, or too long for a progress bar.
MIN_PART_ROWS, MAX_PART_ROWS = 2**14, 2**20
#: All the parts' sums together may hold this many bytes; larger sums get fewer parts. But there are
#: two, for two threads, unless one alone would hold more.
SUMS_BYTES = 2**26
#: Nor may they hold more than this for each row, or they would take a fifth of the rows' time to
#: clear and to add up.
SUMS_ROW_BYTES = 16


def add(total: list[Any], more: list[Any]) -> list[Any]:
    """Combine the sums of two parts. Neither changes, since a scheduler may retry."""
    return [a + b for a, b in zip(total, more, strict=True)]


def concatenate(first: list[Value], second: list[Value]) -> list[Value]:
    return first + second


@dataclass(frozen=True)
class Rules:
    """How one call reads its arguments; see `open_rows`."""

    shiftable: Collection[str]
    fitted: dict[str, Encoding] | None
    categorical: Sequence[str]
    sparse: Collection[str]
    aliases: Mapping[str, str]
    recipes: Mapping[str, Recipe] = field(default_factory=dict)

    def name(self, argument: str) -> str:
        return self.aliases.get(argument, argument)

    def parse(self, argument: str, value: Data) -> Columns:
        name = self.aliases.get(argument, argument)
        if argument in self.sparse and scipy.sparse.issparse(value):
            return parse_sparse(value, argument, name)
        if recipe := self.fitted[argument].recipe if self.fitted else self.recipes.get(argument):
            return recipe.applied(parse(value, argument, name, recipe.labelled), argument)
        as_labels = self.fitted[argument].labelled if self.fitted else []
        return parse(value, argument, name, [0, 1] if argument == "groups" else as_labels)

    def encoding(self, argument: str, parts: Sequence[Description]) -> Encoding:
        if self.fitted is not None:
            for part in parts:
                match(part.encoding, self.fitted[argument])
            return self.fitted[argument]
        width = len(parts[0].encoding.codes)
        if argument == "groups" and width > 3:
            raise ValueError(f"groups must be one column or two; got {width - 1}")
        if argument in ("weights", "offset") and width != 1:
            raise ValueError(f"{self.name(argument)} must be one column; got {width}")
        settled = settle(parts, argument in self.shiftable, self.categorical)
        recipe = self.recipes.get(argument)
        return settled if recipe is None else replace(settled, recipe=recipe)

    def different_indexes(self, parsed: dict[str, Columns]) -> str | None:
        """Rows are matched by position, which is wrong if pandas would match them otherwise."""
        first = None
        for argument, columns in parsed.items():
            if columns.index is None:
                continue
            if first is not None and not columns.index.equals(parsed[first].index):
                return f"{self.name(argument)} and {self.name(first)} have different pandas indexes"
            first = first or argument
        return None


def _take(positions: Array, part: Part) -> list[Block]:
    return part.take(positions)


def incomplete(part: Part) -> list[Array]:
    return [
        np.flatnonzero(~block.complete()).astype(np.int64) + block.position for block in part.raw()
    ]


class Rows(ABC):
    """The arguments of one call, in memory or in Dask. `length` counts incomplete rows too.

    The blocks hold CSR arrays for the arguments in `sparse`.
    """

    distributed = False
    sparse: Mapping[str, SparseRows] = MappingProxyType({})
    spans: list[Span]
    workers: Workers

    def __init__(self, described: dict[str, list[Description]], rules: Rules) -> None:
        self.length = sum(map(attrgetter("length"), described["x"]))
        for argument, parts in described.items():
            if (length := sum(map(attrgetter("length"), parts))) != self.length:
                name, x = rules.name(argument), rules.name("x")
                raise ValueError(f"{name} has {length:,} rows, but {x} has {self.length:,}")
        if rules.fitted is None and not self.length:
            raise ValueError(f"{rules.name('x')} is empty")
        self.encodings: dict[str, Encoding] = {}
        dense_columns = 0
        for argument, parts in described.items():
            encoding = self.encodings[argument] = rules.encoding(argument, parts)
            dense_columns += 0 if argument in self.sparse else len(encoding.codes)
        self.numbering, self.held = Numbering(), Held()
        self.block_rows = max(BLOCK_VALUES // dense_columns, MIN_BLOCK_ROWS)

    @abstractmethod
    def reduce(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
        *,
        sum_bytes: int = 0,
        ordered: bool = False,
    ) -> Value:
        """Apply a picklable function to each part, and combine the results in row order.

        `sum_bytes` is about the size of one result. A pass whose result depends on the order of
        the rows must say `ordered`, and is refused if they have no fixed order.
        """

    def require_fixed_order(self, label: str) -> None:  # noqa: B027
        """Refuse the step of this name if the passes so far gave the rows in different orders."""

    def require_own_order(self, reason: str) -> None:  # noqa: B027
        """Refuse a lazy source whose order varies, if for this `reason` it matters."""

    def surveyed(
        self, spans: list[Span], encodings: dict[str, Encoding], numbering: Numbering
    ) -> Self:
        """The same rows, once it is known which are complete and which labels those hold."""
        rows = copy.copy(self)
        rows.spans, rows.encodings, rows.numbering = spans, encodings, numbering
        return rows

    def narrowed(self, argument: str, wanted: Array) -> Self:
        """Rows of which only the marked columns of a sparse argument need be read aright."""
        return self

    @property
    def clean(self) -> bool:
        return all(span.clean for span in self.spans)

    def take(self, positions: Array) -> Block:
        """The complete rows at ascending positions."""
        blocks = self.reduce(partial(_take, positions), concatenate, "sampling rows", ordered=True)
        return join(blocks)

    def sample(self, positions: Array) -> tuple[Block, Array]:
        """Like `take`, but other rows will do if their order varies. Also says which were taken."""
        return self.take(positions), positions

    def omitted(self) -> Array:
        """The input rows that are not complete."""
        if self.clean:
            return np.empty(0, np.int64)
        return np.concatenate(self.reduce(incomplete, concatenate, "finding gaps", ordered=True))


def _affordable_rows(matrix: SparseRows) -> int:
    return min(max(BLOCK_ENTRIES // max(matrix.fullest, 1), 1), MAX_SPARSE_ROWS)


class RowsInMemory(Rows):
    """Rows in memory, or in a memory map, read by the call's threads."""

    def __init__(
        self,
        arguments: dict[str, Data],
        workers: Workers,
        rules: Rules,
        apart: Mapping[str, list[Description]] = MappingProxyType({}),
    ) -> None:
        """Arguments that are not held whole have had their pieces described `apart`."""
        parsed, sparse, described = {}, {}, {}
        for argument, value in arguments.items():
            if argument in apart:
                described[argument] = apart[argument]
                continue
            columns = parsed[argument] = rules.parse(argument, value)
            described[argument] = [describe(columns, argument, rules.aliases.get(argument))]
            if columns.sparse:
                sparse[argument] = columns.sparse
        self.sparse = sparse
        super().__init__(described, rules)
        if fault := rules.different_indexes(parsed):
            raise ValueError(f"{fault}; align them, or pass their values to match rows by position")
        known = sparse | (self._readers_apart() if apart else {})
        self._readers: dict[str, Reader | SparseRows] = {}
        for argument, encoding in self.encodings.items():
            self._readers[argument] = known.get(argument) or Reader(parsed[argument], encoding, 0)
        self._dense_rows = self.block_rows
        for matrix in sparse.values():
            self.block_rows = min(self.block_rows, _affordable_rows(matrix))
        self.workers, self.spans = workers, []
        parts = 1 if workers.one_of_many else PARTS
        size = min(max(-(-self.length // parts), MIN_PART_ROWS), MAX_PART_ROWS)
        for start in range(0, self.length or 1, size):
            stop = min(start + size, self.length)
            self.spans.append(Span(start, stop, start, stop - start))

    def _readers_apart(self) -> dict[str, Reader]:
        return {}

    def narrowed(self, argument: str, wanted: Array) -> Self:
        rows = copy.copy(self)
        narrow = self.sparse[argument].only(wanted)
        rows._readers = self._readers | {argument: narrow}
        rows.block_rows = min(self._dense_rows, _affordable_rows(narrow))
        return rows

    def _part(self, spans: Sequence[Span]) -> Part:
        check = self.workers.check
        return Part(self._readers, spans, 0, self.block_rows, check, self.numbering, self.held)

    def reduce(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
        *,
        sum_bytes: int = 0,
        ordered: bool = False,
    ) -> Value:
        if len(self.spans) == 1:
            self.workers.bar.show(label, 0, 1)
            return function(self._part(self.spans))
        pairs = min(SUMS_BYTES, SUMS_ROW_BYTES * self.length) // max(2 * sum_bytes, 1)
        affordable = max(2 * pairs, 1 + (sum_bytes <= SUMS_BYTES))
        step = -(-len(self.spans) // affordable)
        parts = [self._part(self.spans[i : i + step]) for i in range(0, len(self.spans), step)]
        return reduce(combine, self.workers.map(function, parts, label))

    def take(self, positions: Array) -> Block:
        if self.clean:
            return join(self._part(self.spans).take(positions))
        return super().take(positions)
