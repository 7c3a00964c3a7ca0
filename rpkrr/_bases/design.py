"""The design matrix X = [F, 1, Z], which is never held: only a block of its rows is.

F holds the terms' bases, and Z the dense columns of a polynomial and the numeric covariates. Every
coefficient vector and Gram matrix in the package is in this order of columns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.factors import Factors
from rpkrr._bases.linear import LinearColumns, times
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class DesignRows:
    """A block of X: F in its basis's own form, and Z."""

    located: Any
    linear: Array


@dataclass(frozen=True)
class PreparedCoef:
    """Coefficients of X, a column for each response, ready to multiply many blocks."""

    curved: Array | None
    constant: Array
    linear: Array


@dataclass(frozen=True)
class Dummies:
    """The indicators of a categorical covariate, which begin at `start` in F."""

    column: int
    start: int
    argument: str = "covariates"


@dataclass(frozen=True, eq=False)
class Design:
    """The eliminated `factors` have no columns: see `_solve/elimination.py`."""

    basis: Basis
    linear: LinearColumns
    intercept: bool
    factors: Factors
    dummies: tuple[Dummies, ...]

    @property
    def has_mean(self) -> bool:
        """Whether the model has a constant of its own, which no fixed levels hold."""
        return not self.factors.fixed and (self.intercept or bool(self.factors))

    def level_names(self, encoding: Encoding, j: int) -> list[str]:
        label = encoding.labels[j]
        return [f"{label}={level}" for level in encoding.codes[j].levels[self.intercept :]]

    def slopes(self, covariates: Encoding | None) -> tuple[tuple[str, ...], Array]:
        """Name the covariates' coefficients, and give the change in X for one unit of each.

        Numbers come first. Beside an intercept, a level is against its factor's first.
        """
        if covariates is None:
            return (), np.empty((0, self.width))
        names = [covariates.labels[j] for j in self.linear.numbers]
        rows = [np.pad(self.linear.slopes, ((0, 0), (self.constant + 1, 0)))]
        for factor in self.dummies:
            levels = self.level_names(covariates, factor.column)
            own = np.eye(len(levels), self.width, factor.start + self.intercept)
            own[:, factor.start] -= self.intercept
            names += levels
            rows.append(own)
        return tuple(names), np.vstack(rows)

    @cached_property
    def width(self) -> int:
        return self.basis.width + 1 + self.linear.width

    #: The place of the column of ones. It is there even if the model has no intercept.
    constant = forwarded[int]("basis.width")

    @cached_property
    def step(self) -> int:
        """Rows to take at a time."""
        return self.linear.shortened(self.basis.step)

    @property
    def matrix_step(self) -> int:
        """Rows at a time for which `matrix` stays small."""
        return min(self.step, self.basis.matrix_step)

    def rows(self, block: Block) -> DesignRows:
        return DesignRows(self.basis.locate(block), self.linear.locate(block))

    def matrix(self, rows: DesignRows) -> Array:
        ones = np.ones((len(rows.linear), 1))
        return np.hstack([self.basis.matrix(rows.located), ones, rows.linear])

    def quadratic_forms(self, rows: DesignRows, matrix: Array) -> Array:
        """xᵀ `matrix` x for each row x."""
        others = np.hstack([np.ones((len(rows.linear), 1)), rows.linear])
        return self.basis.quadratic_forms(rows.located, others, matrix)

    def prepare(self, coef: Array) -> PreparedCoef:
        curved = coef[: self.constant]
        prepared = self.basis.prepare(curved) if np.count_nonzero(curved) else None
        return PreparedCoef(
            prepared, np.array(coef[self.constant], float), coef[self.constant + 1 :]
        )

    def times(self, rows: DesignRows, coef: PreparedCoef) -> Array:
        """X @ coef. If that is the same in every row, one row is returned."""
        if coef.curved is None:
            total = coef.constant[None]
        else:
            total = self.basis.apply_from(coef.constant, rows.located, coef.curved)
        return total + times(rows.linear, coef.linear) if len(coef.linear) else total

    def squared_norms(self, rows: DesignRows, coef: PreparedCoef) -> Array:
        """Those of the rows of X @ coef."""
        if coef.curved is not None and not len(coef.linear):
            return self.basis.squared_norms(coef.constant, rows.located, coef.curved)
        product = self.times(rows, coef)
        return np.broadcast_to(np.einsum("ij,ij->i", product, product), len(rows.linear))
