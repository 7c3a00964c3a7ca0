"""The second pass: sums of each row's [F, 1, Z] times its weighted residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._bases.basis import Basis
from .._ext import loops
from .._input.rows import add
from .._input.table import Block, Part
from .._typing import Array
from .model import Model
from .responses import Responses
from .side import times


@dataclass(frozen=True)
class Residuals:
    """Reads null residuals of the `tested` responses, then fit residuals of the `fitted`."""

    basis: Basis
    responses: Responses
    tested: slice | None
    fitted: slice | None
    folded: Array
    linear: Array

    @property
    def count(self) -> int:
        return sum(cut.stop - cut.start for cut in (self.tested, self.fitted) if cut)

    def at(self, block: Block, located: Any) -> tuple[Array, list[Array]]:
        """Return Z and the residuals, column by column."""
        z, y = self.responses.read(block, self.tested or self.fitted or slice(0))
        columns = list(y.T) if self.tested else []
        if self.fitted:
            if self.tested not in (None, self.fitted):
                y = self.responses.read(block, self.fitted)[1]
            fit = self.basis.apply(located, self.folded)
            fit += self.linear[0]
            if z.shape[1]:
                fit += times(z, self.linear[1:])
            columns += list(np.subtract(y, fit, out=fit).T)
        return z, columns


def residuals(model: Model, which: slice, tested: bool, curve: Array | None) -> Residuals:
    """For some of the k responses; `curve` is the fit's coefficients on [F, 1, Z], if wanted."""
    summary, basis, offset = model.summary, model.space.basis, model.fitted.start
    exact = summary.responses.less(summary.to_side @ summary.on_side)
    if curve is None:
        return Residuals(basis, exact, which, None, np.empty(0), np.empty(0))
    fitted = slice(which.start + offset, which.stop + offset)
    folded, linear = basis.fold(curve[: basis.width, which]), curve[basis.width :, which]
    return Residuals(basis, exact, which if tested else None, fitted, folded, linear)


#: Gives the rows' variances from a residual's index, its values and the null model's leverage.
Variances = Callable[[int, Array, Array], Array]


def _weighted_sums(
    source: Residuals, to_side: Array, variances: Variances, part: Part
) -> list[Array]:
    basis, p = source.basis, len(to_side) - 1
    sums = [basis.zeros(p) for _ in range(source.count)]
    sides = np.zeros((source.count, 1 + p, 1 + p))
    for block in part.blocks(basis.step):
        located, w = basis.locate(block), block.weights
        z, columns = source.at(block, located)
        rows = to_side[:1] + times(z, to_side[1:]) if p else to_side[:1]
        leverage = np.einsum("ij,ij->i", rows, rows) * (1.0 if w is None else w)
        for c, column in enumerate(columns):
            if w is None:
                weight = variances(c, column, leverage)
            else:
                weight = variances(c, column * np.sqrt(w), leverage) * w
            basis.add(sums[c], located, weight, z)
            sides[c, 0, 0] += np.einsum("i->", weight)
            if p:
                sides[c, 0, 1:] += weight @ z
                sides[c, 1:, 1:] += z.T @ (z * weight[:, None])
    sides[:, 1:, 0] = sides[:, 0, 1:]
    return [sides, *sums]


def weighted_grams(model: Model, source: Residuals, variances: Variances) -> list[Array]:
    """For each residual, the Gram matrix of the weighted [F, 1, Z] under the rows' variances."""
    job = partial(_weighted_sums, source, model.summary.to_side, variances)
    sides, *sums = model.sample.rows.reduce(job, add, "estimating variances")
    tops = [source.basis.finish(one) for one in sums]
    return [
        np.vstack([top, np.hstack([top[:, len(top) :].T, side])])
        for top, side in zip(tops, sides, strict=True)
    ]


def _group_sums(
    source: Residuals, count: int, assign: Callable[[Block], Array], part: Part
) -> list[Array]:
    basis, p = source.basis, source.responses.side.width
    curved, linear = (np.zeros((count, source.count, width)) for width in (basis.width, 1 + p))
    weights = np.zeros(count)
    for block in part.blocks(min(basis.step, basis.matrix_step)):
        located, group, w = basis.locate(block), assign(block), block.weights
        z, columns = source.at(block, located)
        factors = np.column_stack(columns) * (1.0 if w is None else w[:, None])
        loops.scatter(group, factors, np.ascontiguousarray(basis.matrix(located)), curved)
        loops.scatter(group, factors, np.hstack([np.ones((len(z), 1)), z]), linear)
        weights += np.bincount(group, w, count)
    return [curved, linear, weights]


def group_sums(
    model: Model, source: Residuals, count: int, assign: Callable[[Block], Array]
) -> tuple[Sequence[Array], Array]:
    """For each residual, a row of score sums for each group; and the groups' total weights."""
    job = partial(_group_sums, source, count, assign)
    curved, linear, weights = model.sample.rows.reduce(job, add, "estimating covariances")
    return list(np.concatenate([curved, linear], axis=2).swapaxes(0, 1)), weights
