"""How fitted curves go on beyond the range of their columns.

The slope at a spline's last knot is its noisiest, and a mean that follows it soon becomes absurd.
So past an end e of a range whose middle is m, each function follows its secant through those two:

    f(x) = f(e) + (x − e) (f(e) − f(m)) / (e − m).

A line stays that line, and a plateau stays level. A function of several columns is taken at the
nearest point of their ranges, and gains such a term for each column that lies outside. The rule is
linear in f, so it holds for every column of the design, and for all that is computed from those.

A convex or concave curve would lose its shape at that corner, so it keeps its tangents.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpkrr._bases.basis import Basis, column_ranges
from rpkrr._bases.coordinates import Composed, Monomials
from rpkrr._bases.kernels.expansion import Expansion
from rpkrr._bases.kernels.kernel_functions import RadialKernel, SobolevKernel
from rpkrr._bases.kernels.splines import Spline
from rpkrr._bases.local import BSplines, LocalBasis, Multiplied, Part, Tensor
from rpkrr._bases.stack import Stack
from rpkrr._bases.warps import Wrap
from rpkrr._ext import loops
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: Ends that are recovered from a warped scale are exact to within this share of the range.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Range:
    """The least and the greatest fitted value of one `column` of an `argument`."""

    argument: str
    column: int
    low: float
    high: float
    by_tangents: bool = False

    def values(self, block: Block) -> Array:
        return block.values[self.argument][:, self.column]

    def excess(self, block: Block) -> Array:
        """How far each row lies outside, as a share of the range's width; or 0."""
        x = self.values(block)
        shares = np.maximum(self.low - x, x - self.high) / (self.high - self.low)
        return np.where((shares > _ROUNDING) & np.isfinite(x), shares, 0.0)

    def with_values(self, block: Block, values: Array | float) -> Block:
        """The same rows, but for this column."""
        matrix = block.values[self.argument].copy()
        matrix[:, self.column] = values
        return Block({**block.values, self.argument: matrix}, block.position)


def exceeded(ranges: Sequence[Range], block: Block) -> list[Range]:
    """Those in which some row has an `excess`."""
    arguments = {own.argument for own in ranges} & block.values.keys() if len(block) else ()
    extremes = {
        name: loops.extremes(np.ascontiguousarray(block.values[name])) for name in arguments
    }
    found = []
    for own in (one for one in ranges if one.argument in extremes):
        if (ends := extremes[own.argument]) is None:  # The block has gaps.
            is_exceeded = own.excess(block).any()
        else:
            low, high = ends[:, own.column]
            is_exceeded = max(own.low - low, high - own.high) > _ROUNDING * (own.high - own.low)
        found += [own] * bool(is_exceeded)
    return found


def ranges_of(functions: Basis | Part | None) -> list[Range]:
    """Those of the columns along which these functions are continued.

    A cycle repeats, a product of numbers is a line already, and a kernel that the caller named has
    its own mathematics.
    """
    if isinstance(functions, BSplines) and not isinstance(functions.warp, Wrap):
        ends = functions.knots[[0, -1]]
        low, high = ends if functions.warp is None else functions.warp.inverse(ends)
        return [
            Range(
                functions.argument, functions.column, float(low), float(high), functions.by_tangents
            )
        ]
    if isinstance(functions, Tensor):
        outer, inner, slant = (
            ranges_of(functions.outer),
            ranges_of(functions.inner),
            functions.inner.slant,
        )
        if slant is not None:  # The inner knots reach the corners of the two columns' ranges.
            shifts = [(end - slant.centre) * slant.scale for end in (outer[0].low, outer[0].high)]
            low, high = inner[0].low - min(shifts), inner[0].high - max(shifts)
            inner = [replace(inner[0], low=low, high=high)]
        return outer + inner
    if isinstance(functions, Multiplied):
        return ranges_of(functions.part)
    if isinstance(functions, Monomials):
        return ranges_of(functions.basis)
    if isinstance(functions, Expansion | Spline):
        kernel = functions.kernel
        if not isinstance(kernel, RadialKernel | SobolevKernel) or kernel.bounds is None:
            return []
        bounds = enumerate(kernel.bounds.T.tolist())
        return [Range("x", j, low, high) for j, (low, high) in bounds if low < high]
    if isinstance(functions, Composed):
        points = functions.coordinates
        return [
            replace(own, argument=points.argument, column=points.columns[points.owners[own.column]])
            for own in ranges_of(functions.basis)
            if points.numeric[own.column]
        ]
    if isinstance(functions, LocalBasis | Stack):
        return [own for part in functions.parts for own in ranges_of(part)]
    return []


def _pieces(basis: Basis) -> list[Basis]:
    """The basis cut between its terms, since one column may enter them in different ways."""
    if isinstance(basis, Stack):
        return [piece for part in basis.parts for piece in _pieces(part)]
    if isinstance(basis, LocalBasis):
        return [LocalBasis((part,)) for part in basis.parts]
    return [basis]


def _continued(function: Callable[[Block], Array], ranges: list[Range], block: Block) -> Array:
    """The module's rule, for a function that gives a row for each of a block's."""
    left = [own for own in exceeded(ranges, block) if not own.by_tangents]
    nearest = block
    for own in left:
        nearest = own.with_values(nearest, np.clip(own.values(block), own.low, own.high))
    at_nearest = function(nearest)
    found = at_nearest.copy()
    for own in left:
        excess = own.excess(block)
        outside = np.flatnonzero(excess)
        if len(outside):
            at_middle = function(own.with_values(nearest[outside], (own.low + own.high) / 2))
            found[outside] += 2 * excess[outside, None] * (at_nearest[outside] - at_middle)
    return found


def _matrix(basis: Basis, block: Block) -> Array:
    return basis.matrix(basis.locate(block))


def _product(basis: Basis, coef: Array, block: Block) -> Array:
    return basis.apply(basis.locate(block), basis.prepare(coef))


@dataclass(frozen=True, eq=False)
class Continued(Basis):
    """A fitted `basis` at any rows. It serves predictions, and makes no sums."""

    basis: Basis

    @property
    def width(self) -> int:
        return self.basis.width

    @cached_property
    def ranges(self) -> list[Range]:
        """One for each column. Terms that share a column share its range, but for rounding."""
        return list({(own.argument, own.column): own for own in ranges_of(self.basis)}.values())

    @cached_property
    def _pieces(self) -> list[Basis]:
        return _pieces(self.basis)

    def locate(self, block: Block) -> Block:
        return block

    def matrix(self, located: Block) -> Array:
        return np.hstack(
            [
                _continued(partial(_matrix, piece), ranges_of(piece), located)
                for piece in self._pieces
            ]
        )

    def apply(self, located: Block, prepared: Array) -> Array:
        total = np.zeros((len(located), prepared.shape[1]))
        for piece, own in zip(self._pieces, column_ranges(self._pieces), strict=True):
            total += _continued(partial(_product, piece, prepared[own]), ranges_of(piece), located)
        return total
