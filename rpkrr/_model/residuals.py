"""The responses as the passes read them: less a known f₀, and less a fit X @ coef."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpkrr._bases.design import Coefficients, Design, DesignRows
from rpkrr._input.table import Block
from rpkrr._passes.cross_products import WeightedResiduals
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class KnownMean:
    """A known f₀: a function of x, or else the argument "null" read beside y."""

    function: Callable[[Array], Array] | None
    origin: Array
    flat: bool

    def at(self, block: Block) -> Array:
        k = block.values["y"].shape[1]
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
class Residuals:
    """y − f₀ − X @ `coef`, for the ascending columns `responses` of y."""

    design: Design
    known: KnownMean | None
    responses: Array
    coef: Array

    @property
    def count(self) -> int:
        return len(self.responses)

    @property
    def centre(self) -> float | None:
        simple = self.known is None and not self.design.linear.width
        if simple and self.responses.tolist() == [0] and self._prepared.curved is None:
            return float(self._prepared.constant[0])
        return None

    @cached_property
    def _prepared(self) -> Coefficients:
        return self.design.prepare(self.coef)

    @cached_property
    def _columns(self) -> slice | Array:
        """`responses` as a slice if they are neighbours, since a slice copies nothing."""
        first, last = self.responses[[0, -1]]
        return slice(first, last + 1) if last - first < self.count else self.responses

    def _response(self, block: Block) -> Array:
        y = block.values["y"]
        if self.known is not None:
            y = y - self.known.at(block)
        return y[:, self._columns]

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        fitted = self.design.times(rows, self._prepared)
        return WeightedResiduals(self._response(block) - fitted, block.weights)

    def at_matrix(self, block: Block, matrix: Array) -> WeightedResiduals:
        """`at`, for rows whose X is at hand in full."""
        return WeightedResiduals(self._response(block) - matrix @ self.coef, block.weights)

    def less(self, coef: Array) -> "Residuals":
        """These residuals less X @ coef."""
        return replace(self, coef=self.coef + coef)

    def select(self, which: Array) -> "Residuals":
        return replace(self, responses=self.responses[which], coef=self.coef[:, which])


def rough_residuals(design: Design, known: KnownMean | None, pilot: Block) -> Residuals:
    """Residuals from the null model's fit to the pilot rows.

    Sums of squares of y itself would lose the noise under a large offset or trend.
    """
    y = pilot.values["y"] if known is None else pilot.values["y"] - known.at(pilot)
    coef = np.zeros((design.width, y.shape[1]))
    mean = y.mean(axis=0) * design.linear.intercept
    coef[design.constant] = mean
    # Z is orthonormal on the pilot, but for directions that it leaves to the full pass.
    coef[design.constant + 1 :] = design.linear.columns(pilot).T @ (y - mean) / len(y)
    return Residuals(design, known, np.arange(y.shape[1]), coef)
