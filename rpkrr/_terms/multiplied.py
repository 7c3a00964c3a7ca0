"""The terms that a formula multiplies out: linear ones, and curves that vary with a column."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from rpkrr._bases.basis import column_ranges
from rpkrr._bases.local import Indicators, LocalBasis, Multiplied, Number
from rpkrr._bases.polynomials import CellPolynomial
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms import averages
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Component, Functions, Term


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """The product of some numbers, in each cell of some factors, without a penalty.

    As in R, a factor is `reduced` by its first level if the model has the term without it. A
    `polynomial` may stand for the product: it is that `multiple` of it, plus multiples of other
    terms. See `conditioning.py`.
    """

    reduced: tuple[bool, ...]
    polynomial: CellPolynomial | None = None
    multiple: float = 1.0

    @property
    def sketch_size(self) -> int:
        return math.prod(one.levels or 1 for one in self.columns)

    @property
    def is_lone_number(self) -> bool:
        """Such a one is centred, which changes only the intercept."""
        return len(self.columns) == 1 and not self.columns[0].levels

    @property
    def factors(self) -> list[tuple[Column, bool]]:
        """Each of its factors, with whether that is reduced."""
        return [pair for pair in zip(self.columns, self.reduced, strict=True) if pair[0].levels]

    @property
    def indicators(self) -> tuple[Indicators, ...]:
        return tuple(factor.indicators() for factor, _ in self.factors)

    @cached_property
    def kept_cells(self) -> Array:
        """A row for each cell, and a column that marks each cell that has a coefficient."""
        sizes = [one.width for one in self.indicators]
        way_out = "merge rare levels"
        if len(sizes) == len(self.columns):
            way_out += ", or absorb it after a bar"
        subject = f"the term {self.name}"
        limits.require_within(math.prod(sizes), limits.NULL_TERMS, subject, "coefficients", way_out)
        kept: Array = np.eye(1)
        for factor, reduced in self.factors:
            kept = np.kron(kept, np.eye(factor.levels)[:, int(reduced) :])
        return kept

    @cached_property
    def _numbers(self) -> tuple[Number, ...]:
        return tuple(
            one.scaled(one.bounds.mean() if self.is_lone_number else one.zero)
            for one in self.columns
            if not one.levels
        )

    def build(self) -> Functions:
        part = self.polynomial or Multiplied(None, self.indicators, self._numbers)
        return Functions(LocalBasis((part,)), self.kept_cells, self.kept_cells[:, :0])

    @cached_property
    def components(self) -> list[Component]:
        return [Component(self.name, self, self.functions.fixed, self.prior, classical=True)]

    @cached_property
    def coef_names(self) -> tuple[str, ...]:
        each = zip(self.columns, self.reduced, strict=True)
        names = itertools.product(*(one.level_names[less:] or [one.name] for one, less in each))
        return tuple(map(":".join, names))

    @property
    def coefficients(self) -> tuple[tuple[str, ...], Array]:
        """Without the shares that other terms' polynomials add to them."""
        unit = self.multiple if self.polynomial else math.prod(one.scale for one in self._numbers)
        return self.coef_names, self.kept_cells.T * unit

    @cached_property
    def line(self) -> None:
        return None

    @property
    def why_no_line(self) -> str:
        return "a linear term has no line to depart from"


@dataclass(frozen=True, eq=False)
class Varying(Term):
    """A `smooth` for each level of the last column, or times that column if it is a number.

    The levels share one penalty. Every smooth is centred on all the rows, so that the levels'
    constants compare like with like. It has that `constant` unless the column is a term of its own.
    A number is measured from an `origin`.
    """

    smooth: Term
    constant: bool
    origin: float = 0.0

    @property
    def _levels(self) -> int:
        return self.columns[-1].levels or 1

    @property
    def sketch_size(self) -> int:
        return self._levels * self.smooth.sketch_size

    @property
    def _basis(self) -> LocalBasis:
        basis = self.smooth.functions.basis
        assert isinstance(basis, LocalBasis)
        return basis

    @cached_property
    def _means(self) -> Array:
        """Of the smooth's basis."""
        return averages.basis_means(self.columns[0].survey, self._basis)

    @cached_property
    def _ones(self) -> Array:
        return 1.0 * (np.arange(self._basis.width) < self._basis.parts[0].width)[:, None]

    def _copies(self, each: list[Array]) -> Array:
        """Each level's functions, as coefficients of the basis, which goes part by part."""
        parts = column_ranges([LocalBasis((part,)) for part in self._basis.parts])
        return np.vstack([scipy.linalg.block_diag(*(one[rows] for one in each)) for rows in parts])

    def _centred(self, functions: Array) -> Array:
        return self._copies([functions - self._ones * (self._means @ functions)] * self._levels)

    @cached_property
    def _constants(self) -> Array:
        constants = self._copies([self._ones] * self._levels)
        return constants[:, bool(self.columns[-1].levels) :] if self.constant else constants[:, :0]

    def build(self) -> Functions:
        by = self.columns[-1]
        own = self.smooth.functions
        factors = (by.indicators(),) if by.levels else ()
        numbers = () if by.levels else (by.scaled(self.origin),)
        basis = LocalBasis(tuple(Multiplied(part, factors, numbers) for part in self._basis.parts))
        return Functions(
            basis,
            np.hstack([self._constants, self._centred(own.fixed)]),
            self._centred(own.penalised),
        )

    @property
    def _varying_share(self) -> float:
        """The share of a number's length that the intercept leaves: its sd over its rms."""
        by = self.columns[-1]
        values = by.weighted_sample - self.origin
        return 1.0 if by.levels or not np.ptp(values) else values.std() / np.mean(values**2) ** 0.5

    @cached_property
    def components(self) -> list[Component]:
        """The constants count for as much as the smoothest function does."""
        found = []
        for one in self.smooth.components:
            features = self._centred(one.features)
            size = np.linalg.norm(features, axis=0).max() / np.linalg.norm(self._ones)
            size /= self._varying_share
            found.append(
                Component(one.name, self, np.hstack([size * self._constants, features]), one.prior)
            )
        return found

    @property
    def constraints(self) -> Array | None:
        own = self.smooth.constraints
        return None if own is None else scipy.linalg.block_diag(*[own] * self._levels)

    @property
    def complete(self) -> bool:
        return self.smooth.complete

    @cached_property
    def finer(self) -> "Varying | None":
        finer = self.smooth.finer
        fits = finer is not None and self._levels * finer.sketch_size <= limits.NULL_TERMS / 2
        return replace(self, smooth=finer) if finer is not None and fits else None

    @cached_property
    def line(self) -> Term | None:
        return self.fixed_part if self.smooth.functions.fixed.size else None

    @property
    def why_no_line(self) -> str:
        return "a cyclic curve has no line"


@dataclass(frozen=True, eq=False)
class Deviations(Varying):
    """The interaction of a curve and a factor: how each level's curve departs from their mean.

    It has the curve's own functions, so it follows whatever `Varying` would. All are penalised.
    """

    @cached_property
    def _contrasts(self) -> Array:
        """Independent effects of the levels, less their mean."""
        by = self.columns[-1]
        if not by.levels:  # A flag is measured from its mean.
            return np.eye(1)
        shares = averages.basis_means(by.survey, LocalBasis((by.indicators(),)))
        contrasts = scipy.linalg.helmert(by.levels).T
        return np.asarray(contrasts - shares @ contrasts)

    def _centred(self, functions: Array) -> Array:
        return super()._centred(functions) @ np.kron(self._contrasts, np.eye(functions.shape[1]))

    def build(self) -> Functions:
        own = super().build()
        return Functions(own.basis, own.fixed[:, :0], np.hstack([own.fixed, own.penalised]))

    @cached_property
    def line(self) -> None:
        return None

    @property
    def why_no_line(self) -> str:
        return "an interaction has no line"
