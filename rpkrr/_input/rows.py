"""Run a function over every row of the input, part by part."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from rpkrr._input.columns import parse, require_same_index
from rpkrr._input.encoding import Encoding, Reader, describe, match, settle
from rpkrr._input.table import Block, Part, Span, join
from rpkrr._runtime.types import Array, Data
from rpkrr._runtime.workers import Workers

Value = TypeVar("Value")


def add(total: list[Array], more: list[Array]) -> list[Array]:
    """Combine the sums of two parts. Neither changes, since a scheduler may retry."""
    return [a + b for a, b in zip(total, more, strict=True)]


def concatenate(first: list[Value], second: list[Value]) -> list[Value]:
    return first + second


def _take(positions: Array, part: Part) -> list[Block]:
    return part.take(positions)


def _incomplete(part: Part) -> list[Array]:
    return [block.position + np.flatnonzero(~block.complete()) for block in part.raw()]


class Rows(ABC):
    """The arguments of one call, in memory or in Dask."""

    distributed = False
    spans: list[Span]

    def __init__(
        self,
        described: dict[str, list[Encoding]],
        lengths: dict[str, int],
        shiftable: Collection[str],
        fitted: dict[str, Encoding] | None,
    ) -> None:
        self.length = lengths["x"]
        for name, length in lengths.items():
            if length != self.length:
                raise ValueError(f"{name} has {length:,} rows, but x has {self.length:,}")
        if fitted is None:
            if not self.length:
                raise ValueError("x is empty")
            fitted = {k: settle(parts, k in shiftable) for k, parts in described.items()}
        else:
            for name, parts in described.items():
                for part in parts:
                    match(part, fitted[name])
        self.encodings = fitted
        for name in ("weights", "groups"):
            if name in fitted and len(fitted[name].codes) != 1:
                raise ValueError(f"{name} must be one column; got {len(fitted[name].codes)}")
        # Large enough that threads seldom wait for the GIL, small enough to stay in cache.
        self.block_rows = max(2**18 // sum(len(e.codes) for e in fitted.values()), 256)

    @abstractmethod
    def reduce(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
    ) -> Value:
        """Apply a picklable function to each part, and combine the results in row order."""

    def take(self, positions: Array) -> Block:
        """The complete rows at ascending positions."""
        blocks = self.reduce(partial(_take, positions), concatenate, "sampling rows")
        return join(blocks)

    def omitted(self) -> Array:
        """The input rows that are not complete."""
        if all(span.clean for span in self.spans):
            return np.empty(0, np.intp)
        return np.concatenate(self.reduce(_incomplete, concatenate, "finding gaps"))


class LocalRows(Rows):
    def __init__(
        self,
        arguments: dict[str, Data],
        workers: Workers,
        shiftable: Collection[str],
        fitted: dict[str, Encoding] | None,
    ) -> None:
        parsed = {name: parse(value, name) for name, value in arguments.items()}
        described = {name: [describe(columns, name)] for name, columns in parsed.items()}
        super().__init__(described, {k: v.length for k, v in parsed.items()}, shiftable, fitted)
        require_same_index({name: columns.index for name, columns in parsed.items()})
        self._readers = {name: Reader(parsed[name], self.encodings[name]) for name in parsed}
        self._workers = workers
        size = min(max(-(-self.length // 32), 2**14), 2**20)
        bounds = [(a, min(a + size, self.length)) for a in range(0, self.length or 1, size)]
        self.spans = [Span(a, b, a, b - a) for a, b in bounds]

    def _part(self, span: Span) -> Part:
        return Part(self._readers, span, 0, self.block_rows, self._workers.check)

    def reduce(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
    ) -> Value:
        parts = [self._part(span) for span in self.spans]
        return reduce(combine, self._workers.map(function, parts, label))

    def take(self, positions: Array) -> Block:
        if all(span.clean for span in self.spans):
            return self._part(Span(0, self.length, 0, self.length)).take(positions)[0]
        return super().take(positions)


def is_dask(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def open_rows(
    arguments: dict[str, Data],
    workers: Workers,
    shiftable: Sequence[str] = ("x",),
    fitted: dict[str, Encoding] | None = None,
) -> Rows:
    """Open the arguments; with `fitted`, read them as an earlier call read its own."""
    if any(map(is_dask, arguments.values())):
        from rpkrr._input.distributed import DaskRows

        return DaskRows(arguments, workers, shiftable, fitted)
    return LocalRows(arguments, workers, shiftable, fitted)
