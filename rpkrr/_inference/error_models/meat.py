"""The middle of a sandwich: how one response's group scores become a covariance."""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._inference.error_models.group_scores import GroupScores
from rpkrr._inference.error_models.working_covariance import (
    RidgeOfResponse,
    WorkingCovariance,
    WorkingVariances,
)
from rpkrr._runtime.types import Array


def _sizes(groups: GroupScores) -> list[int]:
    """The number of groups in each way of clustering, and last that of their cells."""
    return [one.rows.count for one in (groups, *groups.crossed)]


def _counts(groups: GroupScores) -> Array:
    """Each of k ways holds the cells' own variance, so that is taken back k − 1 times."""
    ways = len(groups.crossed)
    return np.repeat([1.0] * ways + [1.0 - ways], _sizes(groups))


@dataclass(frozen=True)
class Meat:
    """For independent groups: the sum of their scores' squares (Liang and Zeger, 1986).

    `dof` is that of an estimate to which every group adds. `covariance` is the working one, if the
    rows of a group may be dependent.
    """

    dof: float
    covariance: WorkingCovariance | None = None

    @property
    def max_lag(self) -> int | None:
        """The last lag that is allowed for, in rows; or None, if the groups are independent."""
        return None

    @property
    def overlap(self) -> float:
        """The number of groups that count as one independent term."""
        return 1.0

    def terms(self, groups: GroupScores, functions: Array) -> tuple[Array, Array]:
        """For the scores of X @ `functions`: rows whose Gram matrix is their covariance.

        Each row counts as often as the second array says, which for the cells of k ways is 1 − k.
        """
        if not groups.crossed:
            return groups.of(functions), groups.multiplicity
        parts = [one.of(functions) for one in (groups, *groups.crossed)]
        return np.vstack(parts), _counts(groups)

    def of(self, groups: GroupScores, functions: Array, terms: Array | None = None) -> Array:
        """The covariance of those scores. Their `terms` may be at hand."""
        if groups.rows.centres is None:
            return groups.of_rows_squared(functions)
        if terms is None:
            terms = self.terms(groups, functions)[0]
        matrix = terms.T @ (terms * _counts(groups)[:, None] if groups.crossed else terms)
        if not (groups.crossed and matrix.size):
            return matrix
        values, vectors = linalg.eigh(matrix)  # A difference may have negative variances.
        return np.asarray(vectors * np.maximum(values, 0.0) @ vectors.T)

    def of_tested(self, groups: GroupScores, functions: Array, terms: Array) -> Array:
        """The same for a test, whose statistics are weighted sums of these scores' squares.

        Of two ways, the negative eigenvalues that are dropped add to every variance, and so to a
        statistic's mean. Each variance is scaled back to its own V₁ + V₂ − V₁₂, or to the lesser
        of V₁ and V₂ if chance has left it below both.
        """
        covariance = self.of(groups, functions, terms)
        if not groups.crossed:
            return covariance
        *ways, cells = np.add.reduceat(terms**2, np.cumsum([0, *_sizes(groups)[:-1]]))
        variances = np.maximum(sum(ways) - (len(ways) - 1) * cells, np.min(ways, axis=0))
        scale = np.sqrt(variances / np.maximum(np.diag(covariance), np.finfo(float).tiny))
        return np.asarray(covariance * np.outer(scale, scale))

    def working(self, groups: GroupScores, functions: Array) -> WorkingVariances | None:
        """The working covariance's variances of those scores, if the terms rest on it."""
        return None

    def dof_of(self, groups: GroupScores, ridge: RidgeOfResponse) -> float:
        """`dof` for a fit, less any doubt about the working covariance."""
        return self.dof

    def group_variances(self, count: int) -> Array:
        """The working variance of each group's mean residual, or 0 if that is the noise's own."""
        return np.zeros(count) if self.covariance is None else self.covariance.posterior.typical
