"""One row of plain values, read without the machinery that many rows need.

Whatever is not plain, or is at fault, is left to that machinery, which has the messages.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rpkrr._input import expressions
from rpkrr._input.encoding import LARGE_INTEGER, Encoding
from rpkrr._runtime.types import Array, Data

#: The types whose values are the same in every library.
_NUMBERS = {float, int, bool, np.float64, np.int64}
_LABELS = {str, *_NUMBERS}


def values_by_name(data: Data) -> Mapping[Any, Any] | None:
    """Those of a dict, or of a pandas or Polars table that has one row."""
    if type(data) is dict:
        return data
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and type(data) is pandas.DataFrame and len(data) == 1:
        row = dict(zip(data.columns.tolist(), data.to_numpy(object)[0].tolist(), strict=True))
        return row if len(row) == data.shape[1] else None
    if polars and type(data) is polars.DataFrame and len(data) == 1:
        return dict(data.row(0, named=True))
    return None


def _is_number(value: Any) -> bool:
    return type(value) in _NUMBERS and abs(value) < LARGE_INTEGER


def _derived(encoding: Encoding, values: Sequence[Any]) -> list[Any] | None:
    """The recipe's columns."""
    if (recipe := encoding.recipe) is None:
        return list(values)
    found = list(values[: recipe.kept])
    for one in recipe.derived:
        own = [values[j] for j in one.columns]
        if one.code is None:
            found.append(tuple(own) if own[1:] else own[0])
            continue
        if not all(map(_is_number, own)) or any(kind.labelled for kind in one.types):
            return None
        columns = [
            expressions.Column("", one.type_of(j), np.array([value])) for j, value in enumerate(own)
        ]
        try:
            found.append(expressions.evaluate(one.code, columns).item())
        except expressions.ExpressionError:
            return None
    return found


def encoded(encoding: Encoding, values: Sequence[Any]) -> Array | None:
    """An argument's one row, from the values of the table's columns that it reads."""
    if not all(type(value) in _LABELS for value in values):
        return None
    if (cells := _derived(encoding, values)) is None:
        return None
    row = []
    for code, value in zip(encoding.codes, cells, strict=True):
        if code.labelled and code.zone is None:
            row.append(code.positions.get(value, math.nan))
        elif code.kind == "number" and not code.origin and _is_number(value):
            row.append(value)
        else:
            return None
    return np.array([row], float) if math.isfinite(sum(row)) else None
