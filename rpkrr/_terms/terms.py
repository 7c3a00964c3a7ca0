"""The terms of a model. A term names its columns and its size, and builds its functions from them.

The same term may be fitted, adjusted for or tested. None of them sees y.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from rpkrr._bases import hinges
from rpkrr._bases.basis import Basis
from rpkrr._bases.coordinates import Composed
from rpkrr._bases.hinges import Hinges
from rpkrr._bases.kernels import routes
from rpkrr._bases.kernels.kernel_functions import KernelFunction
from rpkrr._bases.linear import LinearColumns
from rpkrr._bases.local import BSplines, LocalBasis, Multiplied, Number, Tensor
from rpkrr._bases.warps import Warp
from rpkrr._ext import linalg
from rpkrr._ext.spacing import sobolev_features
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array
from rpkrr._terms import regressors
from rpkrr._terms.regressors import Column

#: A finer term has this many times the functions, so that few rounds reach any size.
GROWTH = 4
#: A column within this Kolmogorov distance of an even spread is its own ranks, as far as a smooth
#: kernel can tell. The ranks' prior in a search is twice that distance, up to 1.
EVEN = 0.1
#: A feature this much shorter than the longest is rounding error, as it is to a test.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Functions:
    """A term's functions: `basis` @ `fixed` have no penalty, and `basis` @ `penalised` have one.

    That penalty is the sum of their squared coefficients. `on_data` is a faster way to the basis,
    which serves only the data's own rows. `hinges` are a faster form of the penalised functions.
    """

    basis: Basis
    fixed: Array
    penalised: Array
    on_data: Basis | None = None
    hinges: Hinges | None = None

    @cached_property
    def compact(self) -> tuple[Any, Any]:
        """`fixed` and `penalised`, in the form that multiplies fastest."""
        return compact(self.fixed), self.hinges or compact(self.penalised)

    def others(self, fixed: Array, penalised: Array) -> "Functions":
        """Other functions in the same basis."""
        return Functions(self.basis, fixed, penalised, self.on_data)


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

    @cached_property
    def span(self) -> Array:
        """Functions that span the features. Local ones are far better conditioned than those."""
        if self.classical or isinstance(self.term, SketchedKernel):
            return self.features
        vectors, singular, _ = linalg.svd(self.features)
        return vectors[:, singular > _NEGLIGIBLE * singular[0]]


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function of the `columns`. Where it is tested, `prior` is its weight in the search.

    A factor that the solver has `eliminated` is the same term, but has no columns in any design.
    """

    columns: tuple[Column, ...]
    prior: float = field(default=1.0, kw_only=True)
    eliminated: bool = field(default=False, kw_only=True)
    #: Whether its penalty is the variance of effects that are truly random.
    random: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return ":".join(map(attrgetter("name"), self.columns))

    @property
    def description(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def build(self) -> Functions: ...

    @cached_property
    def functions(self) -> Functions:
        return _NO_FUNCTIONS if self.eliminated else self.build()

    @property
    def sketch_size(self) -> int:
        return self.functions.basis.width

    @cached_property
    def components(self) -> list[Component]:
        if self.eliminated:
            return []
        return [Component(self.name, self, self.functions.penalised, self.prior)]

    def null_terms(self, others: "Sequence[Term]") -> "Sequence[Term]":
        """Those against which it is tested, if a model has these others beside it."""
        return others

    @cached_property
    def resolution(self) -> int:
        """The number of functions beyond which detail is sought."""
        return self.sketch_size

    @property
    def trends(self) -> int:
        """How many of its smoothest penalised functions say nothing of its roughness."""
        return 0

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
        return self if self.eliminated else FixedPart(self.columns, self)

    @property
    def owner(self) -> "Term":
        """The term whose functions without a penalty are this one's."""
        return self

    @cached_property
    def line(self) -> "Term | None":
        """What a test of linearity leaves in the null model."""
        (column, *others) = self.columns
        return None if others or column.levels else Curve(self.columns, 2, 2).fixed_part

    @property
    def constraints(self) -> Array | None:
        """If it has a shape: rows whose products with the basis's coefficients are at least 0."""
        return None

    @property
    def why_no_line(self) -> str:
        return f"{'a factor' if len(self.columns) == 1 else 'an interaction'} has no line"

    @property
    def coefficients(self) -> tuple[tuple[str, ...], Array]:
        """If it has no penalty: its coefficients' names, and each as a row times the basis's."""
        return (), np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class FixedPart(Term):
    """Those of another term's functions that have no penalty."""

    whole: Term

    @property
    def owner(self) -> Term:
        return self.whole

    @property
    def sketch_size(self) -> int:
        return self.columns[0].levels or 2

    def build(self) -> Functions:
        own = self.whole.functions
        return own.others(own.fixed, own.penalised[:, :0])


@dataclass(frozen=True, eq=False)
class Unpenalised(Term):
    """A null's polynomial and the numeric covariates."""

    linear: LinearColumns

    def build(self) -> Functions:
        identity = np.eye(self.linear.width)
        return Functions(self.linear, identity, identity[:, :0])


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
        if self.eliminated:
            return []
        return [Component(self.name, self, np.eye(self.sketch_size), self.prior, classical=True)]

    @property
    def coefficients(self) -> tuple[tuple[str, ...], Array]:
        if self.shrunk:
            return super().coefficients
        first = int(not self.constant)
        rows = np.eye(self.sketch_size - first, self.sketch_size, first)
        rows[:, 0] -= first
        return self.columns[0].level_names[first:], rows


def line_of(column: Column, bsplines: BSplines) -> Array:
    """The coefficients of the column itself, laid from −1/2 to 1/2."""
    return (bsplines.greville[:, None] - column.bounds.mean()) / np.ptp(column.bounds)


@dataclass(frozen=True, eq=False)
class Curve(Term):
    """A line without a penalty, and about it a cubic spline on `size` knots, which may be `most`.

    Knots and penalty are on the column's blended scale, after a warp if it `may_warp`. The curve
    holds a `constant` if the model has none. A test looks at its ranks too if it `may_rank`.
    """

    size: int
    most: int
    constant: bool = False
    may_warp: bool = True
    may_rank: bool = True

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
        if column.warp is None:
            basis = LocalBasis((curved,))
            line = line_of(column, curved)
        else:  # Warped splines do not hold the line, so it has a function of its own.
            middle, span = float(column.bounds.mean()), float(np.ptp(column.bounds))
            straight = Number(column.argument, column.index, middle, 1 / span)
            basis = LocalBasis((curved, Multiplied(None, (), (straight,))))
            line = np.eye(basis.width)[:, -1:]
        places = column.scales.places(column.scales.blended, curved.greville)
        features = self._features(places, basis.width)
        # The first feature is the constant, and a line fits two values.
        stop = None if len(column.scales.points) > 2 else 1
        penalised = features[:, 0 if self.constant else 1 : stop]
        in_bands = Hinges.of(penalised, places) if len(places) >= hinges.FEWEST else None
        return Functions(basis, line, penalised, hinges=in_bands)

    sketch_size = forwarded[int]("_bsplines.knots.size")

    @cached_property
    def components(self) -> list[Component]:
        """The cubic spline kernel on the column's own scale and, if they differ, on its ranks."""
        (plain,), column, width = self.columns, self._column, self.functions.basis.width
        points = self._bsplines.greville
        unwarped = column.warp.inverse(points) if isinstance(column.warp, Warp) else points
        own = (unwarped - unwarped[0]) / (unwarped[-1] - unwarped[0])
        found = [Component(plain.name, self, self._features(own, width), self.prior)]
        if self.may_rank and (unevenness := plain.scales.unevenness) > EVEN:
            ranks = self._features(column.scales.places(column.scales.rank, points), width)
            prior = self.prior * min(2 * unevenness, 1.0)
            found.append(Component(f"ranks of {plain.name}", self, ranks, prior))
        return found

    @property
    def trends(self) -> int:
        """The free line is in the column itself, so a line on its warped scale is penalised."""
        return int(self._column.warp is not None)

    @cached_property
    def complete(self) -> bool:
        return self.sketch_size == len(self._column.scales.points)

    @cached_property
    def may_grow(self) -> bool:
        return self.size < self.most and not self.complete

    @cached_property
    def finer(self) -> "Curve | None":
        return replace(self, size=min(GROWTH * self.size, self.most)) if self.may_grow else None

    @cached_property
    def line(self) -> Term:
        return self.fixed_part

    @property
    def coefficients(self) -> tuple[tuple[str, ...], Array]:
        """A column of two values has a slope alone. The end B-splines are its values there."""
        if self.functions.penalised.size:
            return super().coefficients
        identity = np.eye(self.functions.basis.width)
        return (self.name,), (identity[-1:] - identity[:1]) / np.ptp(self.columns[0].bounds)


@dataclass(frozen=True, eq=False)
class SketchedKernel(Term):
    """The sketched `features` of a kernel. `redrawn` gives the term on a larger sketch.

    With `knots`, its functions of two numbers are the bicubic splines that interpolate those.
    """

    label: str
    features: routes.Features
    spans_kernel: bool = False
    redrawn: Callable[[int], "SketchedKernel"] | None = None
    knots: int = 0

    @property
    def name(self) -> str:
        return self.label

    @property
    def kernel(self) -> KernelFunction:
        return self.features.sketch.kernel

    @property
    def description(self) -> str:
        return self.kernel.describe()

    # These two refer back to the term. If it kept them, a dense sketch's table of n × s numbers
    # would outlive its call, until the collector of cycles ran.
    @property
    def components(self) -> list[Component]:
        return [Component(self.name, self, self.functions.penalised, self.prior)]

    @property
    def fixed_part(self) -> Term:
        return FixedPart(self.columns, self)

    def _interpolated(self) -> Functions:
        """A row then costs sixteen functions, however large the sketch is."""
        varying, basis = [one for one in self.columns if np.ptp(one.bounds)], self.features.basis
        margins = [one.bsplines(self.knots) for one in varying]
        shape, (a, b) = [one.width for one in margins], (one.index for one in varying)
        grid = np.tile([one.bounds[0] for one in self.columns], (*shape, 1))
        grid[..., a], grid[..., b] = margins[0].greville[:, None], margins[1].greville
        values = basis.matrix(basis.locate(Block({"x": grid.reshape(-1, len(self.columns))})))
        values = (values @ self.features.whitener).reshape(*grid.shape[:2], -1)
        first, second = (np.linalg.inv(one.at(one.greville)) for one in margins)
        coef = (first @ (second @ values).reshape(len(first), -1)).reshape(-1, values.shape[2])
        return Functions(LocalBasis((Tensor(*margins),)), coef[:, :0], coef)

    def build(self) -> Functions:
        if self.knots:
            return self._interpolated()
        features, first = self.features, self.columns[0]
        basis, on_data = features.basis, features.on_data
        indices = [one.index for one in self.columns]
        is_x = first.argument == "x" and indices == list(range(len(first.encoding.codes)))
        if first.encoding.labelled or not is_x:
            composed = Composed(basis, regressors.coordinates(self.columns))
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
