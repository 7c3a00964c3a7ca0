"""The unpenalised columns: the null model's polynomial and the covariates.

Chebyshev polynomials, made nearly orthonormal on the pilot rows, keep their Gram matrix well
conditioned. The constant is not among them: every pass carries it as a column of its own.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._ext import linalg
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime import limits
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored, renamed

#: What the pilot barely shows may be large elsewhere, so whitening stretches it only so far.
_LEAST_SPREAD = 1e-4


def times(left: Array, right: Array) -> Array:
    """A matrix product, without BLAS's overhead when there is one inner term."""
    return left * right if left.shape[1] == 1 else left @ right


@dataclass(frozen=True, eq=False)
class LinearTerms(Stored, tag="side"):
    """Columns Z = (raw - mean) @ whitener.

    `powers` has a row of exponents for each polynomial term. A scaling is a centre and a scale
    for each column. `levels` counts each covariate's categories, and is 0 for numbers.
    """

    intercept: bool
    powers: Array
    x_scaling: Array
    covariate_scaling: Array
    levels: tuple[int, ...]
    mean: Array
    whitener: Array

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        names = {"x_frame": "x_scaling", "covariate_frame": "covariate_scaling", "mix": "whitener"}
        return renamed(fields, **names)

    @property
    def width(self) -> int:
        return self.whitener.shape[1]

    def step(self, rows: int) -> int:
        """Cut a block length so that Z stays small, however many terms a column expands to."""
        return min(rows, max(2**19 // (self.width + 1), 256))

    def _raw(self, block: Block) -> Array:
        parts = []
        if len(self.powers):
            x = (block.x - self.x_scaling[0]) * self.x_scaling[1]
            plain = len(self.powers) == x.shape[1] and self.powers.sum(axis=1).max() == 1
            parts.append(x if plain else self._chebyshev(x))
        if self.levels:
            values = block.values["covariates"]
            numeric = np.equal(self.levels, 0)
            centre, scale = self.covariate_scaling[:, numeric]
            parts.append(((values if numeric.all() else values[:, numeric]) - centre) * scale)
            for j in np.flatnonzero(~numeric):
                parts.append(values[:, j, None] == np.arange(self.intercept, self.levels[j]))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _chebyshev(self, x: Array) -> Array:
        terms = np.ones((len(x), len(self.powers)))
        for column, powers in zip(x.T, self.powers.T, strict=True):
            terms *= np.polynomial.chebyshev.chebvander(column, powers.max())[:, powers]
        return terms

    def columns(self, block: Block) -> Array:
        if not self.width:
            return np.empty((len(block), 0))
        return times(self._raw(block) - self.mean, self.whitener)

    def slopes(self, encoding: Encoding | None) -> tuple[tuple[str, ...], Array]:
        """Name the covariates' coefficients, and give the change in Z for one unit of each."""
        if encoding is None:
            return (), np.empty((0, self.width))
        numeric = np.flatnonzero(np.equal(self.levels, 0))
        names = [encoding.labels[j] for j in numeric]
        for label, code in zip(encoding.labels, encoding.codes, strict=True):
            names += [f"{label}={level}" for level in code.levels[self.intercept :]]
        units = np.ones(len(names))
        units[: len(numeric)] = self.covariate_scaling[1, numeric]
        return tuple(names), self.whitener[len(self.powers) :] * units[:, None]


def _scaling(bounds: Array, centred: bool) -> Array:
    centre = bounds.mean(axis=0) * centred
    reach = np.abs(bounds - centre).max(axis=0)
    return np.array([centre, 1 / np.where(reach > 0, reach, 1.0)])


def _powers(numeric: list[int], d: int, degree: int) -> Array:
    """The exponents of every monomial in the `numeric` ones of d columns, up to this degree."""
    orders = range(1, degree + 1) if numeric else ()
    choices = (itertools.combinations_with_replacement(numeric, order) for order in orders)
    terms = [np.bincount(term, minlength=d) for term in itertools.chain.from_iterable(choices)]
    return np.array(terms, np.intp).reshape(-1, d)


def linear_terms(
    degree: int, encodings: dict[str, Encoding], ranges: dict[str, Array], pilot: Block
) -> LinearTerms:
    """A polynomial in x's numeric columns, and the covariates. Degree -1 has no constant."""
    covariates = encodings.get("covariates")
    numeric = [j for j, code in enumerate(encodings["x"].codes) if not code.labelled]
    d = len(numeric)
    intercept = degree >= 0
    levels = tuple(len(code.levels) for code in covariates.codes) if covariates else ()
    count = math.comb(d + min(degree, 10**9), d) - 1 if intercept else 0
    count += sum(level - intercept if level else 1 for level in levels)
    way_out = "lower the degree of null, or use fewer covariates"
    limits.require_within(count, limits.NULL_TERMS, "the null model", "terms", way_out)
    terms = LinearTerms(
        intercept=intercept,
        powers=_powers(numeric, pilot.x.shape[1], degree),
        x_scaling=_scaling(ranges["x"], True),
        covariate_scaling=_scaling(ranges["covariates"], intercept) if levels else np.empty((2, 0)),
        levels=levels,
        mean=np.empty(0),
        whitener=np.empty((0, 0)),
    )
    if not count:
        return terms
    raw = terms._raw(pilot)
    mean = raw.mean(axis=0) * intercept
    centred = (raw - mean) / math.sqrt(len(raw))
    if len(raw) < count:
        centred = np.vstack([centred, np.zeros((count - len(raw), count))])
    _, singular, right = linalg.svd(centred)
    whitener = (right.T / np.maximum(singular, _LEAST_SPREAD)) @ right
    return replace(terms, mean=mean, whitener=whitener)
