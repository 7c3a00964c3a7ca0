"""The pass that evaluates a fit at new rows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._passes.survey import count_bad
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class _Values:
    """Each block's values, and each argument's count of missing or infinite entries."""

    blocks: list[Array]
    bad: Counter[str]

    def then(self, other: "_Values") -> "_Values":
        return _Values(self.blocks + other.blocks, self.bad + other.bad)


def _evaluate(function: Callable[[Block], Array], step: int, part: Part) -> _Values:
    values = _Values([], Counter())
    for block in part.raw():
        values.bad.update(block.bad_counts())
        if not values.bad.total():
            for piece in block.split(step):
                part.check()
                values.blocks.append(function(piece))
    return values


def evaluate(rows: Rows, function: Callable[[Block], Array], step: int, empty: Array) -> Array:
    """The function's values at all the rows, in order. `empty` is its value at no rows."""
    if not rows.length:
        return empty
    job = partial(_evaluate, function, step)
    values = rows.reduce(job, _Values.then, "predicting", ordered=True)
    if values.bad.total():
        raise ValueError(count_bad(values.bad))
    return np.concatenate([empty, *values.blocks])
