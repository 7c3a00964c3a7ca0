"""The responses as the passes read them: less a rough fit of the null model.

Sums of squares of y itself would lose the noise under a large offset or trend.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._stats.side import Side, times


@dataclass(frozen=True)
class Known:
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
class Responses:
    """Columns y - [1, Z] @ rough. With a known f₀ there are 2k: y - f₀ to test, then y to fit."""

    side: Side
    known: Known | None
    rough: Array

    def read(self, block: Block, which: slice | Array = slice(None)) -> tuple[Array, Array]:
        """Return Z and the chosen columns, which the caller may overwrite."""
        y, z = block.values["y"], self.side.columns(block)
        if self.known is not None:
            y = np.hstack([y - self.known.at(block), y])
        y = y[:, which] - self.rough[0, which]
        if z.shape[1]:
            y -= times(z, self.rough[1:, which])
        return z, y

    def less(self, coef: Array) -> "Responses":
        return replace(self, rough=self.rough + coef)


def build(side: Side, known: Known | None, pilot: Block) -> Responses:
    k = pilot.values["y"].shape[1] * (1 if known is None else 2)
    responses = Responses(side, known, np.zeros((1 + side.width, k)))
    z, y = responses.read(pilot)
    rough = np.zeros_like(responses.rough)
    rough[0] = y.mean(axis=0) * side.intercept
    # Z is orthonormal on the pilot, but for directions that it leaves to the full pass.
    rough[1:] = z.T @ (y - rough[0]) / len(y)
    return responses.less(rough)
