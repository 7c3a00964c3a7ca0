"""Several bases side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._bases.basis import Basis, column_ranges
from rpkrr._bases.kernels import shared_knots
from rpkrr._bases.local import LocalBasis, Multiplied, Part
from rpkrr._ext import linalg, reading
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Stack(Basis):
    """Each part sums its products with itself and with the later parts, by its own loops.

    So the first part is never made dense. Sums and prepared coefficients are arrays of the parts'.
    """

    parts: tuple[Basis, ...]

    @cached_property
    def _columns(self) -> list[slice]:
        return column_ranges(self.parts)

    @property
    def width(self) -> int:
        return self._columns[-1].stop

    @property
    def step(self) -> int:
        return min(self.parts[0].step, *(min(p.step, p.matrix_step) for p in self.parts[1:]))

    def require_inside(self, block: Block) -> None:
        for part in self.parts:
            part.require_inside(block)

    def locate(self, block: Block) -> list[Any]:
        return [part.locate(block) for part in self.parts]

    def matrix(self, located: list[Any]) -> Array:
        return np.hstack([part.matrix(one) for part, one in zip(self.parts, located, strict=True)])

    def prepare(self, coef: Array) -> Array:
        prepared = np.empty(len(self.parts), object)
        for j, columns in enumerate(self._columns):
            prepared[j] = self.parts[j].prepare(coef[columns]) if coef[columns].any() else None
        return prepared

    def apply(self, located: list[Any], prepared: Array) -> Array:
        used = [j for j, coef in enumerate(prepared) if coef is not None]
        total, *others = (self.parts[j].apply(located[j], prepared[j]) for j in used)
        for values in others:
            total += values
        return total

    def quadratic_forms(self, located: list[Any], others: Array, matrix: Array) -> Array:
        later = [part.matrix(one) for part, one in zip(self.parts[1:], located[1:], strict=True)]
        return self.parts[0].quadratic_forms(located[0], np.hstack([*later, others]), matrix)

    def zeros(self, columns: int) -> Array:
        sums = np.empty(len(self.parts), object)
        for j, own in enumerate(self._columns):
            sums[j] = self.parts[j].zeros(self.width - own.stop + columns)
        return sums

    def add(self, sums: Array, located: list[Any], weight: Array | None, others: Array) -> None:
        for j in reversed(range(len(self.parts))):
            self.parts[j].add(sums[j], located[j], weight, others)
            if j:
                others = reading.side_by_side([self.parts[j].matrix(located[j]), others])

    def sparse_products(self, located: list[Any], matrix: Any) -> Array:
        each = zip(self.parts, located, strict=True)
        return np.hstack([part.sparse_products(own, matrix) for part, own in each])

    @property
    def group_step(self) -> int:
        return min(part.group_step for part in self.parts)

    @property
    def sum_to_one(self) -> slice | None:
        return self.parts[0].sum_to_one

    def group_zeros(self, groups: int, columns: int) -> Array:
        sums = np.empty(len(self.parts), object)
        for j, part in enumerate(self.parts):
            sums[j] = part.group_zeros(groups, columns)
        return sums

    def add_by_group(self, sums: Array, located: list[Any], group: Array, factors: Array) -> None:
        for part, total, own in zip(self.parts, sums, located, strict=True):
            part.add_by_group(total, own, group, factors)

    def finish_groups(self, sums: Array) -> Array:
        parts = [part.finish_groups(total) for part, total in zip(self.parts, sums, strict=True)]
        return np.concatenate(parts, axis=2)

    def finish(self, sums: Array) -> Array:
        upper, beyond = np.zeros((self.width, self.width)), []
        for part, own, total in zip(self.parts, self._columns, sums, strict=True):
            edges = np.cumsum([part.width, 1, self.width - own.stop])
            square, with_one, later, others = np.split(part.finish(total), edges, axis=1)
            upper[own, own.start :] = np.hstack([square, later])
            beyond.append(np.hstack([with_one, others]))
        linalg.mirror(upper)
        return np.hstack([upper, np.vstack(beyond)])


def join(bases: Sequence[Basis]) -> tuple[Basis, list[slice]]:
    """One basis that holds each of these once, and the columns at which it holds them."""
    if len(bases) == 1 and type(bases[0]) is LocalBasis and bases[0].sum_to_one:
        return bases[0], [slice(0, bases[0].width)]
    distinct = list({id(basis): basis for basis in bases}.values())
    local = [basis for basis in distinct if isinstance(basis, LocalBasis)]
    if any(basis.parts for basis in local) and not any(basis.sum_to_one for basis in local):
        local.append(LocalBasis((Multiplied(None),)))
    others = [basis for basis in distinct if not isinstance(basis, LocalBasis)]
    columns = dict(zip(map(id, local + others), column_ranges(local + others), strict=True))
    parts = shared_knots.merged(others)
    if local or not others:
        parts = [LocalBasis(tuple(part for basis in local for part in basis.parts)), *parts]
    joined = parts[0] if len(parts) == 1 else Stack(tuple(parts))
    return joined, [columns[id(basis)] for basis in bases]


def local_parts(basis: Basis, start: int = 0) -> Iterator[tuple[int, Part]]:
    """The local parts of a basis, each with its first column."""
    if isinstance(basis, Stack):
        for part, own in zip(basis.parts, column_ranges(basis.parts), strict=True):
            yield from local_parts(part, start + own.start)
    elif isinstance(basis, LocalBasis):
        for local in basis.parts:
            yield start, local
            start += local.width
