"""A joint surface of two numbers, with the thin plate penalty ∬ f_aa² + 2 f_ab² + f_bb²."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.local import BSplines, LocalBasis, Tensor
from rpkrr._ext import linalg
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Component, Functions, Term, line_of

#: A surface starts with at most the first number of functions, and grows to at most the second.
FIRST_SIZE, LAST_SIZE = 400, 900
#: In a test, the plane's kernel is this many times the smoothest bend's, as a curve's line is.
_PLANE = 6.0


def _integrals(places: Array) -> list[Array]:
    """The matrices of ∫f², ∫f′² and ∫f″², for a spline whose coefficients lie at these places."""
    steps = np.diff(places)
    stretches = np.convolve(steps, [0.5, 0.5])
    slopes = np.diff(np.eye(len(places)), axis=0) / steps[:, None]
    bends = np.diff(slopes, axis=0)
    return [np.diag(stretches), slopes.T * steps @ slopes, bends.T / stretches[1:-1] @ bends]


@dataclass(frozen=True, eq=False)
class JointSurface(Term):
    """A plane without a penalty, and a tensor of cubic splines with about `size` functions.

    The penalty takes each column in its own standard deviations, so that units do not matter.
    """

    size: int
    most: int

    @cached_property
    def _margins(self) -> list[BSplines]:
        return [one.bsplines(math.isqrt(self.size) - 2) for one in self.columns]

    @property
    def sketch_size(self) -> int:
        return math.prod(one.width for one in self._margins)

    def build(self) -> Functions:
        (a, b), pairs = self._margins, list(zip(self.columns, self._margins, strict=True))
        first, second = (
            _integrals(one.greville / (column.weighted_sample.std() or np.ptp(column.bounds)))
            for column, one in pairs
        )
        penalty = (
            np.kron(first[2], second[0])
            + 2 * np.kron(first[1], second[1])
            + np.kron(first[0], second[2])
        )
        scale = (
            penalty.diagonal() ** -0.5
        )  # Uneven knots would else bury the smoothest in rounding.
        values, vectors = linalg.eigh(penalty * np.outer(scale, scale))
        # The first three are the plane, which has no penalty.
        penalised = scale[:, None] * vectors[:, 3:] / np.sqrt(np.maximum(values[3:], 1e-13))
        lines = [line_of(*pair) for pair in pairs]
        plane = np.hstack(
            [np.kron(lines[0], np.ones((b.width, 1))), np.kron(np.ones((a.width, 1)), lines[1])]
        )
        whole = np.linalg.qr(np.hstack([plane, np.ones((len(plane), 1))]))[0]
        return Functions(
            LocalBasis((Tensor(a, b),)), plane, penalised - whole @ (whole.T @ penalised)
        )

    @cached_property
    def components(self) -> list[Component]:
        plane, bends = self.functions.fixed, self.functions.penalised
        size = _PLANE * np.linalg.norm(bends, axis=0).max() / np.linalg.norm(plane, axis=0)
        return [Component(self.name, self, np.hstack([plane * size, bends]), self.prior)]

    @property
    def complete(self) -> bool:
        return all(
            len(one.knots) == len(column.scales.points)
            for column, one in zip(self.columns, self._margins, strict=True)
        )

    @cached_property
    def finer(self) -> "JointSurface | None":
        larger = replace(self, size=self.most)
        return larger if larger.sketch_size > self.sketch_size else None

    @cached_property
    def line(self) -> Term:
        return self.fixed_part
