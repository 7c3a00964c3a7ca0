"""One response's residuals at the rows that are held in memory."""

from dataclasses import dataclass

import numpy as np

from rpkrr._model.residuals import Residuals, WorkingResiduals
from rpkrr._passes.sample import Sample
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A row whose weight has a smaller root carries nothing, and its reciprocal must not overflow.
_LEAST_ROOT = 1e-50


@dataclass(frozen=True)
class SampleRows:
    """At a `sample`'s rows: the `root` of the weight, and the weighted `residuals`.

    Those are in their `unit`, and have been multiplied by their `inflation` for absorbed levels.
    `reader` is what read them.
    """

    sample: Sample
    reader: Residuals
    root: Array
    residuals: Array
    inflation: Array
    unit: float

    @property
    def counts(self) -> Array:
        """The number of the data's rows that each stands for."""
        return self.sample.multiplicity

    def times(self, coef: Array) -> Array:
        """The weighted rows of X @ coef."""
        return self.sample.times(coef) * self.root

    def less(self, coef: Array) -> Array:
        """The residuals less X @ coef."""
        return (self.residuals - self.times(coef[:, None]))[:, 0]

    @cached_property
    def y(self) -> Array:
        return self.sample.block.responses(self.reader.responses)[:, 0]

    @cached_property
    def are_whole_counts(self) -> bool:
        return self.reader.family.distribution.counts and not (self.y % 1).any()

    @cached_property
    def family_sizes(self) -> Array | None:
        """V′(μ) / √(wV(μ)): a family's events at a dispersion of 1, in the residuals' unit.

        If y is whole, an event moves it by 1 and not by 1/w, whatever the row's weight.
        """
        at = self.reader
        if not isinstance(at, WorkingResiduals) or at.family.distribution.least < 0:
            return None
        block = self.sample.block
        eta = at.with_offset(block, self.sample.times(at.about))
        root = np.maximum(self.root * np.sqrt(at.weight_factors), _LEAST_ROOT)
        sizes = (at.family.variance_slope(eta) / root)[:, 0] / self.unit
        if block.weights is not None and self.are_whole_counts:
            return sizes * block.weights
        return sizes
