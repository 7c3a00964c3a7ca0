"""The unpenalised columns: the null model's polynomial and the covariates.

Chebyshev polynomials, made nearly orthonormal on the pilot rows, keep their Gram matrix well
conditioned. The constant is not among them: every pass carries it as a column of its own.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.factors import Factors
from rpkrr._ext import linalg, loops
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime import limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: What the pilot barely shows may be large elsewhere, so whitening stretches it only so far.
_LEAST_SPREAD = 1e-4
#: Up to this many columns, the compiled product is faster than BLAS's.
NARROW = 256
#: A covariate with more levels is absorbed, which is faster than a column for each.
MOST_DUMMIES = 64


def times(left: Array, right: Array) -> Array:
    """A matrix product, without BLAS's overhead when there is one inner term."""
    return left * right if left.shape[1] == 1 else left @ right


@dataclass(frozen=True, eq=False)
class LinearTerms:
    """Columns Z = (raw - mean) @ whitener.

    `powers` has a row of exponents for each polynomial term. A scaling is a centre and a scale
    for each column. `levels` counts each covariate's categories, and is 0 for numbers. A
    covariate that is `absorbed` has no columns, nor have any that are `crossed` with it: see
    `_solve/elimination.py`. Its levels may be `random`. Those that stand `apart` are terms.
    """

    intercept: bool
    powers: Array
    x_scaling: Array
    covariate_scaling: Array
    levels: tuple[int, ...]
    mean: Array
    whitener: Array
    absorbed: int | None = None
    crossed: tuple[int, ...] = ()
    random: bool = False
    apart: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return self.whitener.shape[1]

    @cached_property
    def factors(self) -> Factors:
        columns = () if self.absorbed is None else (self.absorbed, *self.crossed)
        return Factors(columns, tuple(self.levels[j] for j in columns))

    @property
    def has_mean(self) -> bool:
        """Whether the model has a constant of its own, which no fixed levels hold."""
        return self.random or (self.intercept and self.absorbed is None)

    @property
    def _dummies(self) -> list[int]:
        """The categorical covariates that have a column for each level."""
        without = {*self.factors.columns, *self.apart}
        return [j for j, count in enumerate(self.levels) if count and j not in without]

    def step(self, rows: int) -> int:
        """Cut a block length so that Z stays small, however many terms a column expands to."""
        return min(rows, max(2**17 // (self.width + 1), 512))

    def _parts(self, block: Block) -> Iterator[tuple[Array, Array]]:
        """Each run of raw columns before it is scaled, and its scaling."""
        if len(self.powers) == block.x.shape[1] and self.powers.sum(axis=1).max() == 1:
            yield block.x, self.x_scaling
        elif len(self.powers):
            terms = self._chebyshev((block.x - self.x_scaling[0]) * self.x_scaling[1])
            yield terms, _unscaled(len(self.powers))
        if self.levels:
            values = block.values["covariates"]
            if not any(self.levels):
                yield values, self.covariate_scaling
                return
            numeric = np.equal(self.levels, 0)
            yield (
                values[:, numeric],
                self.covariate_scaling[:, numeric],
            )
            for j in self._dummies:
                levels = np.arange(self.intercept, self.levels[j])
                yield (values[:, j, None] == levels).astype(float), _unscaled(len(levels))

    def centred(self, block: Block, mean: Array) -> Array:
        """raw − mean."""
        out, start = np.empty((len(block), len(mean))), 0
        for values, scaling in self._parts(block):
            own = slice(start, start + values.shape[1])
            centre, scale = np.ascontiguousarray(scaling, float)
            loops.standardise(np.asarray(values, float), centre, scale, mean[own], out[:, own])
            start = own.stop
        return out

    def _chebyshev(self, x: Array) -> Array:
        terms = np.ones((len(x), len(self.powers)))
        for j in np.flatnonzero(self.powers.any(axis=0)):
            column, powers = x[:, j], self.powers[:, j]
            terms *= np.polynomial.chebyshev.chebvander(column, powers.max())[:, powers]
        return terms

    def columns(self, block: Block) -> Array:
        if not self.width:
            return np.empty((len(block), 0))
        centred = self.centred(block, self.mean)
        if 1 < self.width <= NARROW:
            return loops.times(centred, self.whitener)
        return times(centred, self.whitener)

    def level_names(self, encoding: Encoding, j: int) -> list[str]:
        label = encoding.labels[j]
        return [f"{label}={level}" for level in encoding.codes[j].levels[self.intercept :]]

    def slopes(self, encoding: Encoding | None) -> tuple[tuple[str, ...], Array]:
        """Name the covariates' coefficients, and give the change in Z for one unit of each."""
        if encoding is None:
            return (), np.empty((0, self.width))
        numeric = np.flatnonzero(np.equal(self.levels, 0))
        names = [encoding.labels[j] for j in numeric]
        for j in self._dummies:
            names += self.level_names(encoding, j)
        units = np.ones(len(names))
        units[: len(numeric)] = self.covariate_scaling[1, numeric]
        return tuple(names), self.whitener[len(self.powers) :] * units[:, None]


def _unscaled(columns: int) -> Array:
    return np.array([np.zeros(columns), np.ones(columns)])


def _scaling(bounds: Array, centred: bool) -> Array:
    low, high = bounds
    centre = (low + high) * (centred / 2)
    reach = np.maximum(high - centre, centre - low)
    return np.array([centre, 1 / np.where(reach > 0, reach, 1.0)])


def _powers(numeric: list[int], d: int, degree: int) -> Array:
    """The exponents of every monomial in the `numeric` ones of d columns, up to this degree."""
    orders = range(1, degree + 1) if numeric else ()
    choices = (itertools.combinations_with_replacement(numeric, order) for order in orders)
    terms = [np.bincount(term, minlength=d) for term in itertools.chain.from_iterable(choices)]
    return np.array(terms, np.intp).reshape(-1, d)


def _to_absorb(levels: tuple[int, ...], intercept: bool) -> list[int]:
    """The largest factor; and the other large ones, if they are too many to have columns.

    Absorbed levels include a constant. A model without one keeps its columns while it can.
    """
    large = [j for j, count in enumerate(levels) if count > MOST_DUMMIES]
    large.sort(key=lambda j: -levels[j])
    columns = sum(max(count - 1, 1) for count in levels)
    if not large or (not intercept and columns + len(levels) <= limits.NULL_TERMS):
        return []
    return large[:1] if columns - levels[large[0]] < limits.NULL_TERMS else large


def linear_terms(
    degree: int, encodings: dict[str, Encoding], ranges: dict[str, Array], pilot: Block
) -> LinearTerms:
    """A polynomial in x's numeric columns, and the covariates. Degree -1 has no constant."""
    covariates = encodings.get("covariates")
    numeric = [j for j, code in enumerate(encodings["x"].codes) if not code.labelled]
    levels = tuple(len(code.levels) for code in covariates.codes) if covariates else ()
    absorbed = _to_absorb(levels, degree >= 0)
    intercept = degree >= 0 or bool(absorbed)
    count = math.comb(len(numeric) + min(degree, 10**9), len(numeric)) - 1 if degree >= 0 else 0
    widths = {j: level - intercept if level else 1 for j, level in enumerate(levels)}
    widths = {j: width for j, width in widths.items() if j not in absorbed}
    way_out = "lower the degree of null"
    if covariates is not None and sum(widths.values()) > count:
        widest = max(widths, key=widths.__getitem__)
        way_out = f"use fewer covariates, of which {covariates.labels[widest]} takes the most"
    count += sum(widths.values())
    limits.require_within(count, limits.NULL_TERMS, "the null model", "terms", way_out)
    terms = LinearTerms(
        intercept=intercept,
        powers=_powers(numeric, pilot.x.shape[1], degree),
        x_scaling=_scaling(ranges["x"], True),
        covariate_scaling=_scaling(ranges["covariates"], intercept) if levels else np.empty((2, 0)),
        levels=levels,
        mean=np.empty(0),
        whitener=np.empty((0, 0)),
        absorbed=absorbed[0] if absorbed else None,
        crossed=tuple(absorbed[1:]),
    )
    if not count:
        return terms
    raw = terms.centred(pilot, np.zeros(count))
    mean = raw.mean(axis=0) * intercept
    centred = (raw - mean) / math.sqrt(len(raw))
    if len(raw) < count:
        centred = np.vstack([centred, np.zeros((count - len(raw), count))])
    _, singular, right = linalg.svd(centred)
    whitener = (right.T / np.maximum(singular, _LEAST_SPREAD)) @ right
    return replace(terms, mean=mean, whitener=whitener)


def only_levels(
    encodings: dict[str, Encoding], absorbed: Sequence[int], random: bool
) -> LinearTerms:
    """For covariates that are all factors: these are absorbed, and the others are terms.

    Random levels leave part of the constant, which must be swept as other columns are. So it is
    then a column of Z, the monomial of degree 0.
    """
    levels, d = (
        tuple(len(code.levels) for code in encodings["covariates"].codes),
        len(encodings["x"].codes),
    )
    absorbed, count = sorted(absorbed, key=lambda j: -levels[j]), int(random)
    return LinearTerms(
        intercept=not random,
        powers=np.zeros((count, d), np.intp),
        x_scaling=_unscaled(d),
        covariate_scaling=_unscaled(len(levels)),
        levels=levels,
        mean=np.zeros(count),
        whitener=np.eye(count),
        absorbed=absorbed[0] if absorbed else None,
        crossed=tuple(absorbed[1:]),
        random=random,
        apart=tuple(j for j in range(len(levels)) if j not in absorbed),
    )
