"""The main pass: XᵀWX, XᵀWr and rᵀWr, for the design X, weights W and residuals r."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from rpkrr._bases.design import Coefficients, Design, DesignRows
from rpkrr._bases.linear import NARROW
from rpkrr._ext import linalg, loops, reading
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._runtime.types import Array

#: Cells of X that multiply a sparse y at once: 4 MB, about what each product adds to.
_SPARSE_CELLS = 2**19


@dataclass(frozen=True)
class WeightedResiduals:
    """A block's residuals, a column for each response, and their weights if those are unequal.

    A family gives the block's `deviance` too.
    """

    values: Array
    weights: Array | None
    deviance: float = 0.0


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


class Residuals(Protocol):
    """How the passes read the responses. It must pickle, since Dask ships it."""

    @property
    def linear_fit(self) -> Coefficients | None:
        """The fit, if there is one residual and it is simply y less a fit of [1, Z]."""

    @property
    def count(self) -> int:
        """The number of responses."""

    @property
    def centre(self) -> float | None:
        """c, if there is one unweighted residual and it is simply y − c."""

    @property
    def scales_y(self) -> bool:
        """Whether the residuals are y with its rows and columns scaled, less a constant each."""

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals: ...

    def sparse_at(self, block: Block) -> SparseResiduals:
        """`at` for a sparse y, at the cost of its stored values. It needs `scales_y`."""


@dataclass(frozen=True)
class LevelMeans:
    """Each absorbed level's total weight, and its weighted means of X (but 1) and of the residuals.

    `between` is the part of XᵀWX that the levels explain.
    """

    weights: Array
    design: Array
    residuals: Array
    between: Array


@dataclass(frozen=True)
class CrossProducts:
    """XᵀWX, XᵀWr and the diagonal of rᵀWr; and a family's deviance.

    With `levels`, X and r are less their means within each level.
    """

    gram: Array
    cross: Array
    squares: Array
    deviance: float = 0.0
    levels: LevelMeans | None = None

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        return CrossProducts(
            self.gram + other.gram,
            self.cross + other.cross,
            self.squares + other.squares,
            self.deviance + other.deviance,
        )

    def select(self, which: Array) -> "CrossProducts":
        levels = self.levels and replace(self.levels, residuals=self.levels.residuals[:, which])
        return replace(self, cross=self.cross[:, which], squares=self.squares[which], levels=levels)

    def plus(self, coef: Array) -> "CrossProducts":
        """The cross products of r + X @ coef."""
        cross = self.cross + self.gram @ coef
        squares = self.squares + np.sum(coef * (self.cross + cross), axis=0)
        levels = self.levels
        if levels is not None:
            levels = replace(levels, residuals=levels.residuals + levels.design @ coef)
        return replace(self, cross=cross, squares=squares, levels=levels)


@dataclass(frozen=True)
class RunningSums:
    """Cross products so far: Fᵀ W [F, 1, Z, r] as the basis keeps it, and [1, Z]ᵀ W [1, Z, r]."""

    curved: Array
    linear: Array
    squares: Array
    deviance: Array

    @classmethod
    def zeros(cls, design: Design, responses: int) -> "RunningSums":
        p = design.linear.width
        linear = np.zeros((1 + p, 1 + p + responses))
        return cls(design.basis.zeros(p + responses), linear, np.zeros(responses), np.zeros(1))

    def __add__(self, other: "RunningSums") -> "RunningSums":
        return RunningSums(
            self.curved + other.curved,
            self.linear + other.linear,
            self.squares + other.squares,
            self.deviance + other.deviance,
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
        self.deviance[0] += residuals.deviance

    def include_linear(self, design: Design, block: Block, fit: Coefficients) -> None:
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
        return CrossProducts(gram, cross, self.squares, float(self.deviance[0]))


def _block_sums(design: Design, residuals: Residuals, blocks: Iterable[Block]) -> RunningSums:
    sums = RunningSums.zeros(design, residuals.count)
    fit = residuals.linear_fit if 0 < design.linear.width <= NARROW else None
    for block in blocks:
        if fit is not None and block.weights is None and isinstance(block.values["y"], np.ndarray):
            sums.include_linear(design, block, fit)
            continue
        rows = design.rows(block)
        sums.include(design, rows, residuals.at(block, rows))
    return sums


def _sums(design: Design, residuals: Residuals, part: Part) -> RunningSums:
    return _block_sums(design, residuals, part.blocks(design.step))


def _centred_sums(design: Design, centre: float, part: Part) -> RunningSums:
    """`_sums` in one compiled loop, for the commonest case: r = y − centre, and no Z."""
    sums = RunningSums.zeros(design, 1)
    for block in part.blocks(design.step):
        totals = design.basis.add_centred(sums.curved, block, block.values["y"][:, 0], centre)
        sums.linear[0] += len(block), totals.sum
        sums.squares[0] += totals.squares
    return sums


def _sparse_products(
    design: Design, residuals: Residuals, blocks: Iterable[Block]
) -> CrossProducts:
    """For r = S − b, XᵀWr = XᵀWS − XᵀW1 bᵀ, and rᵀWr = SᵀWS − 2b 1ᵀWS + b² 1ᵀW1."""
    k, sums = residuals.count, RunningSums.zeros(design, 0)
    with_stored, squares, b = np.zeros((k, design.width)), np.zeros(k), np.zeros(k)
    for block in blocks:
        found, matrices = residuals.sparse_at(block), []
        stored, b, w = found.stored, found.constant, found.weights
        for start in range(0, len(block), design.step):
            some = slice(start, start + design.step)
            rows = design.rows(block.without_y()[some])
            no_residuals = WeightedResiduals(block.x[some, :0], None if w is None else w[some])
            sums.include(design, rows, no_residuals)
            matrices.append(design.matrix(rows))
        weighted = stored.copy()
        if w is not None:
            weighted.data *= w[found.entry_rows]
        with_stored += weighted.T @ np.vstack(matrices)
        squares += np.bincount(stored.indices, weighted.data * stored.data, k)
    gram, one = sums.finish(design).gram, design.constant
    squares += b * (b * gram[one, one] - 2 * with_stored[:, one])
    return CrossProducts(gram, with_stored.T - np.outer(gram[one], b), squares)


def _sparse_step(design: Design) -> int:
    return max(_SPARSE_CELLS // design.width, 1)


def _sparse_part(design: Design, residuals: Residuals, part: Part) -> CrossProducts:
    return _sparse_products(design, residuals, part.blocks(_sparse_step(design)))


def plain_centre(rows: Rows, residuals: Residuals) -> float | None:
    """c in the commonest case: y is one dense column, r = y − c, and there is no Z or weight."""
    one_dense = len(rows.encodings["y"].codes) == 1 and not rows.sparse
    return residuals.centre if one_dense and "weights" not in rows.encodings else None


def cross_products(rows: Rows, design: Design, residuals: Residuals) -> CrossProducts:
    if "y" in rows.sparse and residuals.scales_y:
        return rows.reduce(partial(_sparse_part, design, residuals), operator.add, "summarising")
    job = partial(_sums, design, residuals)
    if (centre := plain_centre(rows, residuals)) is not None:
        job = partial(_centred_sums, design, centre)
    return rows.reduce(job, operator.add, "summarising").finish(design)


def block_products(block: Block, design: Design, residuals: Residuals) -> CrossProducts:
    """The same, for rows that are at hand."""
    if block.has_sparse_y and residuals.scales_y:
        return _sparse_products(design, residuals, block.split(_sparse_step(design)))
    return _block_sums(design, residuals, block.split(design.step)).finish(design)
