"""A column of x or of `given`: its scales, and several columns as points. None of this sees y."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rpkrr._bases.coordinates import Coordinates, embedding
from rpkrr._bases.kernels import named, sketches
from rpkrr._bases.local import BSplines, Indicators, Number
from rpkrr._bases.scales import Scales, scales
from rpkrr._bases.warps import Warp, Wrap, normalising_warp
from rpkrr._input.encoding import Encoding
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Seed
from rpkrr._sweep.kernel_products import read_x
from rpkrr._sweep.survey import Survey
from rpkrr._terms import averages


@dataclass(frozen=True)
class Column:
    """Column `index` of an `argument`, whose scales are those after any `warp`."""

    survey: Survey
    argument: str
    index: int
    warp: Warp | Wrap | None = None
    encoding: Encoding = field(init=False, compare=False)
    name: str = field(init=False, compare=False)
    #: The number of levels, or 0 for numbers.
    levels: int = field(init=False, compare=False)
    #: Its least and greatest values, and its values in the pilot.
    bounds: Array = field(init=False, compare=False)
    sample: Array = field(init=False, compare=False)

    def __post_init__(self) -> None:
        survey, j = self.survey, self.index
        encoding = survey.encodings[self.argument]
        vars(self).update(
            encoding=encoding,
            name=encoding.labels[j],
            levels=len(encoding.codes[j].levels),
            bounds=survey.ranges[self.argument][:, j],
            sample=survey.pilot.values[self.argument][:, j],
        )

    @property
    def level_names(self) -> tuple[str, ...]:
        return tuple(f"{self.name}={level}" for level in self.encoding.codes[self.index].levels)

    @property
    def zero(self) -> float:
        """Where the caller's 0 lies among the values as they are read. A date's is its earliest."""
        code = self.encoding.codes[self.index]
        return float(self.bounds[0] if code.kind == "datetime" else -code.origin)

    def scaled(self, centre: float) -> Number:
        """The column less a centre, within ±1."""
        return Number(self.argument, self.index, centre, 1 / np.abs(self.bounds - centre).max())

    @property
    def few_values(self) -> range | None:
        return self.survey.few_values.get((self.argument, self.index))

    @cached_property
    def weighted_sample(self) -> Array:
        """Values whose plain mean, spread and quantiles are the column's weighted ones."""
        return averages.as_if_repeated(self.survey, self.sample)

    @cached_property
    def scales(self) -> Scales:
        sample, bounds = self.sample, self.bounds
        if self.warp is not None:
            sample, bounds = self.warp(sample), self.warp(bounds)
        if isinstance(self.warp, Wrap):
            bounds = np.array([0.0, self.warp.period])
        found = scales(sample, bounds, self.survey.n / len(sample))
        weights = self.survey.unequal_weights
        return found if weights is None else averages.reweighted(found, sample, weights)

    @cached_property
    def warped(self) -> "Column":
        """The column on a logarithm-like scale, if it is skewed or has long tails."""
        is_weighted = self.survey.unequal_weights is not None
        warp = normalising_warp(self.weighted_sample if is_weighted else self.sample)
        return self if warp is None else replace(self, warp=warp)

    @cached_property
    def clusters(self) -> int:
        """The number of clusters if it is constant in them, so that they are its sample; else 0."""
        found = []
        for j, count in enumerate(self.survey.clusters[:2]):
            cluster, one_of_each = (
                self.survey.pilot.values["groups"][:, j].astype(np.intp),
                np.empty(count),
            )
            one_of_each[cluster] = self.sample
            found += [count] if (one_of_each[cluster] == self.sample).all() else []
        return min(found, default=0)

    def bsplines(self, size: int) -> BSplines:
        return BSplines(self.argument, self.index, self.scales.knots(size), self.warp)

    @property
    def way_to_fewer_levels(self) -> str:
        """Advice on a factor that has too many, in terms of the function that was called."""
        if self.encoding.recipe is not None:
            return (
                f"merge rare levels of {self.name}, absorb it after a bar, or write re({self.name})"
            )
        return (
            f"merge rare levels of {self.name} (distance_test and additive_model can instead "
            "absorb it among their covariates)"
        )

    def indicators(self) -> Indicators:
        levels = self.levels
        n = self.survey.n
        where = self.encoding.where(self.index)
        if self.argument == "covariates":  # Their limit is on all of them together.
            return Indicators(self.argument, self.index, levels)
        if levels > n / 2:
            message = f"{where} is nearly an identifier: it has {levels:,} levels in {n:,} rows"
            raise DataValueError(self.argument, message)
        if levels > limits.NULL_TERMS:
            raise DataValueError(
                self.argument,
                f"{where} has {levels:,} levels, above the limit of {limits.NULL_TERMS:,}; "
                f"{self.way_to_fewer_levels}",
            )
        return Indicators(self.argument, self.index, levels)


def varying(survey: Survey, argument: str) -> list[Column]:
    """An argument's columns, less those that are constant."""
    if argument not in survey.ranges:
        return []
    low, high = survey.ranges[argument]
    return list(map(partial(Column, survey, argument), np.flatnonzero(low < high).tolist()))


def coordinates(columns: Sequence[Column]) -> Coordinates:
    tables = tuple(embedding(one.levels) if one.levels else None for one in columns)
    return Coordinates(columns[0].argument, tuple(one.index for one in columns), tables)


def support(survey: Survey, points: Coordinates) -> named.Support:
    argument = points.argument
    origins = survey.encodings[argument].origins[list(points.columns)][points.owners]
    return named.Support(points.of(survey.ranges[argument]), points.locate(survey.pilot), origins)


def weighted_support(survey: Survey, x: named.Support) -> named.Support:
    """For each coordinate's own weighted centre and spread. Its rows are not the data's."""
    return replace(x, sample=averages.as_if_repeated(survey, x.sample))


def spreads(x: named.Support, points: Coordinates) -> Array:
    """Two levels lie as far apart as two draws of a number do, on average."""
    return np.where(points.numeric, named.spreads(x), 1.0)


def _read_coordinates(survey: Survey, points: Coordinates) -> Array:
    return points.of(read_x(survey.rows))


def all_of_x(survey: Survey) -> list[Column]:
    return [Column(survey, "x", j) for j in range(survey.pilot.x.shape[1])]


def sketch_source(columns: Sequence[Column], rng: Seed) -> sketches.SketchSource:
    survey, points = columns[0].survey, coordinates(columns)
    return sketches.SketchSource(
        rows=survey.rows,
        n=survey.n,
        support=support(survey, points),
        read_x=partial(_read_coordinates, survey, points),
        rng=sketches.stream(rng),
        workers=survey.workers,
    )
