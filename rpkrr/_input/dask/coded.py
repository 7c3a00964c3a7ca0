"""A partition's complete rows, converted once to the float64 blocks that passes read."""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._input.dask.fingerprint import Fingerprint
from rpkrr._input.reader import Reader
from rpkrr._input.rows import incomplete
from rpkrr._input.table import Numbering, Part
from rpkrr._runtime.types import Array


class _Converted(Reader):
    """One argument's rows, which need no more converting."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def read(self, rows: slice | Array) -> Array:
        """An array that has crossed the network may lie at any address."""
        return np.require(self.matrix[rows], requirements=["C_CONTIGUOUS", "ALIGNED"])


@dataclass(frozen=True, kw_only=True)
class CodedPart(Part):
    """A part without its `omitted` rows, whose levels and clusters have their final numbers.

    `fingerprint` is that of the read that made it. A cluster reads again what a lost worker held.
    """

    omitted: list[Array]
    fingerprint: Fingerprint
    nbytes: int


def coded(part: Part, widths: dict[str, int], fingerprint: Fingerprint) -> CodedPart:
    """The rows are copied, since a view would keep the whole partition alive."""
    span = part.span
    matrices = {argument: np.empty((span.count, width)) for argument, width in widths.items()}
    for block in part.blocks():
        start = block.position - span.position
        for argument, matrix in matrices.items():
            matrix[start : start + len(block)] = block.values[argument]
    omitted = [] if span.clean else incomplete(part)
    return CodedPart(
        readers={argument: _Converted(matrix) for argument, matrix in matrices.items()},
        spans=[replace(span, stop=span.start + span.count)],
        first=span.start,
        block_rows=part.block_rows,
        check=part.check,
        numbering=Numbering(),
        omitted=omitted,
        fingerprint=fingerprint,
        nbytes=sum(array.nbytes for array in [*matrices.values(), *omitted]),
    )


def coded_bytes(complete: int, omitted: int, widths: dict[str, int]) -> int:
    """A complete row takes a float64 for each column, and an omitted row an int64."""
    return np.dtype(np.float64).itemsize * (complete * sum(widths.values()) + omitted)


def omitted_rows(part: Part) -> list[Array]:
    """The places in the input of the part's incomplete rows."""
    return part.omitted if isinstance(part, CodedPart) else incomplete(part)
