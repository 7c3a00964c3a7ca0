"""Results for some of the responses, and how they join into results for all.

Responses share a regression only where their weights and null models agree, so a call may have
several. A response in no piece gets NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Array, PerResponse


@dataclass(frozen=True)
class Piece:
    """Each of the `fields` has a last axis over the `responses`."""

    responses: Array
    fields: dict[str, Array]

    def paid(self, log_share: float) -> "Piece":
        """A test that was allowed only a share of the level has a p-value that much larger."""
        log_pvalue = np.minimum(self.fields["log_pvalue"] - log_share, 0.0)
        return Piece(self.responses, self.fields | {"log_pvalue": log_pvalue})

    def where(self, kept: Array) -> "Piece":
        if kept.all():
            return self
        return Piece(self.responses[kept], {k: v[..., kept] for k, v in self.fields.items()})


def per_response(survey: Survey, values: Array) -> PerResponse:
    """Drop the last axis, which runs over the responses, if y has one dimension."""
    if not survey.rows.encodings["y"].flat:
        return values
    return values.item() if values.ndim == 1 else values[..., 0]


def best_for_each(pieces: Sequence[Piece], ranks: Sequence[Array], count: int) -> list[Piece]:
    """The pieces, less each response that another piece serves at a lower rank."""
    if len(pieces) == 1 and (ranks[0] < np.inf).all():
        return list(pieces)
    least, owner = np.full(count, np.inf), np.full(count, -1)
    for j, (piece, rank) in enumerate(zip(pieces, ranks, strict=True)):
        better = rank < least[piece.responses]
        least[piece.responses[better]], owner[piece.responses[better]] = rank[better], j
    return [piece.where(owner[piece.responses] == j) for j, piece in enumerate(pieces)]


def _joined(pieces: Sequence[Piece], name: str, count: int) -> Array:
    values = [piece.fields[name] for piece in pieces]
    shape = (*np.max([one.shape[:-1] for one in values], axis=0).astype(int), count)
    dtype = np.result_type(*(one.dtype for one in values))
    if dtype.kind in "UO":
        joined = np.full(shape, "", dtype)
    elif dtype.kind == "i" and sum(one.size for one in values) == np.prod(shape):
        joined = np.empty(shape, dtype)
    else:
        joined = np.full(shape, np.nan)
    for piece, one in zip(pieces, values, strict=True):
        joined[tuple(map(slice, one.shape[:-1]))][..., piece.responses] = one
    return joined


def joined(survey: Survey, pieces: Sequence[Piece]) -> dict[str, Any]:
    """Every field for all the responses. Where pieces differ in a field's length, NaN fills it."""
    count = len(survey.rows.encodings["y"].codes)
    pieces = [piece for piece in pieces if len(piece.responses)]
    fields = pieces[0].fields
    if len(pieces) > 1 or len(pieces[0].responses) < count:
        fields = {name: _joined(pieces, name, count) for name in fields}
    return {name: per_response(survey, values) for name, values in fields.items()}
