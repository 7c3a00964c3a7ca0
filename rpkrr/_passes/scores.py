"""The second pass, for sandwich covariances: sums of the squares of the scores wᵢ rᵢ Xᵢ."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.splines import Spline
from rpkrr._input.rows import Rows
from rpkrr._input.table import Part
from rpkrr._passes.cross_products import Residuals, RunningSums, WeightedResiduals
from rpkrr._runtime.types import Array

#: The most numbers that the sums of one part may hold: 16 MB.
_BUDGET = 2**21

#: The rows' variances, from a response's index, its weighted residuals and the null's leverages.
Variances = Callable[[int, Array, Array], Array]


@dataclass(frozen=True)
class Meat:
    """Asks for Σ vᵢ wᵢ XᵢXᵢᵀ, with vᵢ from these residuals: the middle of a sandwich."""

    residuals: Residuals
    variances: Variances


def response_batches(responses: Array, width: int, groups: int = 0) -> list[Array]:
    """Sets of responses whose sums fit in memory together; each set takes one pass."""
    size = max(_BUDGET // (width * max(groups, width)), 1)
    return [responses[start : start + size] for start in range(0, len(responses), size)]


_MeatSums = dict[tuple[str, int], RunningSums]


def _add_meat_sums(first: _MeatSums, second: _MeatSums) -> _MeatSums:
    return {key: first[key] + second[key] for key in first}


def _meat_sums(design: Design, to_null: Array, asked: Mapping[str, Meat], part: Part) -> _MeatSums:
    sums = {
        (name, j): RunningSums.zeros(design, 0)
        for name, meat in asked.items()
        for j in range(meat.residuals.count)
    }
    null_basis = design.prepare(to_null)
    for block in part.blocks(design.step):
        rows = design.rows(block)
        orthonormal = design.times(rows, null_basis)
        unweighted_leverage = np.einsum("ij,ij->i", orthonormal, orthonormal)
        for name, meat in asked.items():
            residuals = meat.residuals.at(block, rows)
            w = residuals.weights
            for j, r in enumerate(residuals.values.T):
                if w is None:
                    weight = meat.variances(j, r, unweighted_leverage)
                else:
                    weight = meat.variances(j, r * np.sqrt(w), unweighted_leverage * w) * w
                sums[name, j].include(design, rows, WeightedResiduals(block.x[:, :0], weight))
    return sums


def meats(
    rows: Rows, design: Design, to_null: Array, asked: Mapping[str, Meat]
) -> dict[str, list[Array]]:
    """For each name, a matrix for each response. X @ `to_null` is the null's orthonormal basis."""
    job = partial(_meat_sums, design, to_null, asked)
    sums = rows.reduce(job, _add_meat_sums, "estimating variances")
    return {
        name: [sums[name, j].finish(design).gram for j in range(meat.residuals.count)]
        for name, meat in asked.items()
    }


def _centred_meat_sums(design: Design, centre: float, coef: Array, part: Part) -> _MeatSums:
    basis = design.basis
    assert isinstance(basis, Spline)
    null, fit = RunningSums.zeros(design, 0), RunningSums.zeros(design, 0)
    polynomials = basis.prepare(coef[: design.constant])
    polynomials[:, 0] += coef[design.constant]
    for block in part.blocks():
        basis.add_squared_scores(null.curved, fit.curved, block, centre, polynomials)
    for sums in null, fit:
        sums.linear[0, 0] = sums.curved[:, 0].sum()  # Σ r², from each cell's moment of order 0.
    return {("null", 0): null, ("fit", 0): fit}


def centred_meats(rows: Rows, design: Design, centre: float, coef: Array) -> tuple[Array, Array]:
    """Σ rᵢ² XᵢXᵢᵀ for r = y − `centre`, and for r less X @ `coef`, in one compiled loop.

    The basis is one spline, and `centre` is from `plain_centre`.
    """
    job = partial(_centred_meat_sums, design, centre, coef)
    sums = rows.reduce(job, _add_meat_sums, "estimating variances")
    return sums["null", 0].finish(design).gram, sums["fit", 0].finish(design).gram


@dataclass(frozen=True)
class _Largest:
    """At most `count` rows wᵢ rᵢ Xᵢ, and their `sizes`."""

    count: int
    scores: Array
    sizes: Array

    def __add__(self, other: "_Largest") -> "_Largest":
        sizes = np.append(self.sizes, other.sizes)
        kept = np.argsort(-sizes, kind="stable")[: self.count]
        return _Largest(self.count, np.vstack([self.scores, other.scores])[kept], sizes[kept])

    def rivals(self, sizes: Array) -> Array:
        """The places of those sizes that may belong among the largest."""
        found = np.flatnonzero(sizes > (self.sizes[-1] if len(self.sizes) == self.count else -1.0))
        if len(found) > self.count:
            return found[np.argpartition(-sizes[found], self.count)[: self.count]]
        return found


def _largest_scores(
    design: Design, source: Residuals, leading: Array, count: int, part: Part
) -> list[_Largest]:
    found = [_Largest(count, np.empty((0, design.width)), np.empty(0))] * source.count
    prepared = design.prepare(leading)
    for block in part.blocks(design.step):
        rows = design.rows(block)
        functions, residuals = design.times(rows, prepared), source.at(block, rows)
        lengths = np.sqrt(np.einsum("ij,ij->i", functions, functions))
        for j, r in enumerate(residuals.values.T):
            factors = r if residuals.weights is None else r * residuals.weights
            sizes = np.abs(factors) * lengths
            if len(places := found[j].rivals(sizes)):
                matrix = design.at_rows(block[places], block.position + places)
                found[j] += _Largest(count, matrix * factors[places, None], sizes[places])
    return found


def _merge_largest(first: list[_Largest], second: list[_Largest]) -> list[_Largest]:
    return list(map(operator.add, first, second))


def largest_scores(
    rows: Rows, design: Design, residuals: Residuals, leading: Array, count: int
) -> list[Array]:
    """For each response, the `count` rows wᵢ rᵢ Xᵢ whose products with `leading` are longest."""
    job = partial(_largest_scores, design, residuals, leading, count)
    return [one.scores for one in rows.reduce(job, _merge_largest, "finding influential rows")]
