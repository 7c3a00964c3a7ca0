"""From cluster labels of any type to the indices 0 to G − 1, in two steps.

A label first becomes a float64 *key*, which depends on its value alone, so that partitions need
not agree on anything. A number that float64 holds exactly is its own key. Any other label is
hashed to 62 bits, so the chance that two of MAX_GROUPS labels share a key is about 2e-12. The
survey then collects the keys of the complete rows, and a cluster's index is its key's rank.
"""

import datetime
import decimal
import hashlib
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpkrr._ext import reading
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: More clusters than this are merged at random, which leaves them independent and the sums small.
MAX_GROUPS = 4096
#: So many rows in random order are likely to show every one of a thousand clusters.
_FIRST_ROWS = 12_000
#: The integers up to this size are exact in float64.
EXACT_INTEGER = 2**53
#: 2⁶⁴ over the golden ratio, the multiplier of Fibonacci hashing (Knuth, TAOCP vol. 3, §6.4).
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scramble(bits: Array) -> Array:
    """A one-to-one map of 64-bit integers, after which neighbours look unrelated."""
    bits = bits.astype(np.uint64)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint64(32))) * GOLDEN
    return bits


def _hashed(bits: Array) -> Array:
    """Floats between 2⁻⁵¹¹ and 2⁵¹³ that are made of 62 scrambled bits."""
    return ((scramble(bits) >> np.uint64(2)) + np.uint64(2**61)).view(np.float64)


def _integer_keys(values: Array) -> Array:
    keys = values.astype(np.float64)
    if (
        values.itemsize < 8
        or -EXACT_INTEGER < keys.min(initial=0) <= keys.max(initial=0) < EXACT_INTEGER
    ):
        return keys
    with np.errstate(invalid="ignore"):
        exact = (keys.astype(values.dtype) == values) & (keys != float(np.iinfo(values.dtype).max))
    # The sign tells apart a signed and an unsigned integer that have the same bits.
    return np.where(exact, keys, np.copysign(_hashed(values), keys))


def _time_keys(times: Array) -> Array:
    """From whole seconds and nanoseconds, so that the unit does not matter."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    nanoseconds = (times - seconds).astype("m8[ns]").astype(np.uint64)
    keys = _hashed(
        scramble(seconds.astype(np.int64)) + nanoseconds + np.uint64(ord(times.dtype.kind))
    )
    return np.where(np.isnat(times), np.nan, keys)


def array_keys(values: Array) -> Array:
    """The keys of a NumPy array of numbers or times; NaN where it is missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array_keys(values.data))
    if values.dtype.kind in "Mm":
        return _time_keys(values)
    if values.dtype.kind != "f":
        return _integer_keys(values)
    if values.itemsize > 8:
        return level_keys(values.ravel().tolist()).reshape(values.shape)
    return np.add(values, 0.0, dtype=np.float64)  # Turns −0 into 0.


def _ratio(level: Any) -> tuple[int, int] | None:
    """A finite number as a fraction in lowest terms; None for anything else."""
    if isinstance(level, numbers.Rational) and not isinstance(level, np.timedelta64):
        return int(level.numerator), int(level.denominator)
    if isinstance(level, float | np.floating | decimal.Decimal):
        return None if level in (math.inf, -math.inf) else level.as_integer_ratio()
    return None


def _spelling(level: Any) -> str:
    """Text that equal labels share, in every process."""
    if isinstance(level, str):
        return "'" + str.__str__(level)
    if isinstance(level, tuple):
        return repr(list(map(_spelling, level)))
    if ratio := _ratio(level):
        return "{:x}/{:x}".format(*ratio)
    # The default repr holds an address, which rightly tells apart objects that compare by it.
    return repr(level)


def _text_keys(spellings: Sequence[str]) -> Array:
    encoded = (text.encode(errors="surrogatepass") for text in spellings)
    digests = b"".join(hashlib.blake2b(data, digest_size=8).digest() for data in encoded)
    return _hashed(np.frombuffer(digests, "<u8"))


def _level_key(level: Any) -> float:
    """The key that an array would give the same value."""
    if isinstance(level, datetime.date | np.datetime64):
        return _time_keys(np.array([np.datetime64(level)]))[0]
    if isinstance(level, datetime.timedelta | np.timedelta64):
        return _time_keys(np.array([np.timedelta64(level)]))[0]
    ratio = _ratio(level)
    if ratio is None and isinstance(level, float | np.floating):
        return float(level)
    if ratio is not None:
        numerator, denominator = ratio
        if abs(level) <= np.finfo(float).max.item() and float(level).as_integer_ratio() == ratio:
            return float(level) + 0.0
        if denominator == 1 and -(2**63) <= numerator < 2**64:
            return _integer_keys(np.array([numerator], np.int64 if numerator < 0 else np.uint64))[0]
    return _text_keys([_spelling(level)])[0]


def level_keys(levels: Sequence[Any]) -> Array:
    """The keys of plain Python labels."""
    types = set(map(type, levels))
    if types == {str}:
        return _text_keys(["'" + level for level in levels])
    if types == {int} and min(levels) >= -(2**63) and max(levels) < 2**63:
        return _integer_keys(np.array(levels, np.int64))
    return np.array(list(map(_level_key, levels)), np.float64)


def pair_keys(first: Array, second: Array) -> Array:
    """A key for each pair of keys."""
    return _hashed(scramble(first.copy().view(np.uint64)) + second.copy().view(np.uint64))


def _distinct(keys: Array) -> Array:
    ordered = np.sort(keys)
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


def _bucket(keys: Array) -> Array:
    """The key of the merged cluster that each cluster joins: one of MAX_GROUPS."""
    return reading.buckets(keys.view(np.uint64), (MAX_GROUPS - 1).bit_length())


@dataclass(frozen=True, eq=False)
class Clusters:
    """The distinct keys seen so far, in ascending order; if `merged`, those of their buckets."""

    keys: Array = field(default_factory=lambda: np.empty(0))
    merged: bool = False

    def __len__(self) -> int:
        return len(self.keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return Clusters, (self.keys, self.merged)  # The table is quicker to make than to send.

    @cached_property
    def _table(self) -> reading.KeyTable:
        return reading.KeyTable(self.keys.view(np.uint64))

    @cached_property
    def _consecutive(self) -> bool:
        """Whether the keys are whole numbers with none missing, as codes often are."""
        return len(self) > 0 and np.array_equal(self.keys, self.keys[0] // 1 + np.arange(len(self)))

    def index(self, keys: Array) -> Array:
        """The index of each row's cluster, as a float."""
        keys = _bucket(keys) if self.merged else keys
        if self._consecutive:
            return keys - self.keys[0] if self.keys[0] else keys
        ranks = np.empty(len(keys))
        self._table.find(keys.view(np.uint64), ranks)
        return ranks

    def including(self, keys: Array) -> "Clusters":
        """These clusters and those of some more rows."""
        if self.merged and len(self) == MAX_GROUPS:
            return self
        if not len(self) and len(keys) > _FIRST_ROWS:
            # Only new keys are sorted, and the first rows often show all of them.
            return self.including(keys[:_FIRST_ROWS]).including(keys[_FIRST_ROWS:])
        keys, ranks = _bucket(keys) if self.merged else keys, np.empty(len(keys))
        if not self._table.find(keys.view(np.uint64), ranks):
            return self
        return self.union(Clusters(_distinct(keys[ranks < 0]), self.merged))

    def union(self, other: "Clusters") -> "Clusters":
        if self.merged or other.merged:
            buckets = [one.keys if one.merged else _bucket(one.keys) for one in (self, other)]
            return Clusters(_distinct(np.concatenate(buckets)), merged=True)
        keys = _distinct(np.concatenate([self.keys, other.keys]))
        if len(keys) > MAX_GROUPS:
            return Clusters(_distinct(_bucket(keys)), merged=True)
        return Clusters(keys)
