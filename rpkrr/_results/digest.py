"""The little that a fit keeps of its data, so that it can be drawn."""

from dataclasses import dataclass, field, replace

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
#: The quantiles between which a picture may be trimmed, and the median.
_SHARES = np.array([0.005, 0.5, 0.995])
#: A column's spread is kept at this many points, which make its rug; and averaged at this many.
_POINTS, _THINNED = 192, 64
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Marginal(Stored, tag="marginal"):
    """How a column is spread: `shares` of its rows lie at some ascending `points`.

    Those are its values if they are few, and otherwise the means of equal shares of them. `ends`
    are its minimum, its quantiles at 0.5% and 99.5%, and its maximum.
    """

    argument: str
    column: int
    points: Array
    shares: Array
    ends: Array
    labelled: bool = False

    def quantiles(self, shares: Array) -> Array:
        return self.points[np.cumsum(self.shares)[:-1].searchsorted(shares)]

    def thinned(self) -> "Marginal":
        """With few enough points to average a surface over."""
        if self.labelled or len(self.points) <= _THINNED:
            return self
        starts = np.arange(_THINNED) * len(self.points) // _THINNED
        shares, totals = np.add.reduceat([self.shares, self.shares * self.points], starts, axis=1)
        return replace(self, points=totals / shares, shares=shares)


@dataclass(frozen=True, eq=False)
class DataDigest(Stored, tag="outline"):
    """The data as the fit reads them (times in seconds from an origin).

    `quantiles` are each column's minimum, 0.5%, typical value, 99.5% and maximum. `covariates` and
    `given` are typical values too: a median, or the commonest level. For one numeric column, a
    row of `means` is a bin's mean x, then its mean residuals; one of `known` is x, then f₀.
    For several columns a known f₀ is recorded as NaN, and is not drawn.
    """

    quantiles: Array
    covariates: Array
    means: Array
    known: Array
    given: Array = field(default_factory=lambda: np.empty(0))
    marginals: tuple[Marginal, ...] = ()

    def at(self, x: Array) -> Block:
        """These rows of x, with everything else at its typical value."""
        others = {"covariates": self.covariates, "given": self.given}
        return Block({"x": x} | {k: np.tile(v, (len(x), 1)) for k, v in others.items() if len(v)})

    def along(self, column: int, grid: Array) -> Block:
        """Rows along one column of x."""
        x = np.tile(self.quantiles[2], (len(grid), 1))
        x[:, column] = grid
        return self.at(x)


def _typical(survey: Survey, argument: str) -> Array:
    if argument not in survey.ranges:
        return np.empty(0)
    typical = np.quantile(survey.pilot.values[argument], 0.5, axis=0, method="lower")
    for j, counts in survey.level_counts[argument].items():
        typical[j] = counts.argmax()
    return typical


def _quantiles(ordered: Array) -> Array:
    """`numpy.quantile` of each ascending column, without its overhead."""
    places = _SHARES * (len(ordered) - 1)
    below = places.astype(np.intp)
    return ordered[below] + (places - below)[:, None] * (ordered[below + 1] - ordered[below])


def _marginal(survey: Survey, argument: str, j: int) -> Marginal:
    ordered, bounds = np.sort(survey.pilot.values[argument][:, j]), survey.ranges[argument][:, j]
    low, _, high = _quantiles(ordered[:, None])[:, 0]
    ends = np.array([bounds[0], low, high, bounds[1]])
    if (counts := survey.level_counts[argument].get(j)) is not None:
        return Marginal(argument, j, np.arange(float(len(counts))), counts / survey.n, ends, True)
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    if few := len(starts) <= _POINTS:
        points, counts = ordered[starts], np.diff(starts, append=len(ordered))
    else:
        starts = np.arange(_POINTS) * len(ordered) // _POINTS
        counts = np.diff(starts, append=len(ordered))
        points = np.add.reduceat(ordered, starts) / counts
    if few and not np.isin(bounds, points).all():  # The pilot missed a rare value.
        points, places = np.unique(np.append(points, bounds), return_inverse=True)
        counts = np.bincount(places, np.append(counts, [len(ordered) / survey.n] * 2))
    return Marginal(argument, j, points, counts / counts.sum(), ends)


def _binned_means(x: Array, residuals: Array, root: Array) -> Array:
    """For ascending x, and residuals that are multiplied by the `root` of their weights."""
    bins = min(_BINS, max(len(x) // _BIN_ROWS, 1))
    edges = np.array(
        sorted({*x.searchsorted(x[np.arange(bins) * len(x) // bins]).tolist(), len(x)})
    )
    sums = np.add.reduceat(np.concatenate([x[:, None], residuals * root], 1), edges[:-1])
    sums[:, 0] /= edges[1:] - edges[:-1]
    sums[:, 1:] /= np.maximum(np.add.reduceat(root**2, edges[:-1]), _TINY)
    return sums


def digest(
    survey: Survey,
    responses: Array,
    root: Array,
    residuals: Array,
    known: KnownMean | None,
    absorbed: tuple[int, ...],
) -> DataDigest:
    """`residuals` are the fit's at the pilot rows, times the `root` of their weights."""
    pilot, bounds = survey.pilot, survey.ranges["x"]
    ordered = np.sort(pilot.x, axis=0)
    quantiles = np.concatenate([bounds[:1], _quantiles(ordered), bounds[1:]])
    for j, counts in survey.level_counts["x"].items():
        quantiles[2, j] = counts.argmax()
    means = known_values = np.empty((0, 1 + residuals.shape[1]))
    if pilot.x.shape[1] == 1 and not survey.level_counts["x"]:
        order = survey.pilot_order
        means = _binned_means(ordered[:, 0], residuals.take(order, 0), root.take(order, 0))
        if known is not None:
            thinned = pilot[order[np.linspace(0, len(order) - 1, _KNOWN_POINTS).astype(np.intp)]]
            values = known.at(thinned)
            values = values if values.shape[1] == 1 else values[:, responses]
            known_values = np.column_stack([thinned.x, values])
    elif known is not None:
        known_values = np.full((1, 2), np.nan)
    covariates, given = _typical(survey, "covariates"), _typical(survey, "given")
    marginals = tuple(
        _marginal(survey, argument, j)
        for argument in ("x", "given", "covariates")
        for j in range(len(survey.ranges[argument][0]) if argument in survey.ranges else 0)
        if argument != "covariates" or j not in absorbed
    )
    return DataDigest(quantiles, covariates, means, known_values, given, marginals)
