"""Count the missing and infinite values by column, and say where they are."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed

#: The count for each argument and column.
Gaps: TypeAlias = Counter[tuple[str, int]]


def _by_column(matrix: Any, encoding: Encoding) -> Array:
    if not isinstance(matrix, np.ndarray):
        return np.bincount(matrix.indices[~np.isfinite(matrix.data)])
    bad = ~np.isfinite(matrix)
    if encoding.argument == "groups":
        bad = bad[:, :2]  # A third column holds the cells of the two.
    if encoding.recipe and encoding.recipe.kept:
        # A transform of a gap is the same gap.
        for j, one in enumerate(encoding.recipe.derived, encoding.recipe.kept):
            bad[:, j] &= ~bad[:, one.columns].any(axis=1)
    return bad.sum(axis=0)


def gaps_in(block: Block, encodings: Mapping[str, Encoding]) -> Gaps:
    found: Gaps = Counter()
    for argument, matrix in block.values.items():
        counts = _by_column(matrix, encodings[argument])
        found.update({(argument, int(j)): int(counts[j]) for j in np.flatnonzero(counts)})
    return found


def _place(encoding: Encoding, j: int) -> str:
    recipe = encoding.recipe
    if recipe and j >= recipe.kept and recipe.derived[j - recipe.kept].code:
        return f"where {encoding.labels[j]} is not defined"
    if encoding.names:
        return f"in column {encoding.names[j]!r}"
    return "" if encoding.flat else f"in column {j}"


def described(gaps: Gaps, encodings: Mapping[str, Encoding]) -> str:
    """Say how many each argument has, and in which columns, the emptiest first."""
    # A formula may read one column of its table for two arguments.
    counts: dict[str, dict[str, int]] = {encoding.name: {} for encoding in encodings.values()}
    for (argument, j), count in sorted(gaps.items(), key=lambda item: (-item[1], item[0])):
        encoding = encodings[argument]
        counts[encoding.name].setdefault(_place(encoding, j), count)
    sentences = []
    for name, places in counts.items():
        if total := sum(places.values()):
            each = [f"{count:,} {place}" for place, count in places.items()]
            where = f"({listed(each)})" if len(places) > 1 else next(iter(places))
            values = "values" if total > 1 else "value"
            sentences.append(f"{name} has {total:,} missing or infinite {values} {where}".rstrip())
    return " and ".join(sentences)
