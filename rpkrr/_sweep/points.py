"""Points: one model's coefficients, and the residuals and weights that they give at any rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from rpkrr._bases.design import Design, DesignRows, PreparedCoef
from rpkrr._bases.factors import Factors
from rpkrr._ext import glm
from rpkrr._families.families import GAUSSIAN, Family
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array
from rpkrr._sweep.posterior import Covariances, Marginalised

#: A row's y is as good as certain once its working weight is below this share of a typical one.
_CERTAIN = 1e-6


@dataclass(frozen=True)
class WeightedResiduals:
    """A block's residuals, a column for each response, and their weights if those are unequal.

    A family gives the block's `deviance` too, and counts the rows that it predicts for `certain`.
    """

    values: Array
    weights: Array | None
    deviance: float = 0.0
    certain: int = 0


@dataclass(frozen=True)
class SparseResiduals:
    """A block's residuals as S − b: a sparse matrix `stored`, less a `constant` in each column."""

    stored: Any
    constant: Array
    weights: Array | None

    def dense(self) -> WeightedResiduals:
        values = self.stored.toarray()
        values -= self.constant
        return WeightedResiduals(values, self.weights)

    @property
    def entry_rows(self) -> Array:
        return np.repeat(np.arange(self.stored.shape[0]), np.diff(self.stored.indptr))


class Point(Protocol):
    """How a sweep reads the responses. It must pickle, since Dask ships it."""

    @property
    def design(self) -> Design: ...

    @property
    def coef(self) -> Array:
        """The coefficients of X in the fit that is subtracted."""

    @property
    def plain(self) -> bool:
        """Whether there is one residual, which is simply y's first column less X @ `coef`."""

    @property
    def count(self) -> int:
        """The number of responses."""

    @property
    def scales_y(self) -> bool:
        """Whether the residuals are y with its rows and columns scaled, less a constant each."""

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals: ...

    def sparse_at(self, block: Block) -> SparseResiduals:
        """`at` for a sparse y, at the cost of its stored values. It needs `scales_y`."""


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
    """The effects of the absorbed `factors`: a row a level, for each of the `responses`.

    A level that is not `live` has no events, or nothing else, so its effect is infinite and its
    rows say nothing. Random levels keep the `covariances` under which they were found.
    """

    factors: Factors
    responses: Array
    effects: Array
    live: Array
    covariances: Covariances | None = None

    def at(self, block: Block, responses: slice | Array) -> Array:
        effects = self.factors.summed(self.effects, block)
        if len(self.responses) == 1:
            return effects
        return effects[:, np.searchsorted(self.responses, np.r_[responses])]


@dataclass(frozen=True)
class Offset:
    """The linear predictor outside X: the `argument` "offset", f₀, and absorbed levels."""

    argument: bool = False
    known: KnownMean | None = None
    levels: LevelEffects | None = None

    @cached_property
    def is_any(self) -> bool:
        return self.argument or self.known is not None or self.levels is not None

    def __bool__(self) -> bool:
        return self.is_any

    def at(self, block: Block, responses: slice | Array) -> Array:
        """A column for each of the responses, or one for all."""
        total = block.values["offset"] if self.argument else np.zeros((1, 1))
        if self.levels is not None:
            total = total + self.levels.at(block, responses)
        if self.known is None:
            return total
        known = self.known.at(block)
        return total + (known if known.shape[1] == 1 else known[:, responses])


@dataclass(frozen=True)
class Residuals:
    """y − offset − X @ `coef`, for the ascending columns `responses` of y."""

    design: Design
    offset: Offset
    responses: Array
    coef: Array
    family: Family

    count = forwarded[int]("responses.size")

    @property
    def plain(self) -> bool:
        return self.family.linear and not self.offset.is_any and self.responses.tolist() == [0]

    @cached_property
    def weight_factors(self) -> Array:
        """Each response's own weights, over the weights that `at` gives."""
        return np.ones(self.count)

    @cached_property
    def _prepared(self) -> PreparedCoef:
        return self.design.prepare(self.coef)

    @cached_property
    def _columns(self) -> slice | Array:
        """`responses` as a slice if they are neighbours, since a slice copies nothing."""
        first, last = int(self.responses[0]), int(self.responses[-1])
        return slice(first, last + 1) if last - first < self.count else self.responses

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        y = block.responses(self._columns if self.count > 1 else self.responses)
        if self.offset.is_any:
            y = y - self.offset.at(block, self._columns)
        return WeightedResiduals(y - self.design.times(rows, self._prepared), block.weights)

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

    def with_levels(self, change: Array, covariances: Covariances | None = None) -> Self:
        """These residuals less a further effect of each absorbed level."""
        factors, levels = self.design.factors, self.offset.levels
        if levels is None:
            levels = LevelEffects(factors, self.responses, change, np.ones(len(change), bool))
        else:
            own = levels.effects[:, np.searchsorted(levels.responses, self.responses)]
            levels = replace(
                levels, responses=self.responses, effects=own + change * levels.live[:, None]
            )
        levels = replace(levels, covariances=covariances or levels.covariances)
        return replace(self, offset=replace(self.offset, levels=levels))

    def swept(self, design: Design, in_means: Callable[[Array], Array], change: Array) -> Self:
        """These less a `change` in each level, for a design whose levels lose `in_means`(coef)."""
        return replace(self.with_levels(in_means(self.coef) + change), design=design)

    def select(self, which: Array) -> Self:
        if len(which) == self.count:
            return self
        return replace(self, responses=self.responses[which], coef=self.coef[:, which])


@dataclass(frozen=True)
class WorkingResiduals(Residuals):
    """A family's model, made linear about η = offset + X @ `about`, less X @ (`coef` − `about`).

    At η the residuals are (y − μ) / (dμ/dη), and the weights are w (dμ/dη)² / V(μ). Responses can
    be read together if their weights differ only by the `factors`. Each one's residuals are then
    multiplied by the root of its factor, which makes the same Pearson residuals.
    `typical_weight` is the working weight at the mean of y, for an infinite θ.
    """

    about: Array
    factors: Array
    typical_weight: float
    #: Whether η is the offset plus a constant, and will not be moved.
    shared: bool = False
    #: What each absorbed level takes from the residuals, beside its part in η.
    of_levels: Array | None = None
    #: That of any random effects, over which each row's weight and score are averaged; or what
    #: stands for it beside fixed levels of few rows.
    posterior: Marginalised | None = None
    #: Pearson's estimate at the last step, where such a likelihood needs one.
    dispersion: float = 1.0

    @property
    def weight_factors(self) -> Array:
        return self.factors

    @cached_property
    def _prepared(self) -> PreparedCoef:
        return self.design.prepare(self.coef - self.about)

    @cached_property
    def _prepared_about(self) -> PreparedCoef:
        return self.design.prepare(self.about)

    def predictor(self, block: Block, rows: DesignRows) -> Array:
        """η, with a column for each response."""
        return self.with_offset(block, self.design.times(rows, self._prepared_about))

    def with_offset(self, block: Block, fitted: Array) -> Array:
        eta = fitted + self.offset.at(block, self._columns) if self.offset else fitted
        return np.broadcast_to(eta, (len(block), self.count))

    @property
    def least_weight(self) -> float:
        """A row is certain if its working weight is below this times its own."""
        if self.family.distribution.least < 0:  # Its noise does not vanish with its mean.
            return 0.0
        # A finite θ lowers a Poisson weight μ to μ / (1 + μ/θ).
        return _CERTAIN * self.typical_weight / (1 + self.typical_weight / self.family.theta)

    def are_certain(self, block: Block, working_weights: Array) -> Array:
        least = self.least_weight
        return working_weights < (least if block.weights is None else least * block.weights)

    @cached_property
    def has_moved(self) -> bool:
        """Whether any fit has been taken from the residuals since they were made linear."""
        return bool((self.coef != self.about).any())

    def _of_shared(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        eta, y, w = self.predictor(block, rows), block.responses(self._columns), block.weights
        first, *others = (self.family.working(eta[:, j], y[:, j], w) for j in range(self.count))
        values = np.column_stack([one.residual for one in (first, *others)])
        values *= np.sqrt(self.factors)
        if self.has_moved:
            values -= self.design.times(rows, self._prepared)
        return WeightedResiduals(values, first.weight / self.factors[0], first.deviance)

    def _averaged(
        self, posterior: Marginalised, block: Block, rows: DesignRows
    ) -> WeightedResiduals:
        eta, y = self.predictor(block, rows)[:, 0], block.responses(self._columns)[:, 0]
        weights, values, deviance = posterior.averaged(self.family, eta, y, block)
        values = values[:, None]
        if self.has_moved:
            values -= self.design.times(rows, self._prepared)
        certain = int(np.count_nonzero(self.are_certain(block, weights)))
        return WeightedResiduals(values, weights, deviance, certain)

    def _at_the_mean(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        found = linearised(
            [self],
            block,
            self.design.times(rows, self._prepared_about),
            self.design.times(rows, self._prepared) if self.has_moved else None,
        )
        deviance, certain = float(found.deviance[0]), int(found.certain[0])
        return WeightedResiduals(found.residual, found.weight[:, 0], deviance, certain)

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals:
        if self.shared:
            return self._of_shared(block, rows)
        if self.posterior is None:
            found = self._at_the_mean(block, rows)
        else:
            found = self._averaged(self.posterior, block, rows)
        if self.of_levels is None:
            return found
        return replace(
            found, values=found.values - self.design.factors.summed(self.of_levels, block)
        )

    def swept(self, design: Design, in_means: Callable[[Array], Array], change: Array) -> Self:
        of_levels = in_means(self.coef - self.about) + change
        return replace(self.with_levels(in_means(self.about)), design=design, of_levels=of_levels)

    @property
    def scales_y(self) -> bool:
        return self.shared and self._is_constant(self.coef)

    def sparse_at(self, block: Block) -> SparseResiduals:
        """Every response's dμ/dη is the first's times a number, which any one row gives."""
        link, one = self.family.link, self.design.constant
        y: Any = block.values["y"][:, self._columns]
        offset = np.broadcast_to(self.offset.at(block, self._columns)[:, 0], len(block))
        eta = offset + self.about[one, 0]
        first = self.family.working(eta, np.ones(len(eta)), block.weights)
        slopes, means = link.slope(link.mean(eta)), link.mean(offset[0] + self.about[one])
        column_scales = np.sqrt(self.factors) / link.slope(means)
        constant = column_scales * means + self.coef[one] - self.about[one]
        found = SparseResiduals(y.copy(), constant, first.weight / self.factors[0])
        found.stored.data *= (slopes[0] / slopes)[found.entry_rows] * column_scales[y.indices]
        return found

    def select(self, which: Array) -> Self:
        if len(which) == self.count:
            return self
        selected = super().select(which)
        return replace(selected, about=self.about[:, which], factors=self.factors[which])

    def moved(self, about: Array, design: Design | None = None) -> Self:
        """One response's working residuals about another η, which may be of another design."""
        return replace(self, design=design or self.design, coef=about, about=about)


def responses_of(points: Sequence[Residuals], block: Block) -> Array:
    """A column of y for each of these points of one response, or one column for all."""
    columns = [int(point.responses[0]) for point in points]
    if len(set(columns)) == 1:
        return np.ascontiguousarray(block.responses(slice(columns[0], columns[0] + 1)))
    return np.ascontiguousarray(block.responses(np.array(columns)))


def _in_every_row(values: Array, block: Block) -> Array:
    if len(values) == len(block):
        return np.ascontiguousarray(values)
    return np.ascontiguousarray(np.broadcast_to(values, (len(block), values.shape[1])))


def linearised(
    points: Sequence[WorkingResiduals], block: Block, fitted: Array, less: Array | None
) -> glm.Working:
    """One point's working weights and residuals, or those of a vector's lanes of points.

    They share their offset, and their family but for its shape. η is the offset plus `fitted`,
    and the residuals are `less` some further values. Both have a column for each point.
    """
    first = points[0]
    y = responses_of(points, block)
    fitted = _in_every_row(fitted, block)
    less = None if less is None else _in_every_row(less, block)
    offset = prior = None
    if first.offset:
        offset = np.ascontiguousarray(first.offset.at(block, first.responses)[:, 0])
    if block.weights is not None:
        prior = np.ascontiguousarray(block.weights)
    if first.family.is_compiled:
        thetas = np.array([point.family.theta for point in points])
        least = np.array([point.least_weight for point in points])
        return glm.working(first.family.name, fitted, offset, y, prior, less, thetas, least)
    found = glm.Working(np.empty_like(fitted), np.empty_like(fitted), *np.empty((2, len(points))))
    for j, point in enumerate(points):
        eta = fitted[:, j] if offset is None else fitted[:, j] + offset
        own = point.family.working_by_numpy(eta, y[:, j % y.shape[1]], prior)
        found.weight[:, j] = own.weight
        found.residual[:, j] = own.residual if less is None else own.residual - less[:, j]
        found.deviance[j] = own.deviance
        found.certain[j] = np.count_nonzero(point.are_certain(block, own.weight))
    return found


def rough_residuals(design: Design, offset: Offset, responses: Array, pilot: Block) -> Residuals:
    """Residuals from the linear terms' fit to the pilot rows.

    Sums of squares of y itself would lose the noise under a large offset or trend.
    """
    coef = np.zeros((design.width, len(responses)))
    if pilot.has_sparse_y:  # It has neither, being mostly zeros.
        return Residuals(design, offset, responses, coef, GAUSSIAN)
    are_all = len(responses) == pilot.values["y"].shape[1]
    y = pilot.responses(slice(None) if are_all else responses)
    if offset.is_any:
        y = y - offset.at(pilot, responses)
    mean = y.sum(axis=0) / len(y) * design.intercept
    coef[design.constant] = mean
    if design.linear.width:
        # Z is orthonormal on the pilot, but for directions that it leaves to the full pass.
        coef[design.constant + 1 :] = design.linear.locate(pilot).T @ (y - mean) / len(y)
    return Residuals(design, offset, responses, coef, GAUSSIAN)
