"""The first pass: refuse or count bad rows, find ranges, levels and clusters; draw the pilot."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from operator import attrgetter, itemgetter
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from rpkrr._input.encoding import Encoding, require_few_levels
from rpkrr._input.held import Shelf
from rpkrr._input.rows import Rows
from rpkrr._input.sparse import HELD_ENTRIES, only_columns
from rpkrr._input.table import Block, Numbering, Span
from rpkrr._runtime import checks, limits
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers
from rpkrr._sweep import gaps
from rpkrr._sweep.gaps import Gaps
from rpkrr._sweep.tally import Tally, merged, tally_of

Item = TypeVar("Item")
Value = TypeVar("Value")

#: Rows in the pilot: enough to place some hundreds of landmarks, few enough to cost little.
PILOT_ROWS = 8192
#: The pilot is made of runs of this many neighbouring rows, so that it shows serial correlation.
RUN = 4
#: The pilot's places depend on n alone, not on the caller's seed.
PILOT_SEED = 0x5EED
#: A numeric column whose values lie among so many whole numbers is summed by counting them. Beyond
#: that the tables of two columns' counts leave the cache.
FEW_VALUES = 256
#: Cells of a sparse y that may be made dense at once: 4 MB.
DENSE_CELLS = 2**19
#: On a column's scales a row has at least this share of the mean weight, so that every value keeps
#: a place of its own after rounding.
_LIGHTEST = 1e-6


class MissingValuesError(ValueError):
    """Some rows are incomplete, and nan_policy does not allow dropping them."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What is known before the main pass. All of it is about the n complete rows.

    `rows` are the surveyed rows, which only the sweeper reads. `ranges` holds each argument's
    minima and maxima. `clusters` counts the groups, after any merging: of one column, or of two
    and then of their cells. `level_counts[argument][j]`
    counts the rows at each level of a labelled column. `pilot` holds rows spread over the data,
    or all of them if they are few. A large sparse y is left out of it until the survey is
    `narrowed`. `with_gaps` names the arguments that had missing values. `log_weights` is Σ log w.
    `few_values` holds, by argument and column, those that are levels or a few whole numbers,
    if the rows are more than the pilot.
    """

    rows: Rows
    n: int
    ranges: dict[str, Array]
    clusters: tuple[int, ...]
    level_counts: dict[str, dict[int, Array]]
    pilot: Block
    with_gaps: tuple[str, ...]
    log_weights: float = 0.0
    few_values: Mapping[tuple[str, int], range] = field(default_factory=dict)
    #: The library of x, if it has tables and is not pandas.
    library: str = ""
    has_sparse_y: bool = field(init=False)
    #: Whether the pilot is all the rows. That may change a cost, and never a quantity.
    in_pilot: bool = field(init=False)
    responses: Array = field(init=False)
    response_names: tuple[str, ...] = field(init=False)
    #: The number of incomplete rows.
    omitted: int = field(init=False)
    #: What the call's models share. The first two are `Sample.pilot` and `WorkingModel.probe`, by
    #: design. The last is the number of redundant levels, for each set of crossed ones.
    pilots: WeakValueDictionary[Any, Any] = field(init=False, default_factory=WeakValueDictionary)
    probes: WeakKeyDictionary[Any, Array] = field(init=False, default_factory=WeakKeyDictionary)
    redundant_levels: dict[Hashable, int] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        y = self.rows.encodings.get("y")
        vars(self).update(
            has_sparse_y="y" in self.rows.sparse,
            in_pilot=len(self.pilot) == self.n,
            responses=np.arange(len(y.codes) if y else 0),
            response_names=y.labels if y else (),
            omitted=self.rows.length - self.n,
        )

    encodings = forwarded[dict[str, Encoding]]("rows.encodings")
    workers = forwarded[Workers]("rows.workers")

    def pilot_blocks(self, ordered: Sequence[str] = ()) -> list[Block]:
        """All the rows, if they are `in_pilot`. The steps that are named depend on their order."""
        for label in ordered:
            self.rows.require_fixed_order(label)
        self.workers.check()
        return self.pilot.split(self.rows.block_rows)

    def require_own_order(self, reason: str) -> None:
        self.rows.require_own_order(reason)

    def map(
        self, function: Callable[[Item], Value], items: Sequence[Item], label: str = ""
    ) -> Iterator[Value]:
        """On the call's threads, unless Dask's scheduler has those."""
        if self.rows.distributed:
            return map(function, items)
        return self.workers.map(function, items, label)

    @cached_property
    def unequal_weights(self) -> Array | None:
        """The pilot's weights, with a mean of 1; or None if they are all the same."""
        weights = self.pilot.weights
        if weights is None or weights.min() == weights.max():
            return None
        return np.maximum(weights / weights.mean(), _LIGHTEST)

    @cached_property
    def has_ties(self) -> bool:
        """Whether the pilot repeats any value of x's first column."""
        ordered = np.sort(self.pilot.x[:, 0])
        return bool((ordered[1:] == ordered[:-1]).any())

    @cached_property
    def pilot_order(self) -> Array:
        """The pilot rows by that column. Ties are shuffled, so as not to be in time order."""
        if not self.has_ties:
            return self.pilot.x[:, 0].argsort()
        shuffled = np.random.default_rng(0).permutation(len(self.pilot))
        return shuffled[np.argsort(self.pilot.x[shuffled, 0], kind="stable")]

    @cached_property
    def in_order_of_x(self) -> bool:
        """Whether some column of x never falls, or never rises, as a time would not."""
        later, earlier = self.pilot.x[1:], self.pilot.x[:-1]
        return bool(((later < earlier).any(axis=0) ^ (later > earlier).any(axis=0)).any())

    def batches(self, responses: Array) -> list[Array]:
        """The responses, in sets so small that their pilot rows can be held as a dense array."""
        if not self.has_sparse_y:
            return [responses]
        return np.array_split(responses, -(-len(responses) * len(self.pilot) // DENSE_CELLS) or 1)

    def narrowed(self, responses: Array) -> "Survey":
        """For work on only some columns of a sparse y: the others may read as zeros."""
        wanted = np.zeros(len(self.rows.encodings["y"].codes), bool)
        wanted[responses] = True
        # A gap in any column drops its row, and so must still be seen.
        is_whole = wanted.all() or "y" in self.with_gaps
        rows = self.rows if is_whole else self.rows.narrowed("y", wanted)
        if "y" not in self.pilot.values:
            positions = self.pilot.positions
            pilot = Block(rows.take(positions).values, self.pilot.position, self.pilot.shelf)
            return replace(self, rows=rows, pilot=pilot)
        y = self.pilot.values["y"] if is_whole else only_columns(self.pilot.values["y"], wanted)
        pilot = Block({**self.pilot.values, "y": y}, self.pilot.position, self.pilot.shelf)
        return replace(self, rows=rows, pilot=pilot)

    def subsample(self, rows: int) -> "Survey":
        """The pilot, or more rows up to about so many, as if they were all the data."""
        pilot = self.pilot
        if rows > len(pilot):
            sample = _with_positions(*self.rows.sample(pilot_positions(self.n, rows)))
            pilot = _shelved(sample, self.rows)
        return replace(self, pilot=pilot, n=len(pilot))


def _with_positions(rows: Block, positions: Array) -> Block:
    """The first rows of the data are neighbours, and so need only one position."""
    return Block(rows.values, positions if positions[-1] >= len(positions) else 0)


def _shelved(sample: Block, rows: Rows) -> Block:
    """So that each design codes it once."""
    return Block(sample.values, sample.position, Shelf(rows.held, object()))


def count_bad(bad: Mapping[str, int]) -> str:
    """Say how many missing or infinite values each argument has."""
    return " and ".join(
        f"{name} has {count:,} missing or infinite value{'s' if count > 1 else ''}"
        for name, count in bad.items()
        if count
    )


def _require_rows(rows: Rows, n: int, bad: Gaps, nan_policy: str) -> None:
    if not n and not bad:
        raise DataValueError("weights", "weights must be positive in some row, but all are 0")
    if not n:
        blank = [argument for (argument, _), count in bad.items() if count == rows.length]
        culprit = next((argument for argument in blank if argument != "x"), "x")
        counted = gaps.described(bad, rows.encodings)
        raise DataValueError(culprit, f"no complete row is left: {counted}")
    if bad and nan_policy == "raise":
        counted = gaps.described(bad, rows.encodings)
        raise MissingValuesError(f'{counted}; pass nan_policy="omit" to drop those rows')


def _check_weights(low: float, high: float) -> None:
    if low < 0:
        message = f"weights must be positive or 0, but the smallest is {low:g}"
        raise DataValueError("weights", message)
    if low < 1 / limits.WEIGHT or high > limits.WEIGHT:
        message = f"weights must lie within a factor {limits.WEIGHT:g} of 1, or be 0; rescale"
        raise DataValueError("weights", message)


def _check_magnitudes(encodings: Mapping[str, Encoding], ranges: dict[str, Array]) -> None:
    for argument, bounds in ranges.items():
        sizes = np.abs(bounds).max(axis=0).tolist()
        for j, size in enumerate(sizes):
            if size > limits.MAGNITUDE or 0 < size < 1 / limits.MAGNITUDE:
                raise DataValueError(
                    argument,
                    f"{encodings[argument].where(j)} reaches {size:g}, not within a factor "
                    f"{limits.MAGNITUDE:g} of 1; rescale it",
                )


def _surveyed(rows: Rows, tally: Tally) -> Rows:
    """Count positions among the complete rows, and drop the levels that none of them holds."""
    spans, position = [], 0
    for span in tally.spans:
        spans.append(Span(span.start, span.stop, position, span.count))
        position += span.count
    encodings = dict(rows.encodings)
    renumbered: dict[str, dict[int, Array]] = {}
    for (argument, j), counts in tally.level_counts.items():
        encoding, held = encodings[argument], counts > 0
        require_few_levels(int(held.sum()), encoding, j)
        if not held.all():
            codes = list(encoding.codes)
            levels = list(itertools.compress(codes[j].levels, held.tolist()))
            codes[j] = replace(codes[j], levels=levels)
            encodings[argument] = replace(encoding, codes=tuple(codes))
            renumbered.setdefault(argument, {})[j] = np.cumsum(held) - 1
    return rows.surveyed(spans, encodings, Numbering(renumbered, tally.clusters))


@lru_cache(maxsize=4)
def _places_in_strata(runs: int) -> Array:
    return np.random.default_rng(PILOT_SEED).random(runs)


def pilot_positions(n: int, rows: int | None = None) -> Array:
    """One run in each stratum, placed at random so as not to keep step with a periodic design."""
    rows = rows or PILOT_ROWS
    if n <= rows:
        return np.arange(n, dtype=np.int64)
    runs = rows // RUN
    edges = np.arange(runs + 1, dtype=np.int64) * n // runs
    slack = np.diff(edges) - RUN + 1
    starts = edges[:-1] + (_places_in_strata(runs) * slack).astype(np.int64)
    return (starts[:, None] + np.arange(RUN)).ravel()


def _pilot(rows: Rows, n: int, y_has_gaps: bool) -> Block:
    y = rows.sparse.get("y")
    if y is None or n <= PILOT_ROWS or y.fullest * PILOT_ROWS <= HELD_ENTRIES or y_has_gaps:
        return _with_positions(*rows.sample(pilot_positions(n)))
    without_y = rows.narrowed("y", np.zeros(y.shape[1], bool))
    return _with_positions(*without_y.sample(pilot_positions(n))).without_y()


def _few_values(
    rows: Rows, ranges: dict[str, Array], fractional: set[tuple[str, int]]
) -> dict[tuple[str, int], range]:
    found = {}
    for argument in ranges.keys() & {"x", "given", "covariates"}:
        for j, (low, high) in enumerate(ranges[argument].T.tolist()):
            are_few = high - low < FEW_VALUES or rows.encodings[argument].codes[j].labelled
            if are_few and (argument, j) not in fractional:
                found[argument, j] = range(int(low), int(high) + 1)
    return found


def survey(rows: Rows, nan_policy: str, library: str = "") -> Survey:
    """Look at every row once, then draw the pilot."""
    checks.choice("nan_policy", nan_policy, ["raise", "omit"])
    level_totals, level_counts = {}, dict[str, dict[int, Array]]()
    for argument, encoding in rows.encodings.items():
        level_counts[argument] = {}
        for j in encoding.labelled:
            level_totals[argument, j] = len(encoding.codes[j].levels)
    sum_bytes = np.dtype(np.int64).itemsize * sum(level_totals.values())
    is_small = rows.length <= PILOT_ROWS and not (rows.distributed or rows.sparse)
    of_part = partial(tally_of, level_totals, rows.encodings, rows.length * is_small)
    tally = rows.reduce(of_part, merged, "checking rows", sum_bytes=sum_bytes)
    n = sum(map(attrgetter("count"), tally.spans))
    if tally.bad or not n:
        _require_rows(rows, n, tally.bad, nan_policy)
    is_as_read = tally.whole is not None and not (tally.level_counts or tally.clusters)
    surveyed, ranges = rows if is_as_read else _surveyed(rows, tally), tally.ranges

    if surveyed.numbering.levels:  # The least and greatest labels remain so.
        ranges = replace(surveyed.numbering, clusters=()).apply(ranges)
    if "groups" in ranges:
        ranges["groups"] = np.outer([0.0, 1.0], [len(one) - 1 for one in tally.clusters])
    if "weights" in ranges:
        _check_weights(*ranges["weights"][:, 0])
    _check_magnitudes(rows.encodings, ranges)

    for (argument, j), counts in tally.level_counts.items():
        level_counts[argument][j] = counts[counts > 0]
    with_gaps = tuple(dict.fromkeys(map(itemgetter(0), tally.bad)))
    if tally.whole is None:
        pilot = _pilot(surveyed, n, "y" in with_gaps)
    else:  # It is copied, since a fit may read it after the caller's arrays have changed.
        values = tally.whole.values if is_as_read else surveyed.numbering.apply(tally.whole.values)
        pilot = Block(dict(zip(values, map(np.array, values.values()), strict=True)))
    return Survey(
        surveyed,
        n,
        ranges,
        tuple(map(len, tally.clusters)),
        level_counts,
        _shelved(pilot, surveyed),
        with_gaps,
        tally.log_weights,
        _few_values(surveyed, ranges, tally.fractional) if len(pilot) < n else {},
        library,
    )
