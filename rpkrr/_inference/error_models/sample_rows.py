"""One response's residuals at the rows that are held in memory."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext.guard import LEAST_WEIGHT_ROOT
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Residuals
from rpkrr._sweep.sample import Sample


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

    #: The number of the data's rows that each stands for.
    counts = forwarded[Array]("sample.multiplicity")

    def times(self, coef: Array) -> Array:
        """The weighted rows of X @ coef."""
        values = self.sample.times(coef)
        values *= self.root
        return values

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
    def _weights(self) -> Array:
        """The caller's."""
        weights = self.sample.block.weights
        return np.ones(len(self.root)) if weights is None else weights

    @cached_property
    def _expected_and_seen(self) -> tuple[Array, Array]:
        """wV(μ) and w(y − μ)², but for a common factor."""
        expected = self.counts * (self.root[:, 0] / self.root.max()) ** 2
        return expected, expected * (self.residuals[:, 0] * self.unit) ** 2 / self._weights

    @cached_property
    def calibration(self) -> float:
        """Σ w (y − μ)² / Σ wV(μ). For 0/1 data it is 1, unless the mean is wrong."""
        expected, seen = self._expected_and_seen
        return float(seen.sum() / expected.sum())

    @cached_property
    def event_weight(self) -> float:
        """The mean weight of the rows that hold the noise. Weights may depend on y."""
        seen = self._expected_and_seen[1]
        return float(seen @ self._weights / seen.sum()) if seen.any() else 1.0

    @cached_property
    def variance_slopes(self) -> Array | None:
        return self.sample.variance_slopes(self.reader)

    @cached_property
    def family_sizes(self) -> Array | None:
        """V′(μ) / √(wV(μ)): a family's events at a dispersion of 1, in the residuals' unit.

        If y is whole, an event moves it by 1 and not by 1/w, whatever the row's weight.
        """
        at, block = self.reader, self.sample.block
        if at.family.distribution.least < 0 or self.variance_slopes is None:
            return None
        root = np.maximum(self.root * np.sqrt(at.weight_factors), LEAST_WEIGHT_ROOT)
        sizes: Array = (self.variance_slopes / root)[:, 0] / self.unit
        if block.weights is not None and self.are_whole_counts:
            expected = self._expected_and_seen[0]
            usual = expected @ block.weights / expected.sum()
            return sizes * block.weights * (self.event_weight / usual)
        return sizes

    @cached_property
    def plain_sizes(self) -> Array | None:
        """Those of events that need no estimate: a family's, or of a y that is mostly one value."""
        if not self.reader.family.linear:
            sizes = self.family_sizes
            return (
                None if sizes is None else sizes * (1.0 if self.are_whole_counts else self.unit**2)
            )
        departures = self.y - np.partition(self.y, len(self.y) // 2)[len(self.y) // 2]
        if not 0 < np.count_nonzero(departures) <= len(departures) / 2:
            return None
        # For a y that is 0 or a, (y − μ)² has the slope a − 2μ.
        size = np.median(departures[departures != 0]) - 2 * departures.mean()
        return np.asarray(size * self.root[:, 0] / self.unit)
