"""The main pass over the rows, and the null model's share of what it finds."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._ext import linalg
from rpkrr._input.rows import Rows, add
from rpkrr._input.table import Part
from rpkrr._runtime.types import Array
from rpkrr._stats.responses import Responses


def _plain_sums(basis: Basis, origin: float, part: Part) -> list[Array]:
    """`_sums` in the commonest case: one unweighted response, and at most a constant null."""
    sums, totals = basis.zeros(1), np.zeros(2)
    for block in part.blocks(basis.step):
        totals += basis.add_plain(sums, block, block.values["y"][:, 0], origin)
    return [sums, np.array([[part.span.count, totals[0]]]), totals[1:]]


def _sums(basis: Basis, responses: Responses, part: Part) -> list[Array]:
    p, k = responses.side.width, responses.rough.shape[1]
    sums, side, squares = basis.zeros(p + k), np.zeros((1 + p, 1 + p + k)), np.zeros(k)
    for block in part.blocks(responses.side.step(basis.step)):
        z, y = responses.read(block)
        both, w = np.hstack([z, y]) if p else y, block.weights
        basis.add(sums, basis.locate(block), w, both)
        weighted = both if w is None else both * w[:, None]
        side[0, 0] += len(block) if w is None else w.sum()
        side[0, 1:] += np.einsum("ij->j", weighted)
        if p:
            side[1:, 1:] += z.T @ weighted
        squares += np.einsum("ij,ij->j", y, weighted[:, p:])
    side[1:, 0] = side[0, 1 : 1 + p]
    return [sums, side, squares]


@dataclass(frozen=True)
class Summary:
    """All that the statistics know of the rows. W holds the weights and F the basis.

    Q = [1, Z] @ `to_side` is orthonormal, and `on_side` is QᵀWy. For the null residual r,
    `gram` is FᵀWF, `overlap` FᵀWQ, `cross` FᵀWr and `rss` rᵀWr.
    """

    responses: Responses
    n: int
    weight: float
    to_side: Array
    on_side: Array
    gram: Array
    overlap: Array
    cross: Array
    rss: Array

    @property
    def dof(self) -> int:
        return self.n - self.to_side.shape[1]

    @property
    def residuals(self) -> Responses:
        """The responses less the null model's exact fit, not just its rough one."""
        return self.responses.less(self.to_side @ self.on_side)


def _orthonormaliser(gram: Array, intercept: bool) -> Array:
    """Collinear columns are dropped: those whose own part is below 1e-10 of their range."""
    scale = np.sqrt(np.maximum(gram.diagonal(), gram[0, 0]))
    scaled = gram / np.outer(scale, scale)
    if intercept:
        scaled[0] *= 2.0  # The constant is the first pivot, so it is never the one dropped.
        scaled[:, 0] *= 2.0
        scale[0] /= 2.0
    else:
        scaled[0] = scaled[:, 0] = 0.0
    lower, order = linalg.pivoted_cholesky(scaled, 1e-12)
    kept = order[: lower.shape[1]]
    to_side = np.zeros((len(gram), len(kept)))
    to_side[kept] = linalg.invert_lower(lower[: len(kept)]).T / scale[kept, None]
    return to_side


def summarise(rows: Rows, n: int, basis: Basis, responses: Responses) -> Summary:
    """One pass; a second only if the rough fit left the residual under 1e-3 of what remains."""
    width, p = basis.width, 1 + responses.side.width
    for last in (False, True):
        job = partial(_sums, basis, responses)
        if responses.rough.size == 1 and "weights" not in rows.encodings:
            job = partial(_plain_sums, basis, responses.rough.item())
        sums, side, squares = rows.reduce(job, add, "summarising")
        to_side = _orthonormaliser(side[:, :p], responses.side.intercept)
        on_side = to_side.T @ side[:, p:]
        rss = squares - np.sum(on_side**2, axis=0)
        if last or (rss >= 1e-6 * squares).all():
            break
        responses = responses.less(to_side @ on_side)
    gram, with_side, with_y = np.split(basis.finish(sums), [width, width + p], axis=1)
    overlap = with_side @ to_side
    cross = with_y - overlap @ on_side
    gram, rss = (gram + gram.T) / 2, np.maximum(rss, 0.0)
    return Summary(responses, n, float(side[0, 0]), to_side, on_side, gram, overlap, cross, rss)
