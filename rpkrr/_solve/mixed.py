"""The cross products of generalised least squares beside random effects, from sums by level.

The rows have the covariance φV, for V = W⁻¹ + ZΛΛᵀZᵀ. By Woodbury's identity XᵀV⁻¹X is XᵀWX − HᵀH,
where H = C⁻¹ΛᵀZᵀWX for the factor C of `henderson.py`; and likewise for the response. So one sweep
serves every Λ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.henderson import Henderson, Pooled
from rpkrr._solve.level_gram import LevelGram
from rpkrr._sweep.levels import LevelTotals
from rpkrr._sweep.posterior import Covariances
from rpkrr._sweep.sums import CrossProducts, LevelMeans


@dataclass(frozen=True)
class MixedSums:
    """The plain sums of X and of t = r + Zu, for residuals r that were read less the `effects` u.

    `of_design` and `of_response` are their products with ZᵀW.
    """

    whole: CrossProducts
    gram: LevelGram
    of_design: Array
    of_response: Array
    effects: Array
    constant: int

    @classmethod
    def of(cls, design: Design, sums: LevelTotals, effects: Array) -> "MixedSums":
        gram = LevelGram.of(design.factors, sums.blocks, sums.cells)
        of_design, of_residuals = np.hsplit(sums.totals, [design.width])
        of_response = of_residuals + gram.times(effects)
        whole = replace(
            sums.whole,
            cross=sums.whole.cross + of_design.T @ effects,
            squares=sums.whole.squares + np.sum(effects * (of_residuals + of_response), axis=0),
        )
        return cls(whole, gram, of_design, of_response, effects, design.constant)

    def plus(self, coef: Array) -> "MixedSums":
        of_response = self.of_response + self.of_design @ coef
        return replace(self, whole=self.whole.plus(coef), of_response=of_response)

    @cached_property
    def pooled(self) -> Pooled | Array:
        return Pooled.if_fewer(self.gram, self.of_design)

    def first_guess(self, most: float) -> Covariances:
        """Variances that halve a typical level's effects, but are at `most` so large."""
        roots = [np.diag(np.minimum(1 / one, most) ** 0.5) for one in self.gram.typical]
        fixed = self.gram.factors.fixed
        return Covariances(tuple(np.eye(1) if f in fixed else one for f, one in enumerate(roots)))

    def at(self, covariances: Covariances) -> CrossProducts:
        equations, whole = Henderson(self.gram, covariances.roots), self.whole
        of_t = equations.half_solved(self.of_response)
        effects = equations.effects(of_t)
        levels = RandomLevels(
            weights=self.of_design[:, self.constant],
            find_design=cache(partial(equations.solved, self.of_design)),
            residuals=effects - self.effects,
            between=equations.explained_squares(self.pooled),
            cross=self.of_design.T @ effects,
            squares=np.sum(of_t**2, axis=0),
            sums=self,
            equations=equations,
            find_whitening=cache(partial(equations.whitening, self.of_design)),
            covariances=covariances,
        )
        gram, cross = whole.gram - levels.between, whole.cross - levels.cross
        if self.gram.factors.fixed:  # They hold the constant.
            gram[self.constant] = gram[:, self.constant] = cross[self.constant] = 0.0
        squares = np.maximum(whole.squares - levels.squares, 0.0)
        return replace(whole, gram=gram, cross=cross, squares=squares, levels=levels)


@dataclass(frozen=True, kw_only=True)
class RandomLevels(LevelMeans):
    """The predicted effects in X and in r, with the `sums` and the `equations` that gave them."""

    sums: MixedSums
    equations: Henderson
    find_whitening: Callable[[], Array]
    covariances: Covariances

    def plus(self, coef: Array) -> Self:
        return replace(super().plus(coef), sums=self.sums.plus(coef))

    @property
    def fixed_rank(self) -> int:
        """The number of independent fixed levels."""
        return round(sum(self.equations.explained[f].item() for f in self.sums.gram.factors.fixed))

    @property
    def whitening(self) -> Array:
        """What X's rows lose of their levels, to be independent."""
        return self.find_whitening()

    @property
    def whitening_of_response(self) -> Array:
        return self.equations.whitening(self.sums.of_response)

    def scores(self, coef: Array) -> Array:
        """ZᵀV⁻¹(t − X @ coef)."""
        return self.equations.left(self.sums.of_response - self.sums.of_design @ coef)

    @cached_property
    def _level_squares(self) -> list[Array]:
        return self.equations.left_squares(self.sums.pooled)

    def information(self, functions: Array) -> list[Array]:
        """Each factor's Σ ZₗᵀPZₗ, where P = V⁻¹ − V⁻¹QQᵀV⁻¹ for Q = X @ `functions`."""
        equations, projection, found = self.equations, functions @ functions.T, []
        for root, explained, squares in zip(
            equations.roots, equations.explained, self._level_squares, strict=True
        ):
            inverse = np.linalg.inv(root)
            in_functions = np.einsum("iajb,ab->ij", squares, projection)
            found.append(inverse.T @ explained @ inverse - in_functions)
        return found

    def doubt(self, functions: Array, gram: Array) -> Array:
        """How the information on X @ `functions` moves with each of the covariances' `changes`.

        That information is FᵀV⁻¹F/φ, and its derivative is −(FᵀV⁻¹Z Σ̇ ZᵀV⁻¹F + FᵀV⁻¹F d log φ)/φ.
        The result is without the factor −1/φ. `gram` is XᵀV⁻¹X.
        """
        covariances, found = self.covariances, []
        for changes, of_dispersion in zip(
            covariances.changes, covariances.of_dispersion, strict=True
        ):
            each = zip(self._level_squares, changes, strict=True)
            moved = sum(np.einsum("iajb,ij->ab", squares, change) for squares, change in each)
            found.append(functions.T @ (moved + of_dispersion * gram) @ functions)
        return np.reshape(found, (len(found), functions.shape[1], functions.shape[1]))
