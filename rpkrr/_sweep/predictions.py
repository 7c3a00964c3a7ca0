"""The pass that evaluates a fit at new rows."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from rpkrr._input.encoding import Encoding
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._sweep.gaps import gaps_in
from rpkrr._sweep.survey import count_bad

Value = TypeVar("Value")

#: An error names at most this many incomplete columns, so that it can be read.
_NAMED = 3


@dataclass(frozen=True)
class _Values:
    """The blocks' values so far, if any, and each column's count of missing or infinite ones."""

    total: Any
    bad: Counter[tuple[str, int]]

    def then(self, other: "_Values") -> "_Values":
        totals = [one for one in (self.total, other.total) if one is not None]
        return _Values(sum(totals[1:], totals[0]) if totals else None, self.bad + other.bad)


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
            values.bad.update(gaps_in(block, encodings))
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
    values = rows.reduce(
        partial(_evaluate, function, step, omits, rows.encodings),
        _Values.then,
        "predicting",
        ordered=ordered,
    )
    if values.bad.total():
        commonest = values.bad.most_common(_NAMED)
        named = {rows.encodings[argument].where(j): count for (argument, j), count in commonest}
        raise ValueError(count_bad(named))
    return _Values(start, Counter()).then(values).total
