"""A faster way to one curve on the data's own rows: sums of the powers of a row's offset.

Between knots each B-spline is a cubic in the offset t, so all their products follow from the sums
of w tᵖ there. A row then costs three vector additions, and its B-splines are never found.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.coded import CodedRows
from rpkrr._bases.kernels.kernel_functions import SobolevKernel
from rpkrr._bases.kernels.splines import Spline, halves
from rpkrr._bases.local import BSplines, LocalBasis, Multiplied, Number
from rpkrr._bases.warps import Warp
from rpkrr._ext import loops, powers
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.types import Array

#: Knots cannot be told apart in float64 products when they lie closer, as a share of the range.
RESOLVABLE = 1e-6
#: A cubic is fixed by its values at four points of its cell.
_NODES = np.linspace(0, 1, 4)
_CUBIC_OF_VALUES = np.linalg.inv(np.vander(_NODES, increasing=True))


class _Located:
    """A `block`, and its `rows` as cells and offsets. Its B-splines are found only if needed."""

    def __init__(self, basis: "PowerSums", block: Block) -> None:
        self._basis = basis
        self.block, self.needs_whole = block, False

    @cached_property
    def rows(self) -> powers.Rows:
        return self.block.recall(self._basis, self._basis.coded)

    @cached_property
    def of_whole(self) -> CodedRows:
        return self._basis.whole.locate(self.block)


@dataclass(frozen=True, eq=False)
class _Prepared:
    """Coefficients of the `basis`, and what each loop needs of them."""

    basis: "PowerSums"
    coef: Array

    @cached_property
    def of_whole(self) -> Array:
        return self.basis.whole.prepare(self.coef)

    @cached_property
    def cubics(self) -> Array:
        """Those of the one column's splines, in each cell."""
        return self.basis.spline.prepare(self.coef[: self.basis.curve.width])[:, :, 0]

    @cached_property
    def at_nodes(self) -> Array:
        """The values at each cell's nodes."""
        return self.basis.at_nodes @ self.coef


@dataclass(frozen=True, eq=False)
class PowerSums(Basis):
    """The `whole` basis, which is a `curve` of x's only column, and perhaps its `line`."""

    whole: LocalBasis
    curve: BSplines
    line: Number | None

    __getstate__ = without_caches

    @property
    def width(self) -> int:
        return self.whole.width

    @property
    def step(self) -> int:
        return 2**17

    @property
    def group_step(self) -> int:
        """Sums by group need the B-splines too, which take more room."""
        return self.step // 2

    @property
    def sum_to_one(self) -> slice | None:
        return self.whole.sum_to_one

    @cached_property
    def _unit_knots(self) -> Array:
        return (self.curve.knots - self.curve.knots[0]) / np.ptp(self.curve.knots)

    @cached_property
    def at_nodes(self) -> Array:
        """The functions' values, by inner cell, node and function."""
        anchor, width, sign = halves(self._unit_knots)
        places = (anchor[:, None] + (width * sign)[:, None] * _NODES).ravel()
        values = BSplines("x", 0, self._unit_knots).at(places)
        if self.line is not None and isinstance(self.curve.warp, Warp):
            x = self.curve.warp.inverse(self.curve.knots[0] + places * np.ptp(self.curve.knots))
            values = np.column_stack([values, self.line.at(Block({"x": x[:, None]}))])
        return values.reshape(len(anchor), len(_NODES), -1)

    def _through(self, values: Array) -> Array:
        """The cubics with these values at the nodes, and the constants beyond the end knots."""
        signs = halves(self._unit_knots)[2][:, None] ** np.arange(len(_NODES))
        inner = _CUBIC_OF_VALUES @ values * signs[:, :, None]
        ends = np.zeros((2, *inner.shape[1:]))
        ends[:, 0] = inner[[0, -1], 0]
        return np.concatenate([ends[:1], inner, ends[1:]])

    @cached_property
    def spline(self) -> Spline:
        """The curve's functions as piecewise polynomials."""
        knots = self.curve.knots
        kernel = SobolevKernel(2, False, float(knots[0]), float(1 / np.ptp(knots)), False)
        cubics = self._through(self.at_nodes[:, :, : self.curve.width])
        return Spline(kernel, self._unit_knots, cubics)

    def coded(self, block: Block) -> powers.Rows:
        warp, line = self.curve.warp, self.line
        return powers.Rows(
            np.ascontiguousarray(block.x[:, 0]),
            self.spline.cells,
            (warp.centre, warp.width) if isinstance(warp, Warp) else None,
            None if line is None else (line.centre, line.scale),
        )

    def locate(self, block: Block) -> _Located:
        return _Located(self, block)

    def matrix(self, located: _Located) -> Array:
        return self.whole.matrix(located.of_whole)

    def prepare(self, coef: Array) -> Any:
        return _Prepared(self, coef)

    def apply(self, located: _Located, prepared: Any) -> Array:
        return self.apply_from(np.zeros(prepared.coef.shape[1]), located, prepared)

    def apply_from(self, start: Array, located: _Located, prepared: Any) -> Array:
        if len(start) != 1 or located.needs_whole:
            return self.whole.apply_from(start, located.of_whole, prepared.of_whole)
        cubics = prepared.cubics.copy()
        cubics[:, 0] += start[0]
        return powers.evaluate(located.rows, cubics, prepared.coef[-1, 0] if self.line else 0.0)

    def squared_norms(self, start: Array, located: _Located, prepared: Any) -> Array:
        """To about a percent, by the cubic through their values at each cell's nodes."""
        norms = np.sum((prepared.at_nodes + start) ** 2, axis=2, keepdims=True)
        return powers.evaluate(located.rows, self._through(norms)[:, :, 0], 0.0)[:, 0]

    def quadratic_forms(self, located: _Located, others: Array, matrix: Array) -> Array:
        return self.whole.quadratic_forms(located.of_whole, others, matrix)

    def zeros(self, columns: int) -> Array:
        """There is one other column, or none."""
        sums = np.empty(2, object)
        sums[0] = loops.aligned(len(self.spline.coef) + 1, 16)
        sums[1] = np.zeros(columns)
        return sums

    def add(self, sums: Array, located: _Located, weight: Array | None, others: Array) -> None:
        weight = None if weight is None else np.ascontiguousarray(weight)
        other = np.ascontiguousarray(others[:, 0]) if others.shape[1] else None
        powers.add_moments(located.rows, weight, other, sums[0])

    def finish(self, sums: Array) -> Array:
        size, count = self.curve.width, len(sums[1])
        gram, others = np.hsplit(self.spline.finish(sums[0][:-1]), [size])
        with_one, with_line, with_other = np.hsplit(others, 3)
        if self.line is None:
            return np.hstack([gram, with_one, with_other[:, :count]])
        squares, product = sums[0][-1, :2]
        # The B-splines sum to one.
        of_line = np.append(with_line, [squares, with_line.sum(), product][: 2 + count])
        return np.vstack([np.hstack([gram, with_line, with_one, with_other[:, :count]]), of_line])

    def expect_groups(self, located: _Located) -> None:
        located.needs_whole = True

    def group_zeros(self, groups: int, columns: int) -> Array:
        return self.whole.group_zeros(groups, columns)

    def add_by_group(self, sums: Array, located: _Located, group: Array, factors: Array) -> None:
        self.whole.add_by_group(sums, located.of_whole, group, factors)

    def finish_groups(self, sums: Array) -> Array:
        return self.whole.finish_groups(sums)


def by_powers(basis: LocalBasis) -> Basis:
    """The same basis by power sums, if it is one curve. Its rows' x must have one column."""
    curve, *others = basis.parts or (None,)
    if not (isinstance(curve, BSplines) and curve.argument == "x"):
        return basis
    if np.diff(curve.knots).min() <= RESOLVABLE * np.ptp(curve.knots):
        return basis
    if curve.warp is None and not others:
        return PowerSums(basis, curve, None)
    if isinstance(curve.warp, Warp) and len(others) == 1 and type(line := others[0]) is Multiplied:
        is_line = line.part is None and not line.factors and len(line.numbers) == 1
        return PowerSums(basis, curve, line.numbers[0]) if is_line else basis
    return basis
