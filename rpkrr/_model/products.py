"""The terms that a formula multiplies out: linear ones, and curves that vary with a column."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from rpkrr._bases.basis import column_ranges
from rpkrr._bases.local import LocalBasis, Multiplied, Number
from rpkrr._model.columns import Column
from rpkrr._model.terms import Component, Functions, Term
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


def _number(column: Column, centred: bool) -> Number:
    """The column within ±1. Unless it is `centred`, its zero is the caller's."""
    code = column.encoding.codes[column.index]
    centre = column.bounds.mean() if centred else -float(code.origin) * (code.kind == "number")
    return Number(column.argument, column.index, centre, 1 / np.abs(column.bounds - centre).max())


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """The product of some numbers, in each cell of some factors, without a penalty.

    As in R, a factor is `reduced` by its first level if the model has the term without it.
    """

    reduced: tuple[bool, ...]

    @property
    def sketch_size(self) -> int:
        return math.prod(one.levels or 1 for one in self.columns)

    @cached_property
    def _numbers(self) -> tuple[Number, ...]:
        """Centring a number that stands alone changes only the intercept."""
        return tuple(_number(one, len(self.columns) == 1) for one in self.columns if not one.levels)

    def build(self) -> Functions:
        limits.require_within(
            self.sketch_size,
            limits.NULL_TERMS,
            f"the term {self.name}",
            "coefficients",
            "absorb it after a bar",
        )
        factors = tuple(one.indicators() for one in self.columns if one.levels)
        each = zip(self.columns, self.reduced, strict=True)
        kept: Array = np.eye(1)
        for one, less in each:
            kept = np.kron(kept, np.eye(one.levels)[:, int(less) :]) if one.levels else kept
        return Functions(LocalBasis((Multiplied(None, factors, self._numbers),)), kept, kept[:, :0])

    @cached_property
    def components(self) -> list[Component]:
        return [Component(self.name, self, self.functions.fixed, self.prior, classical=True)]

    @property
    def coefficients(self) -> tuple[tuple[str, ...], Array]:
        each = zip(self.columns, self.reduced, strict=True)
        names = itertools.product(*(one.level_names[less:] or [one.name] for one, less in each))
        return tuple(map(":".join, names)), self.functions.fixed.T * math.prod(
            one.scale for one in self._numbers
        )

    @cached_property
    def line(self) -> None:
        return None

    @property
    def why_no_line(self) -> str:
        return "a linear term has no line to depart from"


@dataclass(frozen=True, eq=False)
class Varying(Term):
    """A `smooth` for each level of the last column, or times that column if it is a number.

    The levels share one penalty. Each smooth is centred on its own rows; it has a `constant` unless
    that column is a term of its own.
    """

    smooth: Term
    constant: bool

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
        """Of the smooth's basis, in a row for each level."""
        by, sums = self.columns[-1], self._basis.group_zeros(self._levels, 1)
        level = by.sample.astype(np.int64) if by.levels else np.zeros(len(by.sample), np.int64)
        shares = 1 / np.bincount(level)[level, None]
        self._basis.add_by_group(sums, self._basis.locate(by.survey.pilot), level, shares)
        return self._basis.finish_groups(sums)[:, 0]

    @cached_property
    def _ones(self) -> Array:
        return 1.0 * (np.arange(self._basis.width) < self._basis.parts[0].width)[:, None]

    def _copies(self, each: list[Array]) -> Array:
        """Each level's functions, as coefficients of the basis, which goes part by part."""
        parts = column_ranges([LocalBasis((part,)) for part in self._basis.parts])
        return np.vstack([scipy.linalg.block_diag(*(one[rows] for one in each)) for rows in parts])

    def _centred(self, functions: Array) -> Array:
        return self._copies([functions - self._ones * (mean @ functions) for mean in self._means])

    @cached_property
    def _constants(self) -> Array:
        constants = self._copies([self._ones] * self._levels)
        return constants[:, bool(self.columns[-1].levels) :] if self.constant else constants[:, :0]

    def build(self) -> Functions:
        by, own = self.columns[-1], self.smooth.functions
        factors, numbers = ((by.indicators(),), ()) if by.levels else ((), (_number(by, False),))
        basis = LocalBasis(tuple(Multiplied(part, factors, numbers) for part in self._basis.parts))
        return Functions(
            basis,
            np.hstack([self._constants, self._centred(own.fixed)]),
            self._centred(own.penalised),
        )

    @cached_property
    def components(self) -> list[Component]:
        found = []
        for one in self.smooth.components:
            features = self._centred(one.features)
            size = np.linalg.norm(features, axis=0).max() / np.linalg.norm(self._ones)
            found.append(
                Component(one.name, self, np.hstack([size * self._constants, features]), one.prior)
            )
        return found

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
