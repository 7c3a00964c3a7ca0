"""The second pass, for sandwich covariances: sums of the scores wᵢ rᵢ Xᵢ, or of their squares.

Each function takes several sets of residuals by name, such as the null model's and the fit's,
and serves them all from one reading of the rows.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._ext import loops
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block, Part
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


@dataclass(frozen=True)
class GroupSums:
    """For each name, Σ wᵢ rᵢ Xᵢ indexed by group, response and column; and each group's Σ wᵢ."""

    scores: dict[str, Array]
    weights: Array

    def __add__(self, other: "GroupSums") -> "GroupSums":
        scores = {name: sums + other.scores[name] for name, sums in self.scores.items()}
        return GroupSums(scores, self.weights + other.weights)


def _group_sums(
    design: Design,
    asked: Mapping[str, Residuals],
    groups: int,
    group_of: Callable[[Block], Array],
    part: Part,
) -> GroupSums:
    scores = {name: np.zeros((groups, one.count, design.width)) for name, one in asked.items()}
    weights = np.zeros(groups)
    for block in part.blocks(design.matrix_step):
        rows, group = design.rows(block), group_of(block)
        matrix = design.matrix(rows)
        for name, source in asked.items():
            residuals = source.at(block, rows)
            w = residuals.weights
            weighted = residuals.values if w is None else residuals.values * w[:, None]
            loops.scatter(group, np.ascontiguousarray(weighted), matrix, scores[name])
        weights += np.bincount(group, w, groups)
    return GroupSums(scores, weights)


def group_sums(
    rows: Rows,
    design: Design,
    asked: Mapping[str, Residuals],
    groups: int,
    group_of: Callable[[Block], Array],
    ordered: bool = False,
) -> GroupSums:
    """Say `ordered` if a row's group depends on its position."""
    job = partial(_group_sums, design, asked, groups, group_of)
    return rows.reduce(job, operator.add, "estimating covariances", ordered=ordered)
