"""The small matrices that stand for the rows, once a sweep has made them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class LevelMeans:
    """Each absorbed level's total weight, and its coefficients in the fits of X and of r.

    For one fixed factor those are its weighted means. `between`, `cross` and `squares` are the
    parts of XᵀWX, XᵀWr and rᵀWr that the levels explain. Several factors have the weights of the
    `cells` that they share, and some of their levels are `redundant`.
    """

    weights: Array
    find_design: Callable[[], Array]
    residuals: Array
    between: Array
    cross: Array
    squares: Array
    cells: Any = None
    redundant: int = 0

    @property
    def design(self) -> Array:
        """It is large, and the steps toward random effects' variances do not need it."""
        return self.find_design()

    def select(self, which: Array) -> Self:
        residuals, cross = self.residuals[:, which], self.cross[:, which]
        return replace(self, residuals=residuals, cross=cross, squares=self.squares[which])

    def plus(self, coef: Array) -> Self:
        cross = self.cross + self.between @ coef
        squares = np.maximum(self.squares + np.sum(coef * (self.cross + cross), axis=0), 0.0)
        return replace(
            self, residuals=self.residuals + self.design @ coef, cross=cross, squares=squares
        )


@dataclass(frozen=True)
class CrossProducts:
    """XᵀWX, XᵀWr and the diagonal of rᵀWr; and a family's deviance and its rows that are certain.

    With `levels`, X and r are less their means within each level.
    """

    gram: Array
    cross: Array
    squares: Array
    deviance: float = 0.0
    certain: int = 0
    levels: LevelMeans | None = None

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        sums = self.gram + other.gram, self.cross + other.cross, self.squares + other.squares
        return CrossProducts(*sums)

    @cached_property
    def whole_gram(self) -> Array:
        """XᵀWX for X as it is, with the part that absorbed levels explain."""
        return self.gram if self.levels is None else self.gram + self.levels.between

    def select(self, which: Array) -> "CrossProducts":
        levels = self.levels and self.levels.select(which)
        return replace(self, cross=self.cross[:, which], squares=self.squares[which], levels=levels)

    def plus(self, coef: Array) -> "CrossProducts":
        """The cross products of r + X @ coef."""
        cross = self.cross + self.gram @ coef
        squares = self.squares + np.sum(coef * (self.cross + cross), axis=0)
        levels = self.levels and self.levels.plus(coef)
        return replace(self, cross=cross, squares=squares, levels=levels)
