"""Rows held in Dask collections. Tasks read partitions where they are and return summaries.

The partitions are read to measure them, to survey them, and to keep their coded rows for all the
later passes. If those do not fit, every pass reads the partitions.

Each read may get the rows in another order, or even in other partitions. Sums do not mind that. A
fingerprint of each read shows whether the rows are still the same, and whether their order is.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from rpkrr._input.columns import Columns, is_dask
from rpkrr._input.dask.coded import CodedPart, coded, coded_bytes, omitted_rows
from rpkrr._input.dask.fingerprint import Fingerprint, fingerprint
from rpkrr._input.dask.lockstep import Shared
from rpkrr._input.dask.order import identifies_rows
from rpkrr._input.dask.scan import Coding, Job, Scan
from rpkrr._input.dask.store import Store
from rpkrr._input.encoding import Description, Encoding, describe
from rpkrr._input.held import Held
from rpkrr._input.reader import Reader
from rpkrr._input.rows import Rows, Rules, concatenate
from rpkrr._input.table import Block, Numbering, Part, Span, join, offsets
from rpkrr._runtime.errors import DataError, DataValueError
from rpkrr._runtime.types import Array, Data
from rpkrr._runtime.workers import Workers

Value = TypeVar("Value")

_ONE_FRAME = (
    "take them all from one frame (add columns with `assign`, and do not use `.values`), or "
    "persist the frame and then take its columns"
)


def _changed(rules: Rules, arguments: list[str]) -> ValueError:
    return ValueError(
        f"the rows of {', '.join(map(rules.name, arguments))} changed between passes; persist "
        "the Dask frame or array first, and then take its columns"
    )


def _describe(
    rules: Rules, sources: dict[str, str], i: int, values: dict[str, Data]
) -> list[dict[str, Description]]:
    parsed = {k: rules.parse(k, values[s]) for k, s in sources.items() if s in values}
    return [{k: describe(columns, k, rules.aliases.get(k)) for k, columns in parsed.items()}]


@dataclass(frozen=True)
class _Checked:
    """A pass's result for some parts, and the fingerprint of the rows that gave it."""

    result: Any
    fingerprint: Fingerprint


def _combine(combine: Callable[[Any, Any], Any], a: _Checked, b: _Checked) -> _Checked:
    return _Checked(combine(a.result, b.result), a.fingerprint + b.fingerprint)


@dataclass(frozen=True)
class _PartReader:
    """What a task needs to make a `Part` of its partitions.

    `planned_apart` names an argument that only an index can match with x, if there is one.
    """

    rules: Rules
    sources: dict[str, str]
    encodings: dict[str, Encoding]
    block_rows: int
    is_cut: bool
    planned_apart: str | None

    def _require_matched(self, parsed: dict[str, Columns], span: Span) -> None:
        lengths = {columns.length for columns in parsed.values()}
        if len(lengths | {span.stop - span.start} if self.is_cut else lengths) > 1:
            raise _changed(self.rules, list(parsed))
        if fault := self.rules.different_indexes(parsed):
            raise ValueError(f"{fault}, so their rows cannot be matched; {_ONE_FRAME}")
        if self.planned_apart and not all(identifies_rows(c.index) for c in parsed.values()):
            raise ValueError(
                f"the rows of {self.rules.name(self.planned_apart)} and {self.rules.name('x')} "
                f"cannot be matched, as Dask may not give them in the same order; {_ONE_FRAME}"
            )

    def _reader(self, argument: str, columns: Columns, first: int) -> Reader:
        try:
            return Reader(columns, self.encodings[argument], first)
        except DataValueError:  # A label that is not among the levels.
            if self.rules.fitted is None:
                raise _changed(self.rules, [argument]) from None
            raise

    @property
    def widths(self) -> dict[str, int]:
        return {argument: len(self.encodings[argument].codes) for argument in self.sources}

    def _part(
        self, spans: list[Span], numbering: Numbering, i: int, values: dict[str, Data]
    ) -> tuple[Part, Fingerprint]:
        rules = replace(self.rules, fitted=self.encodings)
        parsed = {k: rules.parse(k, values[source]) for k, source in self.sources.items()}
        self._require_matched(parsed, spans[i])
        readers = {k: self._reader(k, columns, spans[i].start) for k, columns in parsed.items()}
        # Rows may have moved between partitions, so they are counted again.
        span = replace(spans[i], stop=spans[i].start + parsed["x"].length)
        part = Part(readers, [span], span.start, self.block_rows, _nothing, numbering)
        found = fingerprint(part, list(self.widths.values()))
        return replace(part, spans=[replace(span, count=found.count)]), found

    def run(
        self,
        function: Callable[[Part], Any],
        spans: list[Span],
        numbering: Numbering,
        i: int,
        values: dict[str, Data],
    ) -> _Checked:
        part, found = self._part(spans, numbering, i, values)
        return _Checked(function(part), found)

    def code(
        self, spans: list[Span], numbering: Numbering, i: int, values: dict[str, Data]
    ) -> CodedPart:
        part, found = self._part(spans, numbering, i, values)
        return coded(part, self.widths, found)


def _on_coded(function: Callable[[Part], Any], part: CodedPart) -> _Checked:
    return _Checked(function(part), part.fingerprint)


class _HeldInStore(Held):
    """Lets the end of a call free its coded rows too."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store = store

    def release(self) -> None:
        super().release()
        self._store.release()


class _Passes:
    """What the passes so far have shown. The opened and the surveyed rows share it."""

    def __init__(self) -> None:
        self.first: Fingerprint | None = None
        self.order_varies = False


@dataclass(frozen=True)
class _Drawn:
    rows: Block
    positions: Array


def _draw(wanted: dict[int, Array], part: Part) -> list[_Drawn]:
    """The rows at those of the part's wanted positions that it still reaches."""
    span = part.span
    positions = wanted.get(span.start, np.empty(0, np.int64))
    positions = positions[positions < span.position + span.count]
    return [_Drawn(join(part.take(positions)), positions)] if len(positions) else []


def _all_blocks(part: Part) -> list[Block]:
    return list(part.blocks())


def _nothing(*ignored: Any) -> None:
    return None


def _require_dimensions(name: str, value: Data) -> None:
    if is_dask(value) and getattr(value, "ndim", None) not in (1, 2):
        raise ValueError(
            f"{name} must have one or two dimensions, as a Dask array, frame or series; got "
            f"{getattr(value, 'ndim', type(value).__name__)}"
        )


class DaskRows(Rows):
    """Arguments of which some are Dask collections, or all stand in for those of a lockstep."""

    distributed = True

    def __init__(self, arguments: dict[str, Data], workers: Workers, rules: Rules) -> None:
        self.workers, x = workers, arguments["x"]
        self._lockstep = x.lockstep if isinstance(x, Shared) else None
        if self._lockstep:
            sources = {argument: shared.source for argument, shared in arguments.items()}
            self._scan: Scan = self._lockstep.scan
        else:
            for argument, value in arguments.items():
                _require_dimensions(rules.name(argument), value)
            sources = {argument: argument for argument in arguments}
            self._scan = Scan(arguments, workers)
        super().__init__(self._descriptions(sources, rules), rules)
        self.spans = [Span(a, b, a, b - a) for a, b in self._scan.bounds]
        aligned = partial(self._scan.are_aligned, sources["x"])
        apart = next((k for k, source in sources.items() if not aligned(source)), None)
        self._reader = _PartReader(
            rules, sources, self.encodings, self.block_rows, self._scan.is_cut, apart
        )
        self._passes = _Passes()
        #: Names the coded rows in the store. There are none until the rows are surveyed.
        self._owner: str | None = None
        if not self._lockstep:  # A lockstep frees the store when its last call has ended.
            self.held = _HeldInStore(self._scan.store)

    def surveyed(
        self, spans: list[Span], encodings: dict[str, Encoding], numbering: Numbering
    ) -> Self:
        rows = super().surveyed(spans, encodings, numbering)
        rows._owner = uuid.uuid4().hex
        return rows

    def _coding(self, function: Callable[[Part], Any]) -> Coding | None:
        if self._owner is None:
            return None
        complete = sum(span.count for span in self.spans)
        nbytes = coded_bytes(complete, self.length - complete, self._reader.widths)
        make = partial(self._reader.code, self.spans, self.numbering)
        return Coding(self._owner, nbytes, make, partial(_on_coded, function))

    def _run(self, job: Job) -> Any:
        result = self._lockstep.submit(job) if self._lockstep else self._scan.run([job])[0]
        if isinstance(result, DataError):
            raise result
        return result

    def _descriptions(self, sources: dict[str, str], rules: Rules) -> dict[str, list[Description]]:
        function = partial(_describe, rules, sources)
        parts = self._run(Job(function, concatenate, "measuring partitions", measured=False))
        in_memory = {s: value for s, value in self._scan.sources.items() if not is_dask(value)}
        parts += _describe(rules, sources, 0, in_memory)
        return {k: [part[k] for part in parts if k in part] for k in sources}

    def _pass(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
    ) -> Value:
        task = partial(self._reader.run, function, self.spans, self.numbering)
        job = Job(task, partial(_combine, combine), label, coding=self._coding(function))
        try:
            checked = self._run(job)
            self._compare(checked.fingerprint)
        except BaseException:  # The pilot's pass keeps rows before the call would free them.
            self.held.release()
            raise
        return checked.result

    def _compare(self, latest: Fingerprint) -> None:
        first = self._passes.first = self._passes.first or latest
        if first.length != self.length or not first.same_rows(latest):
            raise _changed(self._reader.rules, list(self.encodings))
        self._passes.order_varies |= not first.same_order(latest)

    def require_fixed_order(self, label: str) -> None:
        if self._passes.order_varies or not self._scan.has_fixed_order(self._reader.sources["x"]):
            raise ValueError(
                f"{self._reader.rules.name('x')} may give its rows in another order at each read, "
                f"but this step ({label}) depends on their order; persist the Dask frame, or write "
                "it to Parquet and read it back, or index it by a time without ties, and then take "
                "its columns (not `.values`)"
            )

    def reduce(
        self,
        function: Callable[[Part], Value],
        combine: Callable[[Value, Value], Value],
        label: str,
        *,
        sum_bytes: int = 0,
        ordered: bool = False,
    ) -> Value:
        if not ordered:
            return self._pass(function, combine, label)
        if self._passes.first is None:
            self._pass(_nothing, _nothing, "checking the order of the rows")
        self.require_fixed_order(label)
        result = self._pass(function, combine, label)
        self.require_fixed_order(label)
        return result

    def omitted(self) -> Array:
        if self.clean:
            return np.empty(0, np.int64)
        return np.concatenate(self.reduce(omitted_rows, concatenate, "finding gaps", ordered=True))

    def sample(self, positions: Array) -> tuple[Block, Array]:
        if len(positions) == sum(span.count for span in self.spans):
            blocks = self.reduce(_all_blocks, concatenate, "sampling rows")
            return join(blocks), positions
        wanted = {
            span.start: span.position + offsets(positions, span.position, span.count)
            for span in self.spans
            if span.count
        }
        drawn = self.reduce(partial(_draw, wanted), concatenate, "sampling rows")
        return join([one.rows for one in drawn]), np.concatenate([one.positions for one in drawn])
