"""The parts of a design, each times its coefficients, as SQL."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rpkrr._bases.continuation import Range, ranges_of
from rpkrr._bases.linear import LinearColumns
from rpkrr._bases.local import BSplines, Indicators, Number, Part, Tensor
from rpkrr._bases.polynomials import CellPolynomial
from rpkrr._bases.warps import Warp
from rpkrr._results.sql.columns import Columns
from rpkrr._results.sql.dialects import Value, first_of, polynomial, product, text, total
from rpkrr._runtime.types import Array

#: Turns the coefficients of what a function multiplies into that value.
Inner = Callable[[Array], Value]

#: A cubic is determined by its values at these shares of its interval.
_NODES = np.array([0.05, 0.35, 0.65, 0.95])
#: More intervals than this are searched in two steps, so that a row meets few conditions.
_FEW_INTERVALS = 32


def _pieces(splines: BSplines) -> Array:
    """Each B-spline's cubic in the distance from each interval's start: by interval and power."""
    starts, lengths = splines.knots[:-1], np.diff(splines.knots)
    points = starts[:, None] + lengths[:, None] * _NODES
    values = splines.at(points.ravel()).reshape(len(starts), len(_NODES), -1)
    # The points are as rounding left them.
    shares = (points - starts[:, None]) / lengths[:, None]
    found = np.linalg.solve(shares[:, :, None] ** np.arange(4), values)
    return np.asarray(found / (lengths[:, None] ** np.arange(4))[:, :, None])


def _by_interval(x: str, edges: Sequence[float], values: Sequence[Value]) -> Value:
    """Each value but the last holds below its edge."""
    if len(values) > _FEW_INTERVALS:
        step = math.isqrt(len(values)) + 1
        starts = range(0, len(values), step)
        values = [_flat(x, edges[j : j + step - 1], values[j : j + step]) for j in starts]
        edges = edges[step - 1 :: step]
    return _flat(x, edges, values)


def _flat(x: str, edges: Sequence[float], values: Sequence[Value]) -> Value:
    conditions = (f"{x} < {text(edge)}" for edge in edges)
    return first_of(list(zip(conditions, values, strict=False)), values[-1])


@dataclass(frozen=True)
class Terms:
    """Of the `columns`, some of which may be `held` at numbers."""

    columns: Columns
    held: Mapping[tuple[str, int], float] = field(default_factory=dict)

    def _column(self, argument: str, j: int) -> Value:
        return (
            self.held[argument, j]
            if (argument, j) in self.held
            else self.columns.number(argument, j)
        )

    def number(self, number: Number) -> Value:
        return product(
            total([self._column(number.argument, number.column), -number.centre]), number.scale
        )

    def _argument(self, splines: BSplines) -> Value:
        x, warp = self._column(splines.argument, splines.column), splines.warp
        if warp is not None and not isinstance(x, str):
            x = float(warp(np.array([x]))[0])
        elif isinstance(warp, Warp):
            x = f"ASINH({text(total([x, -warp.centre]))} / {text(warp.width)})"
        elif warp is not None:
            x = f"({x} - {text(warp.period)} * FLOOR({x} / {text(warp.period)}))"
        return x if splines.slant is None else total([x, self.number(splines.slant)])

    def _spline(self, splines: BSplines, inner: Inner, coef: Array) -> Value:
        x, knots = self._argument(splines), splines.knots
        if not isinstance(x, str):
            return inner(np.tensordot(splines.at(np.array([x]))[0], coef, 1))
        pieces = _pieces(splines)
        cubics = [
            polynomial([inner(one) for one in np.tensordot(piece, coef, 1)], total([x, -start]))
            for piece, start in zip(pieces, knots.tolist(), strict=False)
        ]
        if not splines.by_tangents:
            # A warp keeps the order, so its column can be compared in its place.
            if isinstance(splines.warp, Warp) and splines.slant is None:
                x, knots = (
                    text(self._column(splines.argument, splines.column)),
                    splines.warp.inverse(knots),
                )
            return _by_interval(x, knots[1:-1].tolist(), cubics)
        ends = splines.at(knots[[0, 0, -1, -1]] + np.ptp(knots) * np.array([0, -1, 0, 1]))
        low, high = (
            polynomial(
                [inner(np.tensordot(one, coef, 1)) for one in (at, (beyond - at) / step)],
                total([x, -end]),
            )
            for at, beyond, step, end in zip(
                ends[::2],
                ends[1::2],
                np.ptp(knots) * np.array([-1, 1]),
                knots[[0, -1]].tolist(),
                strict=True,
            )
        )
        return _by_interval(x, knots.tolist(), [low, *cubics, high])

    def _by_level(self, factors: Sequence[Indicators], inner: Inner, coef: Array) -> Value:
        if not factors:
            return inner(coef.ravel())
        first = factors[0]
        values = [self._by_level(factors[1:], inner, own) for own in coef.reshape(first.width, -1)]
        return self.columns.lookup(first.argument, first.column, values)

    def _inside(self, part: Part, coef: Array) -> Value:
        """Within the ranges of its columns."""
        if isinstance(part, BSplines):
            return self._spline(part, float, coef)
        if isinstance(part, Tensor):
            inner = partial(self._spline, part.inner, float)
            return self._spline(part.outer, inner, coef.reshape(part.outer.width, -1))
        if isinstance(part, Indicators):
            return self._by_level([part], np.ndarray.item, coef)
        of_cell: Inner = np.ndarray.item if part.part is None else partial(self._inside, part.part)
        numbers = [self.number(one) for one in part.numbers]
        if isinstance(part, CellPolynomial):
            each = zip(part.monomials, part.coef.tolist(), strict=True)
            numbers = [total(product(c, *(numbers[j] for j in own)) for own, c in each)]
        return product(self._by_level(part.factors, of_cell, coef), *numbers)

    def _beyond(self, part: Part, coef: Array, ends: Mapping[Range, float]) -> Value:
        """The rule of `continuation.py`, where these columns lie past these ends."""
        nearest = {(own.argument, own.column): end for own, end in ends.items()}
        at_nearest = replace(self, held=nearest)._inside(part, coef)
        found = [at_nearest]
        for own, end in ends.items():
            place, middle = (own.argument, own.column), (own.low + own.high) / 2
            at_middle = replace(self, held=nearest | {place: middle})._inside(part, coef)
            rise = total([at_nearest, product(-1.0, at_middle)])
            found.append(product(total([self._column(*place), -end]), 1 / (end - middle), rise))
        return total(found)

    def _continued(
        self, part: Part, coef: Array, ranges: Sequence[Range], ends: Mapping[Range, float]
    ) -> Value:
        if not ranges:
            return self._beyond(part, coef, ends)
        own, later = ranges[0], partial(self._continued, part, coef, ranges[1:])
        x = text(self._column(own.argument, own.column))
        below = f"{x} < {text(own.low)}", later({**ends, own: own.low})
        above = f"{x} > {text(own.high)}", later({**ends, own: own.high})
        return first_of([below, above], later(ends))

    def of(self, part: Part, coef: Array) -> Value:
        """At any row."""
        return self._continued(
            part, coef, [one for one in ranges_of(part) if not one.by_tangents], {}
        )

    def linear(self, linear: LinearColumns, coef: Array) -> Iterator[Value]:
        """Chebyshev polynomials in x, and then the numeric covariates."""
        raw = linear.whitener @ coef
        yield -float(linear.mean @ raw)
        for powers, multiple in zip(linear.powers.tolist(), raw.tolist(), strict=False):
            factors = [
                polynomial(
                    np.polynomial.chebyshev.cheb2poly([0] * power + [1]).tolist(),
                    self.number(Number("x", j, *linear.x_scaling[:, j].tolist())),
                )
                for j, power in enumerate(powers)
                if power
            ]
            yield product(multiple, *factors)
        each = zip(
            linear.numbers,
            linear.covariate_scaling.T.tolist(),
            raw[len(linear.powers) :].tolist(),
            strict=True,
        )
        for j, scaling, multiple in each:
            yield product(multiple, self.number(Number("covariates", j, *scaling)))
