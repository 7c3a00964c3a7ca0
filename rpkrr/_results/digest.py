"""The little that a fit keeps of its data, so that it can be drawn."""

from dataclasses import dataclass

import numpy as np

from rpkrr._input.table import Block
from rpkrr._model.residuals import KnownMean
from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: A picture shows at most this many binned means, of at least so many rows each.
_BINS, _BIN_ROWS = 50, 5
#: A known f₀ is drawn through this many points.
_KNOWN_POINTS = 256


@dataclass(frozen=True, eq=False)
class DataDigest(Stored, tag="outline"):
    """The data as the fit reads them (times in seconds from an origin).

    `quantiles` are each column's minimum, 0.5%, median, 99.5% and maximum. For one column, a
    row of `means` is a bin's mean x, then its mean residuals; one of `known` is x, then f₀.
    For several columns a known f₀ is recorded as NaN, and is not drawn.
    """

    quantiles: Array
    covariates: Array
    means: Array
    known: Array

    def along(self, column: int, grid: Array) -> Block:
        """Rows along one column, with everything else at its median."""
        values = {"x": np.tile(self.quantiles[2], (len(grid), 1))}
        values["x"][:, column] = grid
        if len(self.covariates):
            values["covariates"] = np.tile(self.covariates, (len(grid), 1))
        return Block(values)


def digest(survey: Survey, residuals: Array, known: KnownMean | None) -> DataDigest:
    """`residuals` are the fit's, at the pilot rows."""
    pilot, (low, high) = survey.pilot, survey.ranges["x"]
    quantiles = np.vstack([low, np.quantile(pilot.x, [0.005, 0.5, 0.995], axis=0), high])
    covariates = np.empty(0)
    if "covariates" in pilot.values:
        covariates = np.quantile(pilot.values["covariates"], 0.5, axis=0, method="lower")
    means = known_values = np.empty((0, 1 + residuals.shape[1]))
    if len(low) == 1:
        order = np.argsort(pilot.x[:, 0])
        x = pilot.x[order, 0]
        bins = min(_BINS, max(len(x) // _BIN_ROWS, 1))
        starts = np.unique(np.searchsorted(x, x[np.arange(bins) * len(x) // bins]))
        sums = np.add.reduceat(np.column_stack([x, residuals[order]]), starts)
        means = sums / np.diff(starts, append=len(x))[:, None]
        if known is not None:
            thinned = pilot[order[np.linspace(0, len(x) - 1, _KNOWN_POINTS).astype(np.intp)]]
            known_values = np.column_stack([thinned.x, known.at(thinned)])
    elif known is not None:
        known_values = np.full((1, 2), np.nan)
    return DataDigest(quantiles, covariates, means, known_values)
