"""A sparse Cholesky factor, as one dense panel for each front (Duff and Reid, 1983).

A front's matrix has its own effects first, and then its border's. It is the sparse matrix's rows of
its own effects, plus what the elimination of its parts left on their borders:

    [A, Bᵀ; B, D] = [L, 0; M, I] [I, 0; 0, D − MMᵀ] [Lᵀ, Mᵀ; 0, I].
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.dissection import Front
from rpkrr._solve.schur import DenseFactor


class Places(NamedTuple):
    """A front's `own` effects and its `border`'s, by rank in the order of elimination.

    The border lies `within` the matrix of the front that is its `parent`.
    """

    own: slice
    border: Array
    parent: int
    within: Array
    #: The first two together.
    all: Array


def _starts(sizes: Array) -> Array:
    """Where each of some pieces begins, when they are laid end to end."""
    return np.cumsum(sizes) - sizes


@dataclass(frozen=True, eq=False)
class Elimination:
    """The effects in their `order`, and the `fronts` that take them in turn."""

    order: Array
    fronts: list[Places]

    @classmethod
    def of(cls, last: Front, levels: Array) -> "Elimination":
        """From the fronts of levels, and each effect's level."""
        fronts = [front for front in last.in_order() if len(front.own)]
        of_levels = np.empty(levels[-1] + 1, np.int64)
        for j, front in enumerate(fronts):
            of_levels[front.own] = j
        order = np.argsort(of_levels[levels], kind="stable")
        ordered, ends = levels[order], np.cumsum([0, *np.bincount(of_levels[levels])])
        parents = {part: j for j, front in enumerate(fronts) for part in front.parts}
        found: list[Any] = [None] * len(fronts)
        for j in reversed(range(len(fronts))):
            border = np.flatnonzero(np.isin(ordered, fronts[j].border, kind="table"))
            parent = parents.get(fronts[j], j)
            within = np.searchsorted(found[parent].all, border) if len(border) else border
            own = slice(ends[j], ends[j + 1])
            found[j] = Places(own, border, parent, within, np.r_[own, border])
        return cls(order, found)

    @cached_property
    def ranks(self) -> Array:
        return np.argsort(self.order)

    @cached_property
    def shapes(self) -> Array:
        """Each front's number of own effects, and that with its border's."""
        own = np.array([front.own.stop - front.own.start for front in self.fronts])
        return np.column_stack([own, own + [len(front.border) for front in self.fronts]])

    def located(self, rows: Array, columns: Array) -> Array:
        """Where some entries of a symmetric matrix lie among its fronts' rows, laid end to end."""
        first, second = np.sort([self.ranks[rows], self.ranks[columns]], axis=0)
        (own, whole), count = self.shapes.T, len(self.order)
        front = np.arange(len(own)).repeat(own)[first]
        keys = np.concatenate([j * count + one.all for j, one in enumerate(self.fronts)])
        column = np.searchsorted(keys, front * count + second) - _starts(whole)[front]
        row = first - _starts(own)[front]
        return np.asarray(_starts(own * whole)[front] + row * whole[front] + column)


@dataclass(frozen=True, eq=False)
class FrontalFactor:
    """For each front, L and the `borders` Mᵀ."""

    elimination: Elimination
    factors: list[DenseFactor]
    borders: list[Array]

    @classmethod
    def of(cls, matrix: Any, elimination: Elimination) -> "FrontalFactor":
        """From a symmetric sparse matrix."""
        matrix = matrix[elimination.order][:, elimination.order]
        left: dict[int, list[tuple[Array, Array]]] = {}
        factors, borders = [], []
        for j, front in enumerate(elimination.fronts):
            own, whole = elimination.shapes[j]
            dense = np.zeros((whole, whole))
            dense[:own] = matrix[front.own][:, front.all].toarray()
            for within, update in left.pop(j, []):
                dense[np.ix_(within, within)] += update
            factors.append(DenseFactor.of(dense[:own, :own]))
            borders.append(factors[j].solved(dense[:own, own:]))
            update = dense[own:, own:] - borders[j].T @ borders[j]
            left.setdefault(front.parent, []).append((front.within, update))
        return cls(elimination, factors, borders)

    def diagonal(self) -> Array:
        """In no particular order."""
        return np.concatenate([factor.diagonal() for factor in self.factors])

    def plus(self, diagonal: Array) -> "FrontalFactor":
        ordered = diagonal[self.elimination.order]
        each = zip(self.factors, self.elimination.fronts, strict=True)
        return replace(self, factors=[factor.plus(ordered[front.own]) for factor, front in each])

    def solved(self, sides: Array, transposed: bool = False) -> Array:
        found = sides[self.elimination.order]
        steps = list(zip(self.elimination.fronts, self.factors, self.borders, strict=True))
        if transposed:
            for front, factor, border in reversed(steps):
                rest = found[front.own] - border @ found[front.border]
                found[front.own] = factor.solved(rest, transposed=True)
        else:
            for front, factor, border in steps:
                found[front.own] = factor.solved(found[front.own])
                found[front.border] -= border.T @ found[front.own]
        return np.asarray(found[self.elimination.ranks])

    @cached_property
    def _covariances(self) -> Array:
        """The fronts' rows of the inverse S, from the last front back (Takahashi et al., 1973).

        With G = L⁻ᵀMᵀ, a front's own effects have −G S with its border, and (LLᵀ)⁻¹ + G S Gᵀ.
        """
        fronts, matrices, rows = self.elimination.fronts, dict[int, Array](), []
        first_parts = {front.parent: j for j, front in reversed(list(enumerate(fronts)))}
        for j, front in reversed(list(enumerate(fronts))):
            of_border = matrices.get(front.parent, np.empty((0, 0)))
            of_border = of_border[np.ix_(front.within, front.within)]
            regression = self.factors[j].solved(self.borders[j], transposed=True)
            across = -regression @ of_border
            own = self.factors[j].inverted() - across @ regression.T
            rows.append(np.hstack([own, across]).ravel())
            if j in first_parts:
                matrices[j] = np.block([[own, across], [across.T, of_border]])
            if first_parts[front.parent] == j:
                del matrices[front.parent]
        return np.concatenate(rows[::-1])

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Entries of the inverse, at places where the matrix itself has entries."""
        return np.asarray(self._covariances[self.elimination.located(rows, columns)])
