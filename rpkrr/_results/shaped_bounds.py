"""Intervals that respect a constrained curve's shape.

They start as the free fit's errors about the constrained fit. If an increasing f is above L at
some point, it is so at every later one. So its lower bound is the running maximum of L, and its
upper bound the running minimum from the right. A convex f lies under the greatest convex minorant
of its upper bound. Quantiles of constrained draws would be narrower, but miss a flat stretch.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._bases.local import BSplines, LocalBasis, Multiplied, Part
from rpkrr._bases.stack import local_parts
from rpkrr._input.table import Block
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._runtime.types import Array
from rpkrr._terms.shaped import Shape

#: The bounds are followed through so many points of each of the curve's intervals.
_PER_INTERVAL = 4
#: Rows whose bounds along the whole curve are held at once.
_AT_ONCE = 1024


def tightened(places: Array, lower: Array, upper: Array, shape: Shape) -> tuple[Array, Array]:
    """Bounds at ascending places, along the last axis. Those of a bend have only that axis."""
    if shape.sign < 0:
        below, above = tightened(places, -upper, -lower, Shape(shape.order, 1.0))
        return -above, -below
    if shape.order == 1:
        from_the_right = np.minimum.accumulate(upper[..., ::-1], axis=-1)
        return np.maximum.accumulate(lower, axis=-1), from_the_right[..., ::-1]
    import scipy.optimize  # It takes a fifth of a second, which few programs need spend.

    steps = np.diff(places)
    slopes = scipy.optimize.isotonic_regression(np.diff(upper) / steps, weights=steps).x
    return lower, upper[0] + np.append(0.0, np.cumsum(slopes * steps))


@dataclass(frozen=True)
class ShapedCurve:
    """A constrained `term`, whose `part` of X is these `splines`, perhaps in each level."""

    term: StoredTerm
    shape: Shape
    part: Part
    splines: BSplines

    @property
    def grid(self) -> Array:
        """Values of the splines' own column."""
        knots = self.splines.knots
        steps = np.arange(_PER_INTERVAL * (len(knots) - 1) + 1) / _PER_INTERVAL
        return np.interp(steps, np.arange(len(knots)), knots)

    def values(self, block: Block) -> Array:
        return block.x[:, self.splines.column]

    def _levels(self, block: Block) -> Array:
        if not isinstance(self.part, Multiplied):
            return np.zeros(len(block))
        return block.x[:, self.part.factors[0].column]

    def _along(self, curve: FittedFunction, row: Block) -> tuple[Array, Array]:
        """The term's values and coordinates on its grid, in one row's level."""
        x = row.x.repeat(len(self.grid), axis=0)
        x[:, self.splines.column] = self.grid
        basis = LocalBasis((self.part,))
        matrix = np.zeros((len(x), curve.design.width))
        matrix[:, self.term.own] = basis.matrix(basis.locate(Block({"x": x})))
        return (matrix @ curve.coef)[:, 0], curve.uncertainty.split(curve.coordinates(matrix))[0]

    def _of_level(
        self, curve: FittedFunction, block: Block, centres: Array, errors: Array, factors: Array
    ) -> tuple[Array, Array]:
        grid, x = self.grid, self.values(block)
        values, along = self._along(curve, block[:1])
        covariance = curve.uncertainty.covariance[0]
        products = along * covariance if covariance.ndim == 1 else along @ covariance
        # Each row at the grid's first point, and the variance that it has beyond its coordinates'.
        start = Block({**block.values, "x": block.x.copy()})
        start.x[:, self.splines.column] = grid[0]
        contrasts = curve.contrasts(start)
        first = curve.standard_errors(start, contrasts)
        rest = curve.uncertainty.split(contrasts)[0] - along[0]
        spread = np.sum(products * along, axis=1) + 2 * rest @ products.T
        errors_along = np.sqrt(np.maximum(first**2 + spread - spread[:, :1], 0.0))
        means = centres[:, None] + values - values[0] - (curve.values(block) - curve.values(start))
        reaches = factors[:, None] * errors_along
        lower, upper = tightened(grid, means - reaches, means + reaches, self.shape)

        places = np.interp(x, grid, np.arange(len(grid)))
        left = np.minimum(places.astype(np.intp), len(grid) - 2)
        rows, shares = np.arange(len(x)), places - left
        below, above = (
            (1 - shares) * one[rows, left] + shares * one[rows, left + 1] for one in (lower, upper)
        )
        # Beyond the data, one bound stays at its end and the other moves away with the fit.
        is_low = x < grid[0] if self.shape.sign > 0 else x > grid[-1]
        is_high = x > grid[-1] if self.shape.sign > 0 else x < grid[0]
        below = np.minimum(below, centres - factors * errors * is_low)
        return below, np.maximum(above, centres + factors * errors * is_high)

    def bounds(
        self, curve: FittedFunction, block: Block, centres: Array, errors: Array, factors: Array
    ) -> Array:
        """Those of predictions that are the `centres` ± `factors` × `errors`, in two rows."""
        found, levels = np.empty((2, len(block))), self._levels(block)
        for level in np.unique(levels):
            rows = np.flatnonzero(levels == level)
            for some in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
                own = centres[some], errors[some], factors[some]
                found[:, some] = self._of_level(curve, block[some], *own)
        return found


def shaped_curves(curve: FittedFunction, terms: tuple[StoredTerm, ...] | None) -> list[ShapedCurve]:
    """A coefficient of a number is left out, since that number may have either sign."""
    found = []
    for term in terms or ():
        if term.shape is not None:
            part = dict(local_parts(curve.design.basis))[term.start]
            splines = part.part if isinstance(part, Multiplied) and not part.numbers else part
            if isinstance(splines, BSplines):
                found.append(ShapedCurve(term, term.shape, part, splines))
    return found
