"""What the survey finds in one part of the rows, and how two parts' findings join."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._ext import loops, reading
from rpkrr._ext.coding import whole_columns
from rpkrr._input.encoding import Encoding
from rpkrr._input.groups import Clusters
from rpkrr._input.table import Block, Part, Span
from rpkrr._runtime.types import Array
from rpkrr._sweep import gaps
from rpkrr._sweep.gaps import Gaps


@dataclass(frozen=True)
class Tally:
    """The survey of some parts. `bad` counts each column's missing or infinite values.

    `fractional` names the columns of x and of given that hold more than whole numbers. A table that
    is one block, and no more than a pilot, is kept `whole` so that it is read only once.
    """

    spans: list[Span]
    bad: Gaps
    ranges: dict[str, Array]
    level_counts: dict[tuple[str, int], Array]
    clusters: tuple[Clusters, ...]
    log_weights: float
    fractional: set[tuple[str, int]]
    whole: Block | None = None


def _widest(a: dict[str, Array], b: dict[str, Array]) -> dict[str, Array]:
    """Join two sets of ranges, of which either is empty if it has seen no rows."""
    if not (a and b):
        return a or b
    return {k: np.array([np.minimum(a[k][0], b[k][0]), np.maximum(a[k][1], b[k][1])]) for k in a}


def merged(a: Tally, b: Tally) -> Tally:
    return Tally(
        a.spans + b.spans,
        a.bad + b.bad,
        _widest(a.ranges, b.ranges),
        {column: counts + b.level_counts[column] for column, counts in a.level_counts.items()},
        tuple(map(Clusters.union, a.clusters, b.clusters)) or a.clusters or b.clusters,
        a.log_weights + b.log_weights,
        a.fractional | b.fractional,
    )


_no_counts = partial(np.zeros, dtype=np.int64)


def _finite_ranges(block: Block) -> dict[str, Array]:
    """The ranges of those arguments that are finite throughout the block."""
    found = {}
    for name, matrix in block.values.items():
        if isinstance(matrix, np.ndarray):
            extremes = loops.extremes(matrix)
        else:
            extremes = reading.sparse_extremes(matrix.indices, matrix.data, *matrix.shape)
        if extremes is not None:
            found[name] = extremes
    return found


def tally_of(
    level_totals: dict[tuple[str, int], int],
    encodings: Mapping[str, Encoding],
    kept_rows: int,
    part: Part,
) -> Tally:
    """A block of `kept_rows` complete rows is the whole table."""
    count, whole = 0, None
    bad: Gaps = Counter()
    clusters: tuple[Clusters, ...] = ()
    log_weights = 0.0
    ranges: dict[str, Array] = {}
    fractional: set[tuple[str, int]] = set()
    level_counts = dict(zip(level_totals, map(_no_counts, level_totals.values()), strict=True))
    for block in part.raw():
        if block.weights is not None and not block.weights.all():
            block = block[block.weights != 0]  # Nothing else in such a row matters.
        if not len(block):
            continue
        block_ranges = _finite_ranges(block)
        if len(block_ranges) < len(block.values):
            bad.update(gaps.gaps_in(block, encodings))
            block = block[block.complete()]
            block_ranges = _finite_ranges(block) if len(block) else {}
        count += len(block)
        whole = block if 0 < len(block) == kept_rows else None
        ranges = _widest(ranges, block_ranges) if ranges else block_ranges
        for argument in block.values.keys() & {"x", "given"}:
            columns = np.flatnonzero(whole_columns(block.values[argument]) == 0).tolist()
            fractional.update(itertools.product([argument], columns))
        for (argument, j), totals in level_counts.items():
            reading.add_counts(block.values[argument][:, j], totals)
        if block.weights is not None:  # Any that are negative will be refused.
            log_weights += float(np.log(np.abs(block.weights)).sum())
        if "groups" in block.values:
            keys = np.ascontiguousarray(block.values["groups"].T)
            clusters = tuple(map(Clusters.including, clusters or [Clusters()] * len(keys), keys))
    first = part.spans[0]
    spans = [Span(first.start, part.spans[-1].stop, first.position, count)]
    return Tally(spans, +bad, ranges, level_counts, clusters, log_weights, fractional, whole)
