"""The test of one response whose rows are independent. `_ext/robust.pyx` makes it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rpkrr._ext.held_rows import HeldRows
from rpkrr._ext.robust import RowTest
from rpkrr._inference.error_models import tested_response
from rpkrr._inference.error_models.tested_response import Judgement, TestedResponse
from rpkrr._laws.law import NullLaw
from rpkrr._runtime.types import Array
from rpkrr._solve.smoothing import shrinkage


class Rows(NamedTuple):
    """The sampled rows of the `design`, with what `SampleRows` knows of them.

    If they are not all the rows, `squared_scores` is Σ a² x xᵀ over all. Any absorbed `levels` have
    a row for each factor, and those have the total `level_weights`.
    """

    design: HeldRows
    root: Array
    residuals: Array
    inflation: Array
    counts: Array
    are_whole: bool
    family_sizes: Array | None
    plain_sizes: Array | None
    squared_scores: Array | None
    levels: Array
    level_weights: Array

    @classmethod
    def of(cls, response: TestedResponse) -> "Rows":
        rows, null = response.rows, response.alternative.null
        levels, weights = np.empty((0, len(rows.root)), np.int64), np.empty(0)
        if (means := null.working.sums.levels) is not None and not null.working.random:
            levels, weights = np.array(null.design.factors.levels(rows.sample.block)), means.weights
        return cls(
            design=rows.sample.held,
            root=rows.root[:, 0],
            residuals=rows.residuals[:, 0],
            inflation=rows.inflation,
            counts=rows.counts,
            are_whole=rows.are_whole_counts,
            family_sizes=rows.family_sizes,
            plain_sizes=rows.plain_sizes,
            squared_scores=response.sums[0] / rows.unit**2 if response.sums else None,
            levels=levels,
            level_weights=np.ascontiguousarray(weights),
        )

    def merged(self, copies: Array) -> "Rows":
        """Each row stands for its number of `copies`, which are one unit. Those that have 0 go."""
        factors = np.sqrt(copies)
        return self._replace(
            root=self.root * factors,
            residuals=self.residuals * factors,
            counts=1.0 * (copies > 0),
            family_sizes=None if self.family_sizes is None else self.family_sizes * factors,
            plain_sizes=None if self.plain_sizes is None else self.plain_sizes * factors,
        )


class Problem(NamedTuple):
    """The null's two `Hat.inverses`; the scores, and the candidates' `coefficients` of their
    squares; the smooth; and the functions whose scores give the distance, if that is wanted."""

    inverse: Array
    of_residuals: Array
    to_z: Array
    z: Array
    ends: Array
    coefficients: Array
    share_seen: float
    to_curved: Array
    coordinates: Array
    shrinkage: Array
    bias: Array
    orthonormal: Array | None

    @classmethod
    def of(cls, response: TestedResponse) -> "Problem":
        alternative, ridge = response.alternative, response.ridge
        return cls(
            *alternative.null.fit.hat.inverses,
            to_z=alternative.scores.to_z,
            z=response.z,
            ends=response.steadied_ends,
            coefficients=response.weights,
            share_seen=response.share_seen,
            to_curved=ridge.ridge.to_curved,
            coordinates=ridge.coordinates,
            shrinkage=shrinkage(ridge.nu, np.array(ridge.lam)),
            bias=response.bias_of_the_null,
            orthonormal=alternative.orthonormal[0] if alternative.measured else None,
        )


def judged(response: TestedResponse, rows: Rows, may_keep_family: bool) -> Judgement | None:
    """None, if the family's variance may stand and does."""
    # Below this, a candidate's own p-value is enough even at Bonferroni's price.
    priors = [one.prior for one in response.tried]
    enough = response.alternative.enough - np.log(sum(priors) / min(priors))
    figures = RowTest(rows, Problem.of(response)).run(
        may_keep_family,
        tested_response.PAIRED,
        tested_response.WALD_GATE,
        enough,
        tested_response.LEAST_VARIANCE,
    )
    if figures is None:
        return None
    covariance, weights, values, zscores, log_pvalues, wald, of_distance = figures
    ridge, merged = response.ridge, np.count_nonzero(rows.counts == 0)
    dof = max(ridge.ridge.dof[ridge.response] - merged, 1.0)
    distance = partial(response.distance, covariance if of_distance is None else of_distance, dof)
    law = NullLaw(response.tried, covariance, known=weights)
    return Judgement(law, values, zscores, log_pvalues, lambda: wald, distance)
