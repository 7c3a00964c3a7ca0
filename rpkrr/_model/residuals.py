"""The responses as the passes read them: less a known f₀, and less a fit X @ coef."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rpkrr._bases.design import Coefficients, Design, DesignRows
from rpkrr._bases.within import level_of
from rpkrr._ext import glm
from rpkrr._input.table import Block
from rpkrr._model.families import GAUSSIAN, Family
from rpkrr._passes.cross_products import SparseResiduals, WeightedResiduals
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A leverage within this of 1 is 1 but for rounding.
_ALONE = 1e-9


@dataclass(frozen=True)
class KnownMean:
    """A known f₀: a function of x, or else the argument "null" read beside y."""

    function: Callable[[Array], Array] | None
    origin: Array
    flat: bool
    responses: int

    def at(self, block: Block) -> Array:
        k = self.responses
        if self.function is None:
            values = block.values["null"]
        else:
            x = block.x + self.origin
            values = np.asarray(self.function(x[:, 0] if self.flat else x))
            if values.dtype.kind not in "biuf" or not (np.abs(values) < 1e150).all():
                raise ValueError("null returned values that are not finite real numbers")
            values = np.full(len(x), values) if values.ndim == 0 else values
            values = values[:, None] if values.ndim == 1 else values
        if values.shape not in ((len(block), 1), (len(block), k)):
            raise ValueError(
                f"null must give one value for each row, or one for each row and response; got "
                f"shape {values.shape} for {len(block)} rows and {k} responses"
            )
        return values


@dataclass(frozen=True)
class LevelEffects:
    """The effects of the absorbed covariate `column`: a row a level, for each of the `responses`.

    A level that is not `live` has no events, or nothing else, so its effect is infinite and its
    rows say nothing. `inverse_weights` are for a sandwich: see `absorbing.for_sandwich`.
    """

    column: int
    responses: Array
    effects: Array
    live: Array
    inverse_weights: Array | None = None

    def at(self, block: Block, responses: slice | Array) -> Array:
        effects = self.effects[level_of(block, self.column)]
        if len(self.responses) == 1:
            return effects
        return effects[:, np.searchsorted(self.responses, np.r_[responses])]


@dataclass(frozen=True)
class Offset:
    """The linear predictor outside X: the `argument` "offset", f₀, and absorbed levels."""

    argument: bool = False
    known: KnownMean | None = None
    levels: LevelEffects | None = None

    def __bool__(self) -> bool:
        return self.argument or self.known is not None or self.levels is not None

    def at(self, block: Block, responses: slice | Array) -> Array:
        """A column for each of the responses, or one for all."""
        total = block.values["offset"] if self.argument else np.zeros((1, 1))
        if self.levels is not None:
            total = total + self.levels.at(block, responses)
        if self.known is None:
            return total
        known = self.known.at(block)
        return total + (known if known.shape[1] == 1 else known[:, responses])

    def weights(self, block: Block, weights: Array | None) -> Array | None:
        """The rows' weights, over √(1 − their leverage in their level) if a sandwich needs that."""
        levels = self.levels
        if levels is None or levels.inverse_weights is None:
            return weights
        own = np.ones(len(block)) if weights is None else weights
        unfitted = 1 - own * levels.inverse_weights[level_of(block, levels.column)]
        # A row that is alone in its level has no residual, whatever its weight.
        return own / np.sqrt(np.where(unfitted > _ALONE, unfitted, 1.0))


@dataclass(frozen=True)
class Residuals:
    """y − offset − X @ `coef`, for the ascending columns `responses` of y."""

    design: Design
    offset: Offset
    responses: Array
    coef: Array
    family: Family

    @property
    def count(self) -> int:
        return len(self.responses)

    @property
    def linear_fit(self) -> Coefficients | None:
        simple = self.family.gaussian and not self.offset and self.responses.tolist() == [0]
        return self._prepared if simple and self._prepared.curved is None else None

    @property
    def centre(self) -> float | None:
        fit = None if self.design.linear.width else self.linear_fit
        return None if fit is None else float(fit.constant[0])

    @property
    def weight_factors(self) -> Array:
        """Each response's own weights, over the weights that `at` gives."""
        return np.ones(self.count)

    @cached_property
    def _prepared(self) -> Coefficients:
        return self.design.prepare(self.coef)

    @cached_property
    def _columns(self) -> slice | Array:
        """`responses` as a slice if they are neighbours, since a slice copies nothing."""
        first, last = int(self.responses[0]), int(self.responses[-1])
        return slice(first, last + 1) if last - first < self.count else self.responses

    def _response(self, block: Block) -> Array:
        y = block.responses(self._columns)
        return y - self.offset.at(block, self._columns) if self.offset else y

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        fitted = self.design.times(rows, self._prepared)
        return WeightedResiduals(
            self._response(block) - fitted, self.offset.weights(block, block.weights)
        )

    def at_matrix(self, block: Block, matrix: Array) -> WeightedResiduals:
        """`at`, for rows whose X is at hand in full."""
        return WeightedResiduals(
            self._response(block) - matrix @ self.coef, self.offset.weights(block, block.weights)
        )

    def _is_constant(self, coef: Array) -> bool:
        one = self.design.constant
        return not (coef[:one].any() or coef[one + 1 :].any())

    @property
    def scales_y(self) -> bool:
        return not self.offset and self._is_constant(self.coef)

    def sparse_at(self, block: Block) -> SparseResiduals:
        y = block.values["y"][:, self._columns]
        return SparseResiduals(y, self.coef[self.design.constant], block.weights)

    def less(self, coef: Array) -> Self:
        """These residuals less X @ coef."""
        return replace(self, coef=self.coef + coef)

    def with_levels(self, change: Array) -> Self:
        """These residuals less a further effect of each absorbed level."""
        column, levels = self.design.linear.absorbed, self.offset.levels
        assert column is not None
        if levels is None:
            levels = LevelEffects(column, self.responses, change, np.ones(len(change), bool))
        else:
            levels = replace(levels, effects=levels.effects + change * levels.live[:, None])
        return replace(self, offset=replace(self.offset, levels=levels))

    def select(self, which: Array) -> Self:
        return replace(self, responses=self.responses[which], coef=self.coef[:, which])


def _times(matrix: Array, coef: Array) -> Array:
    """matrix @ coef, without the leading columns that a null model leaves out."""
    first = int(coef.any(axis=1).argmax()) if coef.any() else len(coef)
    return matrix[:, first:] @ coef[first:]


@dataclass(frozen=True)
class WorkingResiduals(Residuals):
    """A family's model, made linear about η = offset + X @ `about`, less X @ (`coef` − `about`).

    At η the residuals are (y − μ) / (dμ/dη), and the weights are w (dμ/dη)² / V(μ). Responses can
    be read together if their weights differ only by the `factors`. Each one's residuals are then
    multiplied by the root of its factor, which makes the same Pearson residuals.
    """

    about: Array
    factors: Array
    #: Whether η is the offset plus a constant, and will not be moved.
    shared: bool = False

    @property
    def weight_factors(self) -> Array:
        return self.factors

    @cached_property
    def _prepared(self) -> Coefficients:
        return self.design.prepare(self.coef - self.about)

    @cached_property
    def _prepared_about(self) -> Coefficients:
        return self.design.prepare(self.about)

    def _with_offset(self, block: Block, fitted: Array) -> Array:
        eta = fitted + self.offset.at(block, self._columns) if self.offset else fitted
        return np.broadcast_to(eta, (len(block), self.count))

    def predictor(self, block: Block, rows: DesignRows) -> Array:
        """η, with a column for each response."""
        return self._with_offset(block, self.design.times(rows, self._prepared_about))

    def predictor_at_matrix(self, block: Block, matrix: Array) -> Array:
        return self._with_offset(block, _times(matrix, self.about))

    def variance_slopes(self, block: Block, matrix: Array) -> Array:
        """d log V / dη, with a column for each response."""
        return self.family.variance_slope(self.predictor_at_matrix(block, matrix))

    def _working(self, block: Block, eta: Array) -> WeightedResiduals:
        name, theta, y = self.family.name, self.family.theta, block.responses(self._columns)
        each = [
            glm.working(name, eta[:, j], y[:, j], block.weights, theta) for j in range(self.count)
        ]
        first = each[0]
        if self.factors.tolist() == [1.0]:
            weights = self.offset.weights(block, first.weight)
            return WeightedResiduals(first.residual[:, None], weights, first.deviance)
        values = np.column_stack([one.residual for one in each]) * np.sqrt(self.factors)
        return WeightedResiduals(values, first.weight / self.factors[0], first.deviance)

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        working = self._working(block, self.predictor(block, rows))
        if self.coef is self.about:
            return working
        return replace(working, values=working.values - self.design.times(rows, self._prepared))

    def at_matrix(self, block: Block, matrix: Array) -> WeightedResiduals:
        working = self._working(block, self.predictor_at_matrix(block, matrix))
        return replace(working, values=working.values - _times(matrix, self.coef - self.about))

    @property
    def scales_y(self) -> bool:
        return self.shared and self._is_constant(self.coef)

    def sparse_at(self, block: Block) -> SparseResiduals:
        """Every response's dμ/dη is the first's times a number, which any one row gives."""
        link, one = self.family.link, self.design.constant
        y: Any = block.values["y"][:, self._columns]
        offset = np.broadcast_to(self.offset.at(block, self._columns)[:, 0], len(block))
        eta = offset + self.about[one, 0]
        first = glm.working(self.family.name, eta, np.ones(len(eta)), block.weights)
        slopes, means = link.slope(link.mean(eta)), link.mean(offset[0] + self.about[one])
        column_scales = np.sqrt(self.factors) / link.slope(means)
        constant = column_scales * means + self.coef[one] - self.about[one]
        found = SparseResiduals(y.copy(), constant, first.weight / self.factors[0])
        found.stored.data *= (slopes[0] / slopes)[found.entry_rows] * column_scales[y.indices]
        return found

    def select(self, which: Array) -> Self:
        selected = super().select(which)
        return replace(selected, about=self.about[:, which], factors=self.factors[which])

    def moved(self, about: Array, design: Design | None = None) -> Self:
        """One response's working residuals about another η, which may be of another design."""
        return replace(
            self, design=design or self.design, coef=about, about=about, factors=np.ones(1)
        )


def rough_residuals(design: Design, offset: Offset, responses: Array, pilot: Block) -> Residuals:
    """Residuals from the linear terms' fit to the pilot rows.

    Sums of squares of y itself would lose the noise under a large offset or trend.
    """
    coef = np.zeros((design.width, len(responses)))
    if pilot.has_sparse_y:  # It has neither, being mostly zeros.
        return Residuals(design, offset, responses, coef, GAUSSIAN)
    y = Residuals(design, offset, responses, coef, GAUSSIAN)._response(pilot)
    mean = y.sum(axis=0) / len(y) * design.linear.intercept
    coef[design.constant] = mean
    if design.linear.width:
        # Z is orthonormal on the pilot, but for directions that it leaves to the full pass.
        coef[design.constant + 1 :] = design.linear.columns(pilot).T @ (y - mean) / len(y)
    return Residuals(design, offset, responses, coef, GAUSSIAN)
