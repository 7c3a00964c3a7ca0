"""The terms in which columns act together: surfaces, and products of the columns themselves."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.coordinates import Monomials
from rpkrr._bases.local import BSplines, Indicators, LocalBasis, Multiplied, Part, Tensor
from rpkrr._bases.stack import join
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms import averages, regressors
from rpkrr._terms.cyclic import Cyclic
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import GROWTH, Component, Functions, SketchedKernel, Term, line_of


def _margin(term: Term, size: int) -> tuple[Basis, Array, Array]:
    """A basis for a term's column, its smoothest functions' coefficients, and their orders."""
    (column,) = term.columns
    if column.levels:
        return LocalBasis((column.indicators(),)), np.eye(column.levels), np.ones(column.levels)
    if isinstance(term, Cyclic):
        small = replace(term, size=size + 2)
        waves = small.waves(size)
        return small.functions.basis, waves, 2 + np.arange(waves.shape[1]) // 2 * 2
    if isinstance(term, SketchedKernel) and getattr(term.kernel, "periodic", False):
        basis, waves = term.functions.basis, np.arange(1, size // 2 + 1)
        angles = 2 * np.pi * term.kernel.points(column.sample[:, None]) * waves
        values = basis.matrix(basis.locate(column.survey.pilot))
        functions = np.linalg.lstsq(values, np.hstack([np.sin(angles), np.cos(angles)]), 1e-8)[0]
        return basis, functions, np.tile(2 * waves, 2)
    bsplines = column.bsplines(max(size - 1, 2))
    places = column.scales.places(column.scales.blended, bsplines.greville)
    waves = np.arange(1, min(size + 1, len(column.scales.points) - 1))
    functions = np.hstack([line_of(column, bsplines), np.cos(np.pi * np.outer(places, waves))])
    return LocalBasis((bsplines,)), functions, np.append(1, waves + 1)


def _tensor(outer: Part, inner: Part) -> Part:
    """The products of two columns' functions. A factor must be the outer one."""
    if isinstance(outer, BSplines) and isinstance(inner, BSplines):
        return Tensor(outer, inner)
    assert isinstance(outer, Indicators)
    if isinstance(inner, Indicators):
        return Multiplied(None, (outer, inner))
    return Multiplied(inner, (outer,))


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
        margins = sorted(self.margins, key=lambda one: not one.columns[0].levels)
        bases, functions, orders = zip(*(_margin(one, self.size) for one in margins), strict=True)
        joined, places = join(bases)
        of_columns = averages.basis_means(self.columns[0].survey, joined)
        each = zip(places, functions, strict=True)
        centres = [of_columns[place] @ own for place, own in each]
        scales = (np.add.outer(orders[0] ** 4, orders[1] ** 4) ** -0.5).ravel()
        if all(isinstance(one, LocalBasis) for one in bases):
            basis: Basis = LocalBasis((_tensor(*(one.parts[0] for one in bases)),))
            # Each basis sums to one, so a constant is taken from every coefficient.
            penalised = np.kron(functions[0] - centres[0], functions[1] - centres[1]) * scales
        else:  # A periodic kernel's functions are dense.
            split = len(orders[0])
            loadings = np.zeros((joined.width, split + len(orders[1])))
            loadings[places[0], :split] = functions[0]
            loadings[places[1], split:] = functions[1]
            means = np.concatenate(centres)
            pairs = np.array(list(itertools.product(range(split), range(split, len(means)))))
            basis, penalised = Monomials(joined, loadings, means, math.inf, pairs), np.diag(scales)
        return Functions(basis, penalised[:, :0], penalised)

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

    @cached_property
    def names(self) -> list[str]:
        """Of each product's columns."""
        owners = regressors.coordinates(self.columns).owners[self.factors]
        return [":".join(self.columns[j].name for j in row) for row in owners]

    def build(self) -> Functions:
        points = regressors.coordinates(self.columns)
        survey = self.columns[0].survey
        x = regressors.weighted_support(survey, regressors.support(survey, points))
        spread = regressors.spreads(x, points)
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
    owners = regressors.coordinates(of).owners
    owned = [np.flatnonzero(owners == j).tolist() for j in range(len(of))]
    choices = (itertools.product(*chosen) for chosen in itertools.combinations(owned, order))
    factors = list(itertools.islice(itertools.chain.from_iterable(choices), most + 1))
    return [Products(tuple(of), np.array(factors), bound)] if len(factors) <= most else []


@dataclass(frozen=True, eq=False)
class Omitted(Term):
    """Stands for a term that a model takes in only if its residuals call for it, and it `fits`."""

    wanted: Term
    fits: bool
    sketch_size = 0
    complete = False

    def build(self) -> Functions:
        return Functions(LocalBasis(()), np.empty((0, 0)), np.empty((0, 0)))

    @cached_property
    def resolution(self) -> int:
        return self.wanted.sketch_size // GROWTH

    @cached_property
    def finer(self) -> Term | None:
        """What shows in the residuals has more detail beneath it, which would bias a test."""
        return (self.wanted.finer or self.wanted) if self.fits else None
