"""The first pass: refuse or count bad rows, find each column's range, and draw the pilot."""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext import loops
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._runtime import checks, limits
from rpkrr._runtime.types import Array

#: More groups than this are merged at random, which leaves them independent.
MAX_GROUPS = 4096
PILOT_ROWS = 8192
#: The pilot is made of runs of neighbouring rows, so that it shows serial correlation.
RUN = 4


@dataclass(frozen=True)
class _Tally:
    counts: list[int]
    bad: dict[str, int]
    ranges: dict[str, Array]
    groups: Array


def _merge(a: _Tally, b: _Tally) -> _Tally:
    ranges = a.ranges | b.ranges
    for name in a.ranges.keys() & b.ranges.keys():
        one, other = a.ranges[name], b.ranges[name]
        ranges[name] = np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])
    bad = {name: a.bad.get(name, 0) + b.bad.get(name, 0) for name in a.bad | b.bad}
    groups = np.union1d(a.groups, b.groups)[: MAX_GROUPS + 1] if len(b.groups) else a.groups
    return _Tally(a.counts + b.counts, bad, ranges, groups)


def _tally(part: Part) -> _Tally:
    count, bad = 0, dict.fromkeys(part.readers, 0)
    found: dict[str, list[Array]] = {name: [] for name in part.readers}
    groups = np.empty(0)
    for block in part.raw():
        bounds = {name: loops.extremes(values) for name, values in block.values.items()}
        if any(extremes is None for extremes in bounds.values()):
            for name, values in block.values.items():
                bad[name] += values.size - int(np.count_nonzero(np.isfinite(values)))
            block = block[block.complete()]
            bounds = {name: loops.extremes(values) for name, values in block.values.items()}
        count += len(block)
        for name, extremes in bounds.items():
            if len(block) and extremes is not None:
                found[name].append(extremes)
        if "groups" in block.values and len(groups) <= MAX_GROUPS:
            groups = np.union1d(groups, block.values["groups"])[: MAX_GROUPS + 1]
    stacks = {name: np.array(stack) for name, stack in found.items() if stack}
    ranges = {k: np.array([v[:, 0].min(axis=0), v[:, 1].max(axis=0)]) for k, v in stacks.items()}
    return _Tally([count], bad, ranges, groups)


@dataclass(frozen=True)
class Survey:
    """What is known before the main pass.

    `ranges` holds each argument's minima and maxima. `groups` lists the distinct groups, or
    is None past MAX_GROUPS. `pilot` holds the rows at `positions`: all rows, if they are few.
    """

    n: int
    ranges: dict[str, Array]
    groups: Array | None
    pilot: Block
    positions: Array


def _pilot_positions(n: int) -> Array:
    if n <= PILOT_ROWS:
        return np.arange(n)
    # One run in each stratum, placed at random so as not to keep step with a periodic design.
    edges = np.arange(PILOT_ROWS // RUN + 1) * n // (PILOT_ROWS // RUN)
    slack = np.diff(edges) - RUN + 1
    starts = edges[:-1] + (np.random.default_rng(0x5EED).random(len(slack)) * slack).astype(int)
    return (starts[:, None] + np.arange(RUN)).ravel()


def _check_ranges(rows: Rows, ranges: dict[str, Array]) -> None:
    if "weights" in ranges:
        low, high = ranges["weights"][:, 0]
        if low <= 0:
            raise ValueError(
                f"weights must be positive, but the smallest is {low:g}; drop rows of weight 0"
            )
        if low < 1 / limits.WEIGHT or high > limits.WEIGHT:
            raise ValueError(f"weights must lie within a factor {limits.WEIGHT:g} of 1; rescale")
    for name, bounds in ranges.items():
        size = np.abs(bounds).max(axis=0)
        wild = (size > limits.MAGNITUDE) | ((size > 0) & (size < 1 / limits.MAGNITUDE))
        if name != "groups" and wild.any():
            raise ValueError(
                f"{rows.encodings[name].where(int(wild.argmax()))} reaches {size[wild][0]:g}, not "
                f"within a factor {limits.MAGNITUDE:g} of 1; rescale it"
            )


def count_bad(bad: dict[str, int]) -> str:
    return " and ".join(
        f"{name} has {count:,} missing or infinite value{'s' if count > 1 else ''}"
        for name, count in bad.items()
        if count
    )


def survey(rows: Rows, nan_policy: str) -> Survey:
    """Look at every row once, and tell `rows` where the complete ones are."""
    checks.choice("nan_policy", nan_policy, ["raise", "omit"])
    tally = rows.reduce(_tally, _merge, "checking rows")
    n = sum(tally.counts)
    if not n:
        raise ValueError(f"no complete row is left: {count_bad(tally.bad)}")
    if n < rows.length and nan_policy == "raise":
        raise ValueError(f'{count_bad(tally.bad)}; pass nan_policy="omit" to drop those rows')
    _check_ranges(rows, tally.ranges)
    starts = np.cumsum([0, *tally.counts[:-1]]).tolist()
    rows.spans = [
        replace(span, position=start, count=count)
        for span, start, count in zip(rows.spans, starts, tally.counts, strict=True)
    ]
    positions = _pilot_positions(n)
    groups = tally.groups if len(tally.groups) <= MAX_GROUPS else None
    return Survey(n, tally.ranges, groups, rows.take(positions), positions)
