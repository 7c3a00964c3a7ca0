"""The main pass: XᵀWX, XᵀWr and rᵀWr, for the design X, weights W and residuals r."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from rpkrr._bases.design import Design, DesignRows, PreparedCoef
from rpkrr._bases.linear import NARROW
from rpkrr._ext import linalg, loops, reading
from rpkrr._input.rows import SUMS_BYTES
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._sweep.survey import Survey

#: A part pays for each page of sums that are written at random. They are counted at this many times
#: their size, which makes the parts fewer.
_SCARCE = 4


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


class ResidualReader(Protocol):
    """How the passes read the responses. It must pickle, since Dask ships it."""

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
class LevelMeans:
    """Each absorbed level's total weight, and its coefficients in the fits of X and of r.

    For one fixed factor those are its weighted means. `between`, `cross` and `squares` are the
    parts of XᵀWX, XᵀWr and rᵀWr that the levels explain. Random levels have a `penalty`. Among
    several factors, some levels are `redundant`.
    """

    weights: Array
    design: Array
    residuals: Array
    between: Array
    cross: Array
    squares: Array
    penalty: float | None = None
    redundant: int = 0

    def select(self, which: Array) -> "LevelMeans":
        residuals, cross = self.residuals[:, which], self.cross[:, which]
        return replace(self, residuals=residuals, cross=cross, squares=self.squares[which])

    def plus(self, coef: Array) -> "LevelMeans":
        cross = self.cross + self.between @ coef
        squares = np.maximum(self.squares + np.sum(coef * (self.cross + cross), axis=0), 0.0)
        return replace(
            self, residuals=self.residuals + self.design @ coef, cross=cross, squares=squares
        )


@dataclass(frozen=True)
class CrossProducts:
    """XᵀWX, XᵀWr and the diagonal of rᵀWr; and a family's deviance and its rows that are certain.

    With `levels`, X and r are less their means within each level.
    """

    gram: Array
    cross: Array
    squares: Array
    deviance: float = 0.0
    certain: int = 0
    levels: LevelMeans | None = None

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        sums = self.gram + other.gram, self.cross + other.cross, self.squares + other.squares
        return CrossProducts(*sums)

    @cached_property
    def whole_gram(self) -> Array:
        """XᵀWX for X as it is, with the part that absorbed levels explain."""
        return self.gram if self.levels is None else self.gram + self.levels.between

    def select(self, which: Array) -> "CrossProducts":
        levels = self.levels and self.levels.select(which)
        return replace(self, cross=self.cross[:, which], squares=self.squares[which], levels=levels)

    def plus(self, coef: Array) -> "CrossProducts":
        """The cross products of r + X @ coef."""
        cross = self.cross + self.gram @ coef
        squares = self.squares + np.sum(coef * (self.cross + cross), axis=0)
        levels = self.levels and self.levels.plus(coef)
        return replace(self, cross=cross, squares=squares, levels=levels)


@dataclass(frozen=True)
class RunningSums:
    """Cross products so far: Fᵀ W [F, 1, Z, r] as the basis keeps it, and [1, Z]ᵀ W [1, Z, r].

    `counts` are the deviance and the rows that are certain.
    """

    curved: Array
    linear: Array
    squares: Array
    counts: Array

    @classmethod
    def zeros(cls, design: Design, responses: int) -> "RunningSums":
        p = design.linear.width
        linear = np.zeros((1 + p, 1 + p + responses))
        return cls(design.basis.zeros(p + responses), linear, np.zeros(responses), np.zeros(2))

    def __add__(self, other: "RunningSums") -> "RunningSums":
        return RunningSums(
            self.curved + other.curved,
            self.linear + other.linear,
            self.squares + other.squares,
            self.counts + other.counts,
        )

    def include(self, design: Design, rows: DesignRows, residuals: WeightedResiduals) -> None:
        """Add a block's products to these sums."""
        z, r, w = rows.linear, residuals.values, residuals.weights
        p = z.shape[1]
        design.basis.add(self.curved, rows.located, w, reading.side_by_side([z, r]) if p else r)
        weighted = r if w is None else r * w[:, None]
        self.linear[0, 0] += len(r) if w is None else np.einsum("i->", w)
        self.linear[0, 1 + p :] += np.einsum("ij->j", weighted)
        self.squares[:] += np.einsum("ij,ij->j", r, weighted)
        if p:
            # [Z, 1, r]ᵀ W Z, on and below its diagonal.
            with_z = loops.aligned(p + 1 + r.shape[1], loops.padded(p))
            loops.add_gram(z, w, r, with_z)
            linalg.mirror(with_z[:p, :p].T)
            self.linear[1:, 1 : 1 + p] += with_z[:p, :p]
            self.linear[0, 1 : 1 + p] += with_z[p, :p]
            self.linear[1:, 1 + p :] += with_z[p + 1 :, :p].T
        self.counts[:] += residuals.deviance, residuals.certain

    def include_linear(self, design: Design, block: Block, fit: PreparedCoef) -> None:
        """`include` with one compiled loop for Z and the unweighted residual from this fit."""
        linear, y = design.linear, block.values["y"][:, 0]
        dense, gram = loops.linear_residuals(
            linear.centred(block, linear.mean),
            linear.whitener,
            fit.linear[:, 0],
            y,
            fit.constant[0],
        )
        design.basis.add(self.curved, design.basis.locate(block), None, dense)
        self.linear[:] += gram[:-1]
        self.squares[0] += gram[-1, -1]

    def finish(self, design: Design) -> CrossProducts:
        one, width = design.constant, design.width
        products = np.empty((width, width + len(self.squares)))
        products[:one], products[one:, one:] = design.basis.finish(self.curved), self.linear
        linalg.mirror(products[:, :width])
        gram, cross = products[:, :width].copy(), products[:, width:]
        return CrossProducts(gram, cross, self.squares, float(self.counts[0]), int(self.counts[1]))


def _sums(residuals: ResidualReader, blocks: Iterable[Block]) -> RunningSums:
    design = residuals.design
    sums = RunningSums.zeros(design, residuals.count)
    for block in blocks:
        rows = design.rows(block)
        sums.include(design, rows, residuals.at(block, rows))
    return sums


def _plain_sums(design: Design, fit: PreparedCoef, blocks: Iterable[Block]) -> RunningSums:
    """`_sums` in compiled loops, for the commonest case: r is y less a fit of [1, Z]."""
    sums = RunningSums.zeros(design, 1)
    for block in blocks:
        if design.linear.width:
            sums.include_linear(design, block, fit)
            continue
        y, centre = block.values["y"][:, 0], float(fit.constant[0])
        totals = design.basis.add_centred(sums.curved, block, y, centre)
        sums.linear[0] += len(block), totals.sum
        sums.squares[0] += totals.squares
    return sums


def _sparse_products(residuals: ResidualReader, blocks: Iterable[Block]) -> CrossProducts:
    """For r = S − b, XᵀWr = XᵀWS − XᵀW1 bᵀ, and rᵀWr = SᵀWS − 2b 1ᵀWS + b² 1ᵀW1."""
    design, k, one = residuals.design, residuals.count, residuals.design.constant
    sums = RunningSums.zeros(design, 0)
    with_stored, squares, b = np.zeros((k, design.width)), np.zeros(k), np.zeros(k)
    for block in blocks:
        found, rows = residuals.sparse_at(block), design.rows(block.without_y())
        stored, b, w = found.stored, found.constant, found.weights
        sums.include(design, rows, WeightedResiduals(block.x[:, :0], w))
        weighted = stored.copy()
        if w is not None:
            weighted.data *= w[found.entry_rows]
        with_stored[:, :one] += design.basis.sparse_products(rows.located, weighted)
        with_stored[:, one:] += weighted.T @ np.column_stack([np.ones(len(block)), rows.linear])
        squares += np.bincount(stored.indices, weighted.data * stored.data, k)
    gram = sums.finish(design).gram
    squares += b * (b * gram[one, one] - 2 * with_stored[:, one])
    return CrossProducts(gram, with_stored.T - np.outer(gram[one], b), squares)


def scattered_bytes(numbers: int) -> int:
    """As sums that are written at random are counted. That alone never leaves a single part."""
    size = np.dtype(float).itemsize * numbers
    return max(min(_SCARCE * size, SUMS_BYTES), size)


def sum_bytes(design: Design) -> int:
    """Cross products, however large, leave work for two threads."""
    return min(scattered_bytes(design.basis.scattered_sums), SUMS_BYTES)


def is_plain(survey: Survey, residuals: ResidualReader) -> bool:
    """Whether the compiled loops can form the residual: y is one dense column, without weights."""
    one_dense = len(survey.responses) == 1 and not survey.has_sparse_y
    return one_dense and residuals.plain and "weights" not in survey.ranges


def cross_products(survey: Survey, residuals: ResidualReader) -> CrossProducts:
    design = residuals.design
    if survey.has_sparse_y and residuals.scales_y:
        return survey.reduce(partial(_sparse_products, residuals), design.step, "summarising")
    job = partial(_sums, residuals)
    if is_plain(survey, residuals) and design.linear.width <= NARROW:
        fit = design.prepare(residuals.coef)
        job = partial(_plain_sums, design, fit) if fit.curved is None else job
    return survey.reduce(job, design.step, "summarising", sum_bytes=sum_bytes(design)).finish(
        design
    )
