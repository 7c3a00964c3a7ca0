"""A curve that repeats."""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.local import BSplines, LocalBasis
from rpkrr._ext import linalg
from rpkrr._ext.spacing import sobolev_features
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import GROWTH, Curve, Functions, Term


def _end_derivatives(places: Array, knots: Array) -> Array:
    """From a cubic spline's coefficients to its value and two derivatives at its first knot."""
    identity = np.eye(len(places))
    slopes = np.diff(identity[:3], axis=0) / np.diff(places[:3])[:, None]
    return np.array([identity[0], slopes[0], 2 * (slopes[1] - slopes[0]) / (knots[1] - knots[0])])


@dataclass(frozen=True, eq=False)
class Cyclic(Term):
    """A cubic spline on `size` knots of a wrapped column, whose ends join smoothly."""

    size: int
    most: int

    @cached_property
    def _bsplines(self) -> BSplines:
        return self.columns[0].bsplines(self.size)

    @property
    def sketch_size(self) -> int:
        return len(self._bsplines.knots)

    def build(self) -> Functions:
        period = self._bsplines.knots[-1]
        places, knots = self._bsplines.greville / period, self._bsplines.knots / period
        jumps = (
            _end_derivatives(places, knots) - _end_derivatives(places[::-1], knots[::-1])[:, ::-1]
        )
        features = sobolev_features(places)[:, 1:]
        constraints = jumps @ features
        constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
        joined = features @ np.linalg.qr(constraints.T, "complete")[0][:, len(jumps) :]
        return Functions(LocalBasis((self._bsplines,)), joined[:, :0], joined)

    def waves(self, count: int) -> Array:
        """Its smoothest functions, with mean squares of about a half."""
        vectors = linalg.svd(self.functions.penalised.copy())[0]
        return vectors[:, :count] * np.sqrt(len(vectors) / 2)

    @property
    def complete(self) -> bool:
        return self.sketch_size == len(self.columns[0].scales.points)

    @cached_property
    def finer(self) -> "Cyclic | None":
        size = min(GROWTH * self.size, self.most)
        return None if self.complete or size <= self.size else replace(self, size=size)

    @cached_property
    def line(self) -> Term:
        return Curve((replace(self.columns[0], warp=None),), 2, 2).fixed_part
