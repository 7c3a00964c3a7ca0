"""Results for some of the responses, and how they join into results for all.

Responses share a regression only where their weights and models agree, so a call may have several.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from rpkrr._runtime.types import Array, PerResponse
from rpkrr._sweep.survey import Survey

#: Some responses, and fields that have a last axis over them.
Fields: TypeAlias = tuple[Array, dict[str, Array]]


def _of_each(survey: Survey, fields: dict[str, Array]) -> dict[str, Any]:
    """Drop the last axis of each, which runs over the responses, if y has one dimension."""
    found: dict[str, Any] = dict(fields)
    for name, values in fields.items() if survey.encodings["y"].flat else ():
        found[name] = values.item() if values.ndim == 1 else values[..., 0]
    return found


def per_response(survey: Survey, values: Array) -> PerResponse:
    """The same for one array."""
    found: PerResponse = _of_each(survey, {"values": values})["values"]
    return found


def _joined(parts: Sequence[Fields], name: str, count: int, complete: bool) -> Array:
    values = [fields[name] for _, fields in parts]
    shape = (*np.max([one.shape[:-1] for one in values], axis=0).astype(int), count)
    dtype = np.result_type(*(one.dtype for one in values))
    missing: Any = "" if dtype.kind in "UO" else 0 if dtype.kind == "i" and complete else np.nan
    joined = np.full(shape, missing, dtype if missing == missing else float)
    for (responses, _), one in zip(parts, values, strict=True):
        joined[..., responses] = missing
        joined[tuple(map(slice, one.shape[:-1]))][..., responses] = one
    return joined


def joined(survey: Survey, parts: Sequence[Fields]) -> dict[str, Any]:
    """Every field for all the responses. Where parts overlap the last holds, and NaN fills gaps."""
    count, (responses, fields) = len(survey.responses), parts[-1]
    if len(responses) < count:
        complete = len(np.unique(np.concatenate([some for some, _ in parts]))) == count
        fields = {name: _joined(parts, name, count, complete) for name in fields}
    return _of_each(survey, fields)
