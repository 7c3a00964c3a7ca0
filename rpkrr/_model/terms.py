"""The terms of a model. A term names its columns and its size, and builds its functions from them.

The same term may be fitted, adjusted for or tested. None of them sees y.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rpkrr._bases import routes
from rpkrr._bases.basis import Basis
from rpkrr._bases.coordinates import Composed, Monomials
from rpkrr._bases.kernel_functions import KernelFunction
from rpkrr._bases.local import BSplines, LocalBasis
from rpkrr._bases.scales import sobolev_features
from rpkrr._bases.stack import join
from rpkrr._model import columns
from rpkrr._model.columns import Column
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A finer term has this many times the functions, so that few rounds reach any size.
GROWTH = 4
#: A column within this Kolmogorov distance of an even spread is its own ranks, as far as a smooth
#: kernel can tell. The ranks' prior in a search is twice that distance, up to 1.
EVEN = 0.1


@dataclass(frozen=True)
class Functions:
    """A term's functions: `basis` @ `fixed` have no penalty, and `basis` @ `penalised` have one.

    That penalty is the sum of their squared coefficients. `on_data` is a faster way to the basis,
    which serves only the data's own rows.
    """

    basis: Basis
    fixed: Array
    penalised: Array
    on_data: Basis | None = None


_NO_FUNCTIONS = Functions(LocalBasis(()), np.empty((0, 0)), np.empty((0, 0)))


@dataclass(frozen=True)
class Component:
    """A kernel by which a test looks at a term: that of the functions basis @ `features`.

    `prior` is its weight in the search. A `classical` one has a single candidate, the F statistic,
    and any other has a scan over λ.
    """

    name: str
    term: "Term"
    features: Array
    prior: float
    classical: bool = False


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function of the `columns`. Where it is tested, `prior` is its weight in the search."""

    columns: tuple[Column, ...]
    prior: float = field(default=1.0, kw_only=True)

    @property
    def name(self) -> str:
        return ":".join(column.name for column in self.columns)

    @property
    def description(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def build(self) -> Functions: ...

    @cached_property
    def functions(self) -> Functions:
        return self.build()

    @property
    def sketch_size(self) -> int:
        return self.functions.basis.width

    @cached_property
    def components(self) -> list[Component]:
        return [Component(self.name, self, self.functions.penalised, self.prior)]

    @property
    def resolution(self) -> int:
        """The number of functions beyond which detail is sought."""
        return self.sketch_size

    @property
    def complete(self) -> bool:
        """Whether more functions would add nothing."""
        return True

    @property
    def may_grow(self) -> bool:
        return self.finer is not None

    @cached_property
    def finer(self) -> "Term | None":
        """The same term with more functions, if it may have them."""
        return None

    @cached_property
    def fixed_part(self) -> "Term":
        return FixedPart(self.columns, self)

    @cached_property
    def line(self) -> "Term | None":
        """What a test of linearity leaves in the null model."""
        (column, *others) = self.columns
        return None if others or column.levels else Curve(self.columns, 2, 2).fixed_part


@dataclass(frozen=True, eq=False)
class FixedPart(Term):
    """Those of another term's functions that have no penalty."""

    whole: Term

    @property
    def sketch_size(self) -> int:
        return self.columns[0].levels or 2

    def build(self) -> Functions:
        return replace(self.whole.functions, penalised=self.whole.functions.penalised[:, :0])


@dataclass(frozen=True, eq=False)
class Omitted(Term):
    """Stands for a term that a model takes in only if its residuals call for it, and it `fits`."""

    wanted: Term
    fits: bool
    sketch_size = 0
    complete = False

    def build(self) -> Functions:
        return _NO_FUNCTIONS

    @property
    def resolution(self) -> int:
        return self.wanted.sketch_size // GROWTH

    @cached_property
    def finer(self) -> Term | None:
        return self.wanted if self.fits else None


@dataclass(frozen=True, eq=False)
class Factor(Term):
    """An effect for each level. Unless they are `shrunk`, the first is the model's `constant`."""

    shrunk: bool = False
    constant: bool = False

    @property
    def sketch_size(self) -> int:
        return self.columns[0].indicators().width

    def build(self) -> Functions:
        (column,) = self.columns
        basis, identity = LocalBasis((column.indicators(),)), np.eye(column.levels)
        if self.shrunk:
            return Functions(basis, identity[:, :0], identity)
        return Functions(basis, identity[:, 0 if self.constant else 1 :], identity[:, :0])

    @cached_property
    def components(self) -> list[Component]:
        return [Component(self.name, self, np.eye(self.sketch_size), self.prior, classical=True)]


def _line(column: Column, bsplines: BSplines) -> Array:
    """The coefficients of the column itself, laid from −1/2 to 1/2."""
    return (bsplines.greville[:, None] - column.bounds.mean()) / np.ptp(column.bounds)


@dataclass(frozen=True, eq=False)
class Curve(Term):
    """A line without a penalty, and about it a cubic spline on `size` knots, which may be `most`.

    Knots and penalty are on the column's blended scale, after a warp if it `may_warp`. The curve
    holds a `constant` if the model has none.
    """

    size: int
    most: int
    constant: bool = False
    may_warp: bool = True

    @property
    def description(self) -> str:
        return "Sobolev of order 2"

    @cached_property
    def _column(self) -> Column:
        """With a knot at every value, a warp would change nothing."""
        (column,) = self.columns
        warps = self.may_warp and len(column.scales.points) > self.size > 2
        return column.warped if warps else column

    @cached_property
    def _bsplines(self) -> BSplines:
        return self._column.bsplines(self.size)

    def _features(self, places: Array, width: int) -> Array:
        """The cubic spline kernel, on the scale that gives the B-splines these places."""
        features = np.zeros((width, len(places)))
        features[: len(places)] = sobolev_features(places)
        return features

    def build(self) -> Functions:
        column, curved = self._column, self._bsplines
        parts = [curved]
        if column.warp is not None:  # Warped splines do not hold the line, so it has its own.
            parts.append(BSplines(column.argument, column.index, column.bounds.copy()))
        basis = LocalBasis(tuple(parts))
        line = np.zeros((basis.width, 1))
        line[-parts[-1].width :] = _line(column, parts[-1])

        places = column.scales.places(column.scales.blended, curved.greville)
        features = self._features(places, basis.width)
        # The first feature is the constant, and a line fits two values.
        stop = None if len(column.scales.points) > 2 else 1
        return Functions(basis, line, features[:, 0 if self.constant else 1 : stop])

    @property
    def sketch_size(self) -> int:
        return len(self._bsplines.knots)

    @cached_property
    def components(self) -> list[Component]:
        """The cubic spline kernel on the column's own scale and, if they differ, on its ranks."""
        (plain,), column, width = self.columns, self._column, self.functions.basis.width
        points = self._bsplines.greville
        unwarped = points if column.warp is None else column.warp.inverse(points)
        own = (unwarped - unwarped[0]) / (unwarped[-1] - unwarped[0])
        found = [Component(self.name, self, self._features(own, width), self.prior)]
        if plain.scales.unevenness > EVEN:
            ranks = self._features(column.scales.places(column.scales.rank, points), width)
            prior = self.prior * min(2 * plain.scales.unevenness, 1.0)
            found.append(Component(f"ranks of {self.name}", self, ranks, prior))
        return found

    @property
    def complete(self) -> bool:
        return self.sketch_size == len(self._column.scales.points)

    @cached_property
    def finer(self) -> "Curve | None":
        size = min(GROWTH * self.size, self.most)
        return None if self.complete or size <= self.size else replace(self, size=size)

    @cached_property
    def line(self) -> Term:
        return self.fixed_part


@dataclass(frozen=True, eq=False)
class SketchedKernel(Term):
    """The sketched `features` of a kernel. `redrawn` gives the term on a larger sketch."""

    label: str
    features: routes.Features
    spans_kernel: bool = False
    redrawn: Callable[[int], "SketchedKernel"] | None = None

    @property
    def name(self) -> str:
        return self.label

    @property
    def kernel(self) -> KernelFunction:
        return self.features.sketch.kernel

    @property
    def description(self) -> str:
        return self.kernel.describe()

    def build(self) -> Functions:
        features, first = self.features, self.columns[0]
        basis, on_data = features.basis, features.on_data
        indices = [one.index for one in self.columns]
        is_x = first.argument == "x" and indices == list(range(len(first.encoding.codes)))
        if first.encoding.labelled or not is_x:
            composed = Composed(basis, columns.coordinates(self.columns))
            basis, on_data = composed, composed if on_data is basis else on_data
        return Functions(basis, features.whitener[:, :0], features.whitener, on_data)

    @property
    def sketch_size(self) -> int:
        return self.features.sketch.sketch_matrix.size

    @property
    def complete(self) -> bool:
        return self.spans_kernel

    @property
    def may_grow(self) -> bool:
        return not (self.complete or self.redrawn is None)

    @cached_property
    def finer(self) -> "SketchedKernel | None":
        return self.redrawn(GROWTH * self.sketch_size) if self.may_grow and self.redrawn else None


def _margin(term: Term, size: int) -> tuple[Basis, Array, Array]:
    """A basis for a term's column, the coefficients of its smoothest functions, and their orders."""
    (column,) = term.columns
    if column.levels:
        return LocalBasis((column.indicators(),)), np.eye(column.levels), np.ones(column.levels)
    if isinstance(term, SketchedKernel) and getattr(term.kernel, "periodic", False):
        basis, waves = term.functions.basis, np.arange(1, size // 2 + 1)
        angles = 2 * np.pi * term.kernel.points(column.sample[:, None]) * waves
        values = basis.matrix(basis.locate(column.survey.pilot))
        functions = np.linalg.lstsq(values, np.hstack([np.sin(angles), np.cos(angles)]), 1e-8)[0]
        return basis, functions, np.tile(2 * waves, 2)
    bsplines = column.bsplines(3 * size)
    places = column.scales.places(column.scales.blended, bsplines.greville)
    waves = np.arange(1, min(size, len(bsplines.knots) - 1))
    functions = np.hstack([_line(column, bsplines), np.cos(np.pi * np.outer(places, waves))])
    return LocalBasis((bsplines,)), functions, np.append(1, waves + 1)


@dataclass(frozen=True, eq=False)
class Surface(Term):
    """A tensor product of two columns' centred functions, which leaves out their own curves.

    Those are the `margins`, whose periods it keeps. A numeric column has `size` functions, and the
    product may grow to `most`. The penalty on frequencies j and k is j⁴ + k⁴: the sum of the two
    cubic spline penalties.
    """

    margins: tuple[Term, ...]
    size: int
    most: int

    def _counts(self, size: int) -> list[int]:
        return [one.levels or min(size, len(one.scales.points) - 1) for one in self.columns]

    @property
    def sketch_size(self) -> int:
        return math.prod(self._counts(self.size))

    def build(self) -> Functions:
        way_out, subject = "merge rare levels", f"the interaction {self.name}"
        limits.require_within(self.sketch_size, limits.NULL_TERMS, subject, "terms", way_out)
        parts, functions, frequencies = zip(
            *(_margin(one, self.size) for one in self.margins), strict=True
        )
        (basis, places), split = join(parts), len(frequencies[0])
        loadings = np.zeros((basis.width, split + len(frequencies[1])))
        loadings[places[0], :split], loadings[places[1], split:] = functions
        values = basis.apply(basis.locate(self.columns[0].survey.pilot), basis.prepare(loadings))
        j, k = (grid.ravel() for grid in np.meshgrid(*(np.arange(len(one)) for one in frequencies)))
        factors = np.column_stack([j, k + split])
        products = Monomials(basis, loadings, values.mean(axis=0), math.inf, factors)
        penalised = np.diag((frequencies[0][j] ** 4 + frequencies[1][k] ** 4) ** -0.5)
        return Functions(products, penalised[:, :0], penalised)

    @property
    def complete(self) -> bool:
        return self._counts(self.size) == self._counts(self.size + 1)

    @cached_property
    def finer(self) -> "Surface | None":
        larger = replace(self, size=round(self.size * math.sqrt(GROWTH)))
        return larger if self.sketch_size < larger.sketch_size <= self.most else None


@dataclass(frozen=True, eq=False)
class Products(Term):
    """Products of different columns, each in spreads from its centre and held within ±`bound`.

    Each row of `factors` lists the coordinates of one product.
    """

    factors: Array
    bound: float

    @property
    def name(self) -> str:
        return f"products of {self.factors.shape[1]} columns"

    def build(self) -> Functions:
        points = columns.coordinates(self.columns)
        x = columns.support(self.columns[0].survey, points)
        spread = columns.spreads(x, points)
        centre = np.where(points.numeric, np.median(x.sample, axis=0), x.sample.mean(axis=0))
        basis = Monomials(points, np.diag(1 / spread), centre / spread, self.bound, self.factors)
        return Functions(basis, np.empty((basis.width, 0)), np.eye(basis.width))

    @cached_property
    def components(self) -> list[Component]:
        return [Component(self.name, self, self.functions.penalised, self.prior, classical=True)]


def products(of: Sequence[Column], order: int, most: int, bound: float) -> list[Products]:
    """The term of every product of `order` of these columns; or none, if they are over `most`."""
    if not 0 < math.comb(len(of), order) <= most:
        return []
    owners = columns.coordinates(of).owners
    owned = [np.flatnonzero(owners == j).tolist() for j in range(len(of))]
    choices = (itertools.product(*chosen) for chosen in itertools.combinations(owned, order))
    factors = list(itertools.islice(itertools.chain.from_iterable(choices), most + 1))
    return [Products(tuple(of), np.array(factors), bound)] if len(factors) <= most else []
