"""The second pass: sums of each row's [F, 1, Z] times its weighted residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._ext import loops
from rpkrr._input.rows import add
from rpkrr._input.table import Block, Part
from rpkrr._runtime.types import Array
from rpkrr._stats.model import Model
from rpkrr._stats.responses import Responses
from rpkrr._stats.side import times


@dataclass(frozen=True)
class Residuals:
    """Reads null residuals of the `tested` responses, then fit residuals of the `fitted`."""

    basis: Basis
    responses: Responses
    tested: Array
    fitted: Array
    folded: Array
    linear: Array

    @property
    def count(self) -> int:
        return len(self.tested) + len(self.fitted)

    @cached_property
    def _reads(self) -> list[slice | Array]:
        """The sets of responses to read, as slices if possible, which copy nothing."""
        sets = dict.fromkeys(tuple(one) for one in (self.tested, self.fitted) if len(one))
        return [slice(s[0], s[-1] + 1) if s[-1] - s[0] < len(s) else np.array(s) for s in sets]

    def at(self, block: Block, located: Any) -> tuple[Array, list[Array]]:
        """Return Z and the residuals, column by column."""
        read = [self.responses.read(block, which) for which in self._reads]
        z, columns = read[0][0], list(read[0][1].T) if len(self.tested) else []
        if len(self.fitted):
            fit = self.basis.apply(located, self.folded)
            fit += self.linear[0]
            if z.shape[1]:
                fit += times(z, self.linear[1:])
            columns += list(np.subtract(read[-1][1], fit, out=fit).T)
        return z, columns


def residuals(model: Model, which: Array, tested: bool, curve: Array | None) -> Residuals:
    """For ascending responses; `curve` is the fit's coefficients on [F, 1, Z], if wanted."""
    exact, basis, none = model.summary.residuals, model.space.basis, which[:0]
    if curve is None:
        return Residuals(basis, exact, which, none, none, none)
    folded, linear = basis.fold(curve[: basis.width, which]), curve[basis.width :, which]
    fitted = which + model.fitted.start
    return Residuals(basis, exact, which if tested else none, fitted, folded, linear)


def chunks(model: Model, which: Array, rows: int = 0) -> list[Array]:
    """Sets of responses whose sums fit in memory together; each set takes one pass."""
    columns = len(model.to_z)
    size = max(2**21 // (columns * max(rows, columns)), 1)
    return [which[start : start + size] for start in range(0, len(which), size)]


#: Gives the rows' variances from a residual's index, its values and the null model's leverage.
Variances = Callable[[int, Array, Array], Array]


def _weighted_sums(
    source: Residuals, to_side: Array, variances: Variances, part: Part
) -> list[Array]:
    basis, p = source.basis, len(to_side) - 1
    sums = [basis.zeros(p) for _ in range(source.count)]
    sides = np.zeros((source.count, 1 + p, 1 + p))
    for block in part.blocks(source.responses.side.step(basis.step)):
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
    for block in part.blocks(source.responses.side.step(min(basis.step, basis.matrix_step))):
        located, group, w = basis.locate(block), assign(block), block.weights
        z, columns = source.at(block, located)
        factors = np.column_stack(columns) * (1.0 if w is None else w[:, None])
        loops.scatter(group, factors, np.ascontiguousarray(basis.matrix(located)), curved)
        loops.scatter(group, factors, np.hstack([np.ones((len(z), 1)), z]), linear)
        weights += np.bincount(group, w, count)
    return [curved, linear, weights]


def group_sums(
    model: Model,
    source: Residuals,
    count: int,
    assign: Callable[[Block], Array],
    ordered: bool = False,
) -> tuple[Sequence[Array], Array]:
    """For each residual, a row of score sums for each group; and the groups' total weights."""
    job = partial(_group_sums, source, count, assign)
    curved, linear, weights = model.sample.rows.reduce(
        job, add, "estimating covariances", ordered=ordered
    )
    return list(np.concatenate([curved, linear], axis=2).swapaxes(0, 1)), weights
