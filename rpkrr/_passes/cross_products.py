"""The main pass: XᵀWX, XᵀWr and rᵀWr, for the design X, weights W and residuals r."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._ext import loops
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class WeightedResiduals:
    """A block's residuals, a column for each response, and their weights if those are unequal.

    A family gives the block's `deviance` too.
    """

    values: Array
    weights: Array | None
    deviance: float = 0.0


class Residuals(Protocol):
    """How the passes read the responses. It must pickle, since Dask ships it."""

    @property
    def count(self) -> int:
        """The number of responses."""

    @property
    def centre(self) -> float | None:
        """c, if there is one unweighted residual and it is simply y − c."""

    def at(self, block: Block, rows: DesignRows) -> WeightedResiduals: ...


@dataclass(frozen=True)
class CrossProducts:
    """XᵀWX, XᵀWr and the diagonal of rᵀWr; and a family's deviance."""

    gram: Array
    cross: Array
    squares: Array
    deviance: float = 0.0

    def select(self, which: Array) -> "CrossProducts":
        return replace(self, cross=self.cross[:, which], squares=self.squares[which])

    def plus(self, coef: Array) -> "CrossProducts":
        """The cross products of r + X @ coef."""
        cross = self.cross + self.gram @ coef
        squares = self.squares + np.sum(coef * (self.cross + cross), axis=0)
        return replace(self, cross=cross, squares=squares)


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
        design.basis.add(self.curved, rows.located, w, loops.side_by_side([z, r]) if p else r)
        weighted = r if w is None else r * w[:, None]
        self.linear[0, 0] += len(r) if w is None else np.einsum("i->", w)
        self.linear[0, 1 + p :] += np.einsum("ij->j", weighted)
        self.squares[:] += np.einsum("ij,ij->j", r, weighted)
        if p:
            # [Z, 1, r]ᵀ W Z, on and below its diagonal.
            with_z = loops.aligned(p + 1 + r.shape[1], loops.padded(p))
            loops.add_gram(z, w, r, with_z)
            self.linear[1:, 1 : 1 + p] += np.tril(with_z[:p, :p]) + np.tril(with_z[:p, :p], -1).T
            self.linear[0, 1 : 1 + p] += with_z[p, :p]
            self.linear[1:, 1 + p :] += with_z[p + 1 :, :p].T
        self.deviance[0] += residuals.deviance

    def finish(self, design: Design) -> CrossProducts:
        top = design.basis.finish(self.curved)
        bottom = np.hstack([top[:, design.constant : design.width].T, self.linear])
        bottom[1:, design.constant] = self.linear[0, 1 : len(self.linear)]
        gram, cross = np.split(np.vstack([top, bottom]), [design.width], axis=1)
        return CrossProducts((gram + gram.T) / 2, cross, self.squares, float(self.deviance[0]))


def _block_sums(design: Design, residuals: Residuals, blocks: Iterable[Block]) -> RunningSums:
    sums = RunningSums.zeros(design, residuals.count)
    for block in blocks:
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


def cross_products(rows: Rows, design: Design, residuals: Residuals) -> CrossProducts:
    job = partial(_sums, design, residuals)
    if residuals.centre is not None and "weights" not in rows.encodings:
        job = partial(_centred_sums, design, residuals.centre)
    return rows.reduce(job, operator.add, "summarising").finish(design)


def block_products(block: Block, design: Design, residuals: Residuals) -> CrossProducts:
    """The same, for rows that are at hand."""
    return _block_sums(design, residuals, block.split(design.step)).finish(design)
