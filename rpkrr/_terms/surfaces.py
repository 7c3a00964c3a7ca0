"""A joint surface of two numbers, with the thin plate penalty ∬ f_aa² + 2 f_ab² + f_bb²."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.local import BSplines, LocalBasis, Number, Tensor
from rpkrr._bases.scales import scales
from rpkrr._ext import linalg
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Component, Functions, Term

#: A surface starts with at most the first number of functions, and grows to at most the second.
FIRST_SIZE, LAST_SIZE = 400, 900
#: In a test, the plane's kernel is this many times the smoothest bend's, as a curve's line is.
_PLANE = 6.0
#: Columns with a correlation beyond the first figure lie on a strip over three times as long as it
#: is wide. Beyond the second they are one column but for rounding.
_SLANTED, _COLLINEAR = 0.8, 1 - 1e-10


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
    If the rows lie on a slanted strip, the second column is less its regression on the first.
    """

    size: int
    most: int

    @cached_property
    def _slant(self) -> Number | None:
        first, second = (one.sample for one in self.columns)
        covariance = np.cov(first, second, aweights=self.columns[0].survey.pilot.weights)
        product = math.sqrt(covariance[0, 0] * covariance[1, 1])
        if not _SLANTED * product < abs(covariance[0, 1]) < _COLLINEAR * product:
            return None
        column, slope = self.columns[0], covariance[0, 1] / covariance[0, 0]
        return Number(column.argument, column.index, float(column.bounds.mean()), -float(slope))

    @cached_property
    def _across(self) -> Array:
        """The pilot's values of the second coordinate."""
        column = self.columns[1]
        return column.sample + (self._slant.at(column.survey.pilot) if self._slant else 0.0)

    @cached_property
    def _margins(self) -> list[BSplines]:
        (first, second), knots = self.columns, math.isqrt(self.size) - 2
        if self._slant is None:
            return [first.bsplines(knots), second.bsplines(knots)]
        ends = np.array([self._across.min(), self._across.max()])
        reach = abs(self._slant.scale) * np.ptp(first.bounds) / 2
        inside = scales(self._across, ends, 1).knots(max(knots - 2, 2))
        every = np.unique(np.append(inside, second.bounds + np.array([-reach, reach])))
        return [
            first.bsplines(knots),
            BSplines(second.argument, second.index, every, None, self._slant),
        ]

    @property
    def sketch_size(self) -> int:
        return math.prod(one.width for one in self._margins)

    def build(self) -> Functions:
        a, b = self._margins
        spreads = [one.weighted_sample.std() or np.ptp(one.bounds) for one in self.columns]
        if self._slant is not None:
            spreads[1] = self._across.std()
        first, second = _integrals(a.greville / spreads[0]), _integrals(b.greville / spreads[1])
        penalty = (
            np.kron(first[2], second[0])
            + 2 * np.kron(first[1], second[1])
            + np.kron(first[0], second[2])
        )
        # Uneven knots would else bury the smoothest in rounding.
        scale = penalty.diagonal() ** -0.5
        values, vectors = linalg.eigh(penalty * np.outer(scale, scale))
        # The first three are the plane, which has no penalty.
        penalised = scale[:, None] * vectors[:, 3:] / np.sqrt(np.maximum(values[3:], 1e-13))
        lines = [
            (one.greville[:, None] - one.knots[[0, -1]].mean()) / np.ptp(one.knots)
            for one in (a, b)
        ]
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
        return self._slant is None and all(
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
