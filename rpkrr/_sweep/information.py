"""The main want: XᵀWX, XᵀWr and rᵀWr, for the design X, the weights W and the residuals r."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._bases.coded import CodedBasis
from rpkrr._bases.design import Design, DesignRows, PreparedCoef
from rpkrr._bases.linear import NARROW
from rpkrr._ext import glm, linalg, loops, reading
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import Point, WeightedResiduals
from rpkrr._sweep.sums import CrossProducts
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import LaneReading, LaneWant, Reading, Want

#: The most sums that one lane may have. Those of a vector then stay in the last cache, since a
#: sweep touches only a small part of them.
_LANE_SUMS = 2**20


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
        w, p = None if w is None else np.ascontiguousarray(w), z.shape[1]
        design.basis.add(self.curved, rows.located, w, reading.side_by_side([z, r]) if p else r)
        if r.shape[1] == 1:
            weight, total, squares = glm.totals(w, np.ascontiguousarray(r[:, 0]))
        else:
            weight = len(r) if w is None else np.einsum("i->", w)
            weighted = r if w is None else r * w[:, None]
            total, squares = np.einsum("ij->j", weighted), np.einsum("ij,ij->j", r, weighted)
        self.linear[0, 0] += weight
        self.linear[0, 1 + p :] += total
        self.squares[:] += squares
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
            linear.centred(block),
            linear.whitener,
            fit.linear[:, 0],
            y,
            fit.constant[0],
        )
        design.basis.add(self.curved, design.basis.locate(block), None, dense)
        self.linear[:] += gram[:-1]
        self.squares[0] += gram[-1, -1]

    def finish(self, design: Design) -> CrossProducts:
        return self.beside(design, design.basis.finish(self.curved))

    def beside(self, design: Design, curved: Array) -> CrossProducts:
        """With Fᵀ W [F, 1, Z, r] as it has been finished."""
        one, width = design.constant, design.width
        products = np.empty((width, width + len(self.squares)))
        products[:one], products[one:, one:] = curved, self.linear
        linalg.mirror(products[:, :width])
        gram, cross = products[:, :width].copy(), products[:, width:]
        return CrossProducts(gram, cross, self.squares, float(self.counts[0]), int(self.counts[1]))


@dataclass(frozen=True)
class GramOfLanes(LaneWant):
    """Each lane's cross products; or if `squared`, its Σ (w r)² X Xᵀ alone.

    The sums are those of the basis, and then by lane Σ w, Σ w r, Σ w r², the deviance and the rows
    that are certain.
    """

    design: Design
    basis: CodedBasis
    squared: bool

    @classmethod
    def of(cls, design: Design, squared: bool) -> "GramOfLanes | None":
        basis = design.basis
        if design.linear.width or not isinstance(basis, CodedBasis):
            return None
        return cls(design, basis, squared) if 0 < basis.scattered_sums <= _LANE_SUMS else None

    def zeros(self) -> Array:
        sums = np.empty(2, object)
        sums[0] = self.basis.zeros(int(not self.squared), loops.lanes())
        sums[1] = np.zeros((5, loops.lanes()))
        return sums

    def add(self, sums: Array, reading: LaneReading) -> Array:
        found, located = reading.residuals, reading.coded.rows.located
        scores, totals = glm.scores(found.weights, found.values, self.squared)
        if self.squared:
            self.basis.add_lanes(sums[0], located, scores, scores[:, :0])
        else:
            weights = np.ones(1) if found.weights is None else found.weights
            weights = np.ascontiguousarray(np.broadcast_to(weights, scores.shape))
            self.basis.add_lanes(sums[0], located, weights, scores)
        sums[1] += np.vstack([totals, found.deviance, found.certain])
        return sums

    def closed(self, sums: Array) -> Array:
        """The table is applied in each part, since its results are far smaller to add."""
        sums[0] = self.basis.finish_lanes(sums[0], loops.lanes())
        return sums

    def finish(self, sums: Array) -> list[Any]:
        found: list[Any] = []
        each = zip(sums[0], sums[1].T, strict=True)
        for curved, totals in each:
            if self.squared:
                own = RunningSums(curved, totals[None, 1:2], totals[:0], totals[3:])
                found.append(own.beside(self.design, curved).gram)
            else:
                own = RunningSums(curved, totals[None, :2], totals[2:3], totals[3:])
                found.append(own.beside(self.design, curved))
        return found


@dataclass(frozen=True)
class Information(Want[CrossProducts]):
    """A point that `is_plain`, and fits only a few linear terms, has those as its `linear_fit`."""

    at: Point
    linear_fit: PreparedCoef | None = None

    @property
    def numbers(self) -> int:
        return self.at.design.basis.scattered_sums

    def zeros(self) -> RunningSums:
        return RunningSums.zeros(self.at.design, self.at.count)

    def add(self, sums: RunningSums, reading: Reading) -> RunningSums:
        if self.linear_fit is None:
            sums.include(self.at.design, reading.rows, reading.residuals)
        else:
            sums.include_linear(self.at.design, reading.block, self.linear_fit)
        return sums

    def finish(self, sums: RunningSums) -> CrossProducts:
        return sums.finish(self.at.design)

    @classmethod
    def in_lanes(cls, design: Design) -> LaneWant | None:
        return GramOfLanes.of(design, squared=False)


@dataclass(frozen=True)
class _SparseSums:
    """XᵀWX so far; SᵀWX and the diagonal of SᵀWS for the stored values S; and the constants b."""

    gram: RunningSums
    with_stored: Array
    squares: Array
    constant: Array | None = None

    def __add__(self, other: "_SparseSums") -> "_SparseSums":
        return _SparseSums(
            self.gram + other.gram,
            self.with_stored + other.with_stored,
            self.squares + other.squares,
            other.constant if self.constant is None else self.constant,
        )


@dataclass(frozen=True)
class SparseInformation(Want[CrossProducts]):
    """For r = S − b, XᵀWr = XᵀWS − XᵀW1 bᵀ, and rᵀWr = SᵀWS − 2b 1ᵀWS + b² 1ᵀW1."""

    at: Point

    @property
    def takes_a_lane(self) -> bool:
        return False

    def zeros(self) -> _SparseSums:
        design, count = self.at.design, self.at.count
        with_stored = np.zeros((count, design.width))
        return _SparseSums(RunningSums.zeros(design, 0), with_stored, np.zeros(count))

    def add(self, sums: _SparseSums, reading: Reading) -> _SparseSums:
        design, found, rows = self.at.design, reading.sparse, reading.rows
        stored, w, one = found.stored, found.weights, design.constant
        sums.gram.include(design, rows, WeightedResiduals(rows.linear[:, :0], w))
        weighted = stored.copy()
        if w is not None:
            weighted.data *= w[found.entry_rows]
        others = np.column_stack([np.ones(len(rows.linear)), rows.linear])
        sums.with_stored[:, :one] += design.basis.sparse_products(rows.located, weighted)
        sums.with_stored[:, one:] += weighted.T @ others
        sums.squares[:] += np.bincount(stored.indices, weighted.data * stored.data, self.at.count)
        return _SparseSums(sums.gram, sums.with_stored, sums.squares, found.constant)

    def finish(self, sums: _SparseSums) -> CrossProducts:
        gram, one, b = sums.gram.finish(self.at.design).gram, self.at.design.constant, sums.constant
        assert b is not None
        squares = sums.squares + b * (b * gram[one, one] - 2 * sums.with_stored[:, one])
        return CrossProducts(gram, sums.with_stored.T - np.outer(gram[one], b), squares)


def is_plain(survey: Survey, point: Point) -> bool:
    """Whether y is one dense column without weights, and r is y − X @ coef."""
    one_dense = len(survey.responses) == 1 and not survey.has_sparse_y
    return one_dense and point.plain and "weights" not in survey.ranges


def information(survey: Survey, point: Point) -> Want[CrossProducts]:
    if survey.has_sparse_y and point.scales_y:
        return SparseInformation(point)
    is_narrow = 0 < point.design.linear.width <= NARROW
    fit = point.design.prepare(point.coef) if is_narrow and is_plain(survey, point) else None
    return Information(point, fit if fit is not None and fit.curved is None else None)
