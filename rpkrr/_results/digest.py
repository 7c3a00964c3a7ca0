"""The little that a fit keeps of its data, so that it can be drawn."""

from dataclasses import dataclass, field, replace

import numpy as np

from rpkrr._bases.continuation import Range
from rpkrr._input.table import Block
from rpkrr._results.tallies import ROUNDING, Place, Tally
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import KnownMean
from rpkrr._sweep.survey import Survey

#: A known f₀ is drawn through this many points.
_KNOWN_POINTS = 256
#: The quantiles between which a picture may be trimmed, and the median.
_SHARES = np.array([0.005, 0.5, 0.995])
#: A column's spread is kept at this many points, which make its rug; and averaged at this many.
POINTS, _THINNED = 192, 64


@dataclass(frozen=True, eq=False)
class Marginal:
    """How a column is spread: `shares` of the rows' weight lie at some ascending `points`.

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
        return self.points[np.cumsum(self.shares)[:-1].searchsorted(shares - ROUNDING)]

    def shares_below(self, values: Array) -> Array:
        """Its distribution function, drawn straight from point to point."""
        return np.interp(values, self.points, np.cumsum(self.shares) - self.shares / 2)

    def thinned(self) -> "Marginal":
        """With few enough points to average a surface over."""
        if self.labelled or len(self.points) <= _THINNED:
            return self
        starts = np.arange(_THINNED) * len(self.points) // _THINNED
        shares, totals = np.add.reduceat([self.shares, self.shares * self.points], starts, axis=1)
        return replace(self, points=totals / shares, shares=shares)


@dataclass(frozen=True, eq=False)
class DataDigest:
    """The data as the fit reads them (times in seconds from an origin).

    `quantiles` are each column's minimum, 0.5%, typical value, 99.5% and maximum. `covariates` and
    `given` are typical values too: a median, or the commonest level. All count a row by its weight.
    For one numeric column, a row of `means` is a bin's mean x, then its mean residuals; one of
    `known` is x, then f₀. For several columns a known f₀ is recorded as NaN, and is not drawn.
    """

    quantiles: Array
    covariates: Array
    means: Array
    known: Array
    given: Array = field(default_factory=lambda: np.empty(0))
    marginals: tuple[Marginal, ...] = ()

    @property
    def ranges(self) -> list[Range]:
        """Those of all the columns that vary. Early formats kept only x's."""
        ends = {("x", j): own for j, own in enumerate(self.quantiles.T)}
        ends |= {(own.argument, own.column): own.ends for own in self.marginals}
        return [Range(*place, own[0], own[-1]) for place, own in ends.items() if own[0] < own[-1]]

    def at(self, x: Array) -> Block:
        """These rows of x, with everything else at its typical value."""
        others = {"covariates": self.covariates, "given": self.given}
        return Block({"x": x} | {k: np.tile(v, (len(x), 1)) for k, v in others.items() if len(v)})

    def along(self, column: int, grid: Array) -> Block:
        """Rows along one column of x."""
        x = np.tile(self.quantiles[2], (len(grid), 1))
        x[:, column] = grid
        return self.at(x)


def _quantiles(survey: Survey, argument: str, j: int, tally: Tally) -> Array:
    """The column's minimum, 0.5%, typical value, 99.5% and maximum."""
    least, most = survey.ranges[argument][:, j]
    low, typical, high = tally.quantiles(_SHARES)
    if j in survey.level_counts[argument]:
        typical = tally.shares.argmax()
    elif argument != "x":  # A value that some row has, since a covariate is often a flag.
        typical = tally.values[tally.values.searchsorted(typical, "right") - 1]
    return np.array([least, low, typical, high, most])


def _marginal(survey: Survey, argument: str, j: int, tally: Tally, quantiles: Array) -> Marginal:
    ends = quantiles[[0, 1, 3, 4]]
    labelled = j in survey.level_counts[argument]
    if labelled or len(tally.values) <= POINTS:
        return Marginal(argument, j, tally.values, tally.shares, ends, labelled)
    return Marginal(argument, j, tally.slice_means(POINTS), np.full(POINTS, 1 / POINTS), ends)


def digest(
    survey: Survey,
    responses: Array,
    spreads: dict[Place, Tally],
    means: Array,
    known: KnownMean | None,
    absorbed: tuple[int, ...],
) -> DataDigest:
    pilot = survey.pilot
    known_values = means[:0]
    if pilot.x.shape[1] == 1 and not survey.level_counts["x"]:
        order = survey.pilot_order
        if known is not None:
            thinned = pilot[order[np.linspace(0, len(order) - 1, _KNOWN_POINTS).astype(np.intp)]]
            values = known.at(thinned)
            values = values if values.shape[1] == 1 else values[:, responses]
            known_values = np.column_stack([thinned.x, values])
    elif known is not None:
        known_values = np.full((1, 2), np.nan)

    quantiles: dict[str, list[Array]] = {"x": [], "covariates": [], "given": []}
    marginals = []
    for (argument, j), tally in spreads.items():
        own = _quantiles(survey, argument, j, tally)
        quantiles[argument].append(own)
        if argument != "covariates" or j not in absorbed:
            marginals.append(_marginal(survey, argument, j, tally, own))
    return DataDigest(
        quantiles=np.column_stack(quantiles["x"]),
        covariates=np.array([own[2] for own in quantiles["covariates"]]),
        means=means,
        known=known_values,
        given=np.array([own[2] for own in quantiles["given"]]),
        marginals=tuple(marginals),
    )
