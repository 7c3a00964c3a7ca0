"""An order in which to eliminate crossed levels, by George and Liu's (1978) nested dissection.

Two levels are neighbours if they meet the same level of the largest factor, which is already
eliminated. A separator is a set of levels without which the others fall into parts. If the parts
are eliminated before it, no entry of the Cholesky factor joins one part to another.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from rpkrr._runtime.types import Array

#: So few levels take less time in one dense matrix than it takes to part them.
LEAF = 256
#: A separator of more than this share of the levels would save under half of the work.
_WIDEST = 1 / 3


@dataclass(frozen=True, eq=False)
class Front:
    """Levels that are eliminated together, after their `parts`.

    The `border` holds the later levels that they or their parts have for neighbours.
    """

    own: Array
    border: Array
    parts: tuple["Front", ...]

    def in_order(self) -> list["Front"]:
        """This one and all before it."""
        return [front for part in self.parts for front in part.in_order()] + [self]


def _graph(met: Any, levels: Array) -> Any:
    """Its nodes are these levels, and then those of the largest factor that join them."""
    own = met[levels]
    distinct, places = np.unique(own.indices, return_inverse=True)
    size = len(levels) + len(distinct)
    starts = np.pad(own.indptr, (0, len(distinct)), "edge")
    return scipy.sparse.csr_array((np.ones(own.nnz), len(levels) + places, starts), (size, size))


def _separator(graph: Any, count: int) -> Array:
    """Which of `count` connected levels lie at the median distance from an outlying one."""
    distances = np.zeros(count)
    for _ in range(2):
        start = int(distances.argmax())
        distances = dijkstra(graph, directed=False, indices=start, unweighted=True)[:count]
    return np.asarray(distances == np.sort(distances)[count // 2])


def _parts(met: Any, levels: Array) -> list[Array]:
    """Their connected sets. Small ones are joined until they fill a leaf."""
    if not len(levels):
        return []
    labels = connected_components(_graph(met, levels), directed=False)[1][: len(levels)]
    sizes = np.bincount(labels)
    is_small = sizes < LEAF
    leaves = -1 - np.cumsum(sizes * is_small) // LEAF
    labels = np.where(is_small, leaves, np.arange(len(sizes)))[labels]
    return [levels[labels == label] for label in np.unique(labels)]


def _front(met: Any, transposed: Any, levels: Array, is_own: Array | None = None) -> Front:
    if is_own is None:
        is_own = np.ones(len(levels), bool)
        if len(levels) > 2 * LEAF:
            separator = _separator(_graph(met, levels), len(levels))
            is_own = separator if separator.mean() <= _WIDEST else is_own
    neighbours = transposed[np.unique(met[levels].indices)].indices
    parts = (_front(met, transposed, part) for part in _parts(met, levels[~is_own]))
    return Front(levels[is_own], np.setdiff1d(neighbours, levels), tuple(parts))


def dissected(met: Any, is_last: Array) -> Front:
    """The last front. `met` has a sparse row for each level, of those that it meets.

    Some levels, such as a dozen years', are likely to meet all the others, and so must go last.
    """
    return _front(met, met.T.tocsr(), np.arange(len(is_last)), is_last)
