"""The terms that can be made from columns of the data. None of them sees y."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from rpkrr._bases import kernels, routes, sketches
from rpkrr._bases.coordinates import Composed, Coordinates, Monomials, embedding
from rpkrr._bases.kernel_functions import KernelFunction, SobolevKernel
from rpkrr._bases.local import BSplines, Indicators, LocalBasis
from rpkrr._bases.scales import Scales, scales, sobolev_features
from rpkrr._bases.warps import Warp, normalising_warp
from rpkrr._input.encoding import Encoding
from rpkrr._model.terms import Term
from rpkrr._passes.kernel_products import read_x
from rpkrr._passes.survey import Survey
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Seed, Sketch

#: A factor with fewer rows than this to a level, on average, mostly names the rows.
_ROWS_PER_LEVEL = 2
#: The most products of one order. Beyond it they would cost more than the joint kernel does.
MOST_PRODUCTS = 256


@dataclass(frozen=True)
class Column:
    """Column `index` of the argument "x" or "given", whose scales are those after any `warp`."""

    survey: Survey
    argument: str
    index: int
    warp: Warp | None = None

    @property
    def encoding(self) -> Encoding:
        return self.survey.rows.encodings[self.argument]

    @property
    def name(self) -> str:
        return self.encoding.labels[self.index]

    @property
    def levels(self) -> int:
        """The number of levels, or 0 for numbers."""
        return len(self.encoding.codes[self.index].levels)

    @property
    def bounds(self) -> Array:
        return self.survey.ranges[self.argument][:, self.index]

    @cached_property
    def scales(self) -> Scales:
        pilot = self.survey.pilot
        whole = len(pilot) == self.survey.n
        sample, bounds = pilot.values[self.argument][:, self.index], self.bounds
        if self.warp is not None:
            sample, bounds = self.warp(sample), self.warp(bounds)
        return scales(sample, bounds, whole)

    def bsplines(self, size: int) -> BSplines:
        return BSplines(self.argument, self.index, self.scales.knots(size), self.warp)


def varying(survey: Survey, argument: str) -> list[Column]:
    """An argument's columns, less those that are constant."""
    if argument not in survey.ranges:
        return []
    bounds = enumerate(survey.ranges[argument].T.tolist())
    return [Column(survey, argument, j) for j, (low, high) in bounds if low < high]


def spline_term(
    column: Column, basis: LocalBasis, places: Array, name: str, scale: str = ""
) -> Term:
    """The cubic spline kernel on the scale that gives the column's points these `places`."""
    (bsplines,) = basis.parts
    assert isinstance(bsplines, BSplines)
    low, high = column.bounds
    return Term(
        name=name,
        description="Sobolev of order 2" + scale,
        basis=basis,
        whitener=sobolev_features(column.scales.places(places, bsplines.greville)),
        sketch_size=len(bsplines.knots),
        kernel=SobolevKernel(2, False, float(low), float(1 / (high - low)), False),
        single=True,
        complete=len(bsplines.knots) == len(column.scales.points),
    )


def factor_basis(column: Column) -> LocalBasis:
    levels, n, where = column.levels, column.survey.n, column.encoding.where(column.index)
    if levels * _ROWS_PER_LEVEL > n:
        message = f"{where} is nearly an identifier: it has {levels:,} levels in {n:,} rows"
        raise DataValueError(column.argument, message)
    if levels > limits.NULL_TERMS:
        raise DataValueError(
            column.argument,
            f"{where} has {levels:,} levels, above the limit of {limits.NULL_TERMS:,}; merge the "
            "rare ones, or adjust for it as one of the covariates",
        )
    return LocalBasis((Indicators(column.argument, column.index, levels),))


def factor_term(column: Column) -> Term:
    """An effect for each level. In a null model they are not penalised."""
    basis, levels = factor_basis(column), column.levels
    identity = np.eye(levels)
    return Term(
        column.name,
        "factor",
        basis,
        identity,
        levels,
        identity[:, 1:],
        classical=True,
        single=True,
        complete=True,
    )


def _line(column: Column, bsplines: BSplines) -> Array:
    """The coefficients of the column itself, laid from −1/2 to 1/2."""
    return (bsplines.greville[:, None] - column.bounds.mean()) / np.ptp(column.bounds)


def main_effect(column: Column, size: int) -> Term:
    """A factor, or a penalised curve about a line that is not penalised."""
    if column.levels:
        return factor_term(column)
    if len(column.scales.points) > size > 2:
        sample = column.survey.pilot.values[column.argument][:, column.index]
        column = replace(column, warp=normalising_warp(sample))
    bsplines = column.bsplines(size)
    term = spline_term(column, LocalBasis((bsplines,)), column.scales.blended, column.name)
    # The constant is the model's own, and a line fits two values.
    curved = term.whitener[:, 1:] if len(column.scales.points) > 2 else term.whitener[:, :0]
    if column.warp is None:
        return replace(term, whitener=curved, fixed=_line(column, bsplines))

    # Warped splines do not hold the line, so it has splines of its own.
    straight = BSplines(column.argument, column.index, column.bounds.copy())
    return replace(
        term,
        basis=LocalBasis((bsplines, straight)),
        whitener=np.pad(curved, ((0, straight.width), (0, 0))),
        fixed=np.pad(_line(column, straight), ((bsplines.width, 0), (0, 0))),
    )


def coordinates(columns: Sequence[Column]) -> Coordinates:
    tables = tuple(embedding(one.levels) if one.levels else None for one in columns)
    return Coordinates(columns[0].argument, tuple(one.index for one in columns), tables)


def support(survey: Survey, points: Coordinates) -> kernels.Support:
    argument = points.argument
    origins = survey.rows.encodings[argument].origins[list(points.columns)][points.owners]
    return kernels.Support(points.of(survey.ranges[argument]), points.locate(survey.pilot), origins)


def spreads(x: kernels.Support, points: Coordinates) -> Array:
    """Two levels lie as far apart as two draws of a number do, on average."""
    return np.where(points.numeric, kernels.spreads(x), 1.0)


def _read_coordinates(survey: Survey, points: Coordinates) -> Array:
    return points.of(read_x(survey.rows))


def all_of_x(survey: Survey) -> list[Column]:
    return [Column(survey, "x", j) for j in range(survey.pilot.x.shape[1])]


def sketch_source(columns: Sequence[Column], rng: Seed) -> sketches.Source:
    survey, points = columns[0].survey, coordinates(columns)
    return sketches.Source(
        rows=survey.rows,
        n=survey.n,
        support=support(survey, points),
        read_x=partial(_read_coordinates, survey, points),
        rng=sketches.stream(rng),
        workers=survey.rows.workers,
    )


def sketched_term(name: str, columns: Sequence[Column], features: routes.Features) -> Term:
    """A sketched kernel of these columns' coordinates."""
    kernel, size, first = features.sketch.kernel, features.sketch.sketch_matrix.size, columns[0]
    term = Term(name, kernel.describe(), features.basis, features.whitener, size, kernel=kernel)
    plain_x = first.argument == "x" and not first.encoding.labelled
    if plain_x and [one.index for one in columns] == list(range(len(first.encoding.codes))):
        return replace(term, on_data=features.on_data)
    on_data = features.on_data if features.on_data.positional else None
    return replace(term, basis=Composed(features.basis, coordinates(columns)), on_data=on_data)


def joint_gaussian(
    columns: Sequence[Column], x: kernels.Support, width: float = 1.0
) -> KernelFunction:
    spread = width * spreads(x, coordinates(columns))
    return kernels.automatic_gaussian(x, spread, sum(np.ptp(one.bounds) > 0 for one in columns))


def kernel_term(
    name: str,
    columns: Sequence[Column],
    kernel: KernelFunction,
    sketch: Sketch,
    size: int | None,
    source: sketches.Source,
) -> Term:
    (features,) = routes.span([sketches.draw(sketch, size, kernel, source)], source.workers)
    term = sketched_term(name, columns, features)
    # Fewer landmarks than were asked for already span the kernel's range.
    short = isinstance(sketch, str) and term.sketch_size < (size or kernel.default_size(source.n))
    return replace(term, complete=short)


def _margin(column: Column, size: int) -> tuple[BSplines | Indicators, Array, Array]:
    """A column's basis, the coefficients of its smoothest functions, and their frequencies."""
    if column.levels:
        (indicators,) = factor_basis(column).parts
        return indicators, np.eye(column.levels), np.ones(column.levels)
    bsplines = column.bsplines(3 * size)
    places = column.scales.places(column.scales.blended, bsplines.greville)
    waves = np.arange(1, min(size, len(bsplines.knots) - 1))
    functions = np.hstack([_line(column, bsplines), np.cos(np.pi * np.outer(places, waves))])
    return bsplines, functions, np.append(1, waves + 1)


def interaction_term(first: Column, second: Column, size: int) -> Term:
    """A tensor product of two columns' centred functions, which leaves out their own curves.

    The penalty on frequencies j and k is j⁴ + k⁴: the sum of the two cubic spline penalties.
    """
    parts, functions, frequencies = zip(
        *(_margin(one, size) for one in (first, second)), strict=True
    )
    basis, loadings = LocalBasis(parts), scipy.linalg.block_diag(*functions)
    margins = basis.apply(basis.locate(first.survey.pilot), basis.prepare(loadings))
    j, k = (grid.ravel() for grid in np.meshgrid(*(np.arange(len(one)) for one in frequencies)))
    name = f"{first.name}:{second.name}"
    limits.require_within(
        len(j), limits.NULL_TERMS, f"the interaction {name}", "terms", "merge rare levels"
    )
    factors = np.column_stack([j, k + len(frequencies[0])])
    products = Monomials(basis, loadings, margins.mean(axis=0), math.inf, factors)
    whitener = np.diag((frequencies[0][j] ** 4 + frequencies[1][k] ** 4) ** -0.5)
    return Term(name, "tensor product", products, whitener, len(j))


def products_term(columns: Sequence[Column], order: int, bound: float = math.inf) -> Term | None:
    """Every product of `order` different columns, in spreads from their means, if they are few."""
    points = coordinates(columns)
    if not 0 < math.comb(len(columns), order) <= MOST_PRODUCTS:
        return None
    owned = [np.flatnonzero(points.owners == j).tolist() for j in range(len(columns))]
    choices = (itertools.product(*chosen) for chosen in itertools.combinations(owned, order))
    factors = list(itertools.islice(itertools.chain.from_iterable(choices), MOST_PRODUCTS + 1))
    if len(factors) > MOST_PRODUCTS:
        return None
    x = support(columns[0].survey, points)
    spread = spreads(x, points)
    centre = np.where(points.numeric, np.median(x.sample, axis=0), x.sample.mean(axis=0))
    basis = Monomials(points, np.diag(1 / spread), centre / spread, bound, np.array(factors))
    name = f"products of {order} columns"
    return Term(
        name, "product", basis, np.eye(basis.width), basis.width, classical=True, whole=False
    )
