"""The pass that evaluates a fit at new rows."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from rpkrr._input.encoding import Encoding
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._runtime.errors import UnknownValueError, in_row
from rpkrr._sweep.gaps import gaps_in
from rpkrr._sweep.survey import count_bad

Value = TypeVar("Value")

#: An error names at most this many incomplete columns, so that it can be read.
_NAMED = 3


@dataclass(frozen=True)
class _Values:
    """The blocks' values so far, if any, and each column's count of missing or infinite ones.

    The `first` of those is in this row, of this argument and column.
    """

    total: Any
    bad: Counter[tuple[str, int]]
    first: tuple[int, str, int] | None = None

    def then(self, other: "_Values") -> "_Values":
        totals = [one for one in (self.total, other.total) if one is not None]
        total = sum(totals[1:], totals[0]) if totals else None
        return _Values(total, self.bad + other.bad, self.first or other.first)


def _evaluate(
    function: Callable[[Block], Any],
    step: int,
    omits: bool,
    encodings: Mapping[str, Encoding],
    part: Part,
) -> _Values:
    values = _Values(None, Counter())
    for block in part.raw():
        if not omits and not block.is_finite():
            row = int(block.complete().argmin())
            argument, j = next(iter(gaps_in(block[row : row + 1], encodings)))
            first = block.position + row, argument, j
            values = values.then(_Values(None, gaps_in(block, encodings), first))
        if not values.bad.total():
            for piece in block.split(step):
                part.check()
                values = values.then(_Values(function(piece), Counter()))
    return values


def evaluate(
    rows: Rows,
    function: Callable[[Block], Value],
    step: int,
    start: Value,
    ordered: bool = True,
    omits: bool = False,
) -> Value:
    """`start` plus the function's value at each block in turn. Lists are joined by that.

    Incomplete rows are refused, unless the function `omits` them itself.
    """
    if not rows.length:
        return start
    if ordered:
        rows.require_own_order("predictions are in the order of the rows")
    values = rows.reduce(
        partial(_evaluate, function, step, omits, rows.encodings),
        _Values.then,
        "predicting",
        ordered=ordered,
    )
    if values.first is not None:
        commonest = values.bad.most_common(_NAMED)
        named = {rows.encodings[argument].where(j): count for (argument, j), count in commonest}
        row, argument, j = values.first
        column = f", of {rows.encodings[argument].where(j)}" * (len(values.bad) > 1)
        raise UnknownValueError(argument, f"{count_bad(named)}; the first is {in_row(row)}{column}")
    return _Values(start, Counter()).then(values).total
