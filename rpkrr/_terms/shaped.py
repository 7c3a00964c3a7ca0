"""Curves that are fitted under a constraint on their shape."""

from dataclasses import dataclass, field, replace

import numpy as np

from rpkrr._bases.local import BSplines
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Curve

#: A cubic spline with monotone coefficients needs three intervals to step from one level to
#: another. So a column of at most so many values gets as many between each two, which start
#: at these shares of the way. The long middle one makes a step no rougher than it need be.
_FEW_VALUES, _PIECES = 24, np.array([0.0, 0.1, 0.9])


@dataclass(frozen=True)
class Shape:
    """The derivative of this `order`, times the `sign`, is nowhere negative."""

    order: int
    sign: float

    def constraints(self, places: Array) -> Array:
        """K such that the broken line through values v at these places has the shape if Kv ≥ 0.

        For B-splines' coefficients at their Greville points, the spline then has it too.
        """
        rows = np.diff(np.eye(len(places)), axis=0)
        if self.order == 2:
            rows = np.diff(rows / np.diff(places)[:, None], axis=0)
        return np.asarray(self.sign * rows / np.abs(rows).max(axis=1, keepdims=True))


SHAPES = {
    "increasing": Shape(1, 1.0),
    "decreasing": Shape(1, -1.0),
    "convex": Shape(2, 1.0),
    "concave": Shape(2, -1.0),
}


@dataclass(frozen=True, eq=False)
class Shaped(Curve):
    """It has no warp, under which its coefficients would not show its `shape`."""

    shape: Shape = field(kw_only=True)

    @classmethod
    def of(cls, curve: Curve, shape: str) -> "Shaped":
        return cls(curve.columns, curve.size, curve.most, may_warp=False, shape=SHAPES[shape])

    @cached_property
    def _bsplines(self) -> BSplines:
        splines = self._column.bsplines(self.size)
        knots = splines.knots
        if 2 < len(knots) == len(self._column.scales.points) <= _FEW_VALUES:
            between = knots[:-1, None] + np.diff(knots)[:, None] * _PIECES
            knots = np.append(between, knots[-1])
        # A secant would bend a convex curve back, beyond its data.
        return replace(splines, knots=knots, by_tangents=self.shape.order == 2)

    @property
    def complete(self) -> bool:
        return self.sketch_size >= len(self._column.scales.points)

    @property
    def constraints(self) -> Array:
        return self.shape.constraints(self._bsplines.greville)
