"""The test of one response whose rows are independent. `_ext/robust.pyx` makes it."""

from typing import NamedTuple

import numpy as np

from rpkrr._ext.alternative import Tested
from rpkrr._ext.guard import ResidualRows
from rpkrr._ext.held_rows import HeldRows
from rpkrr._ext.robust import RowTest
from rpkrr._ext.search import Search
from rpkrr._inference.error_models import tested_response
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.evidence import Judgement
from rpkrr._laws.candidates import Candidates
from rpkrr._runtime.types import Array
from rpkrr._sweep.scores import are_fewer_products


class Rows(NamedTuple):
    """The sampled rows of the `design`, with what `SampleRows` knows of them.

    If they are not all the rows, `squared_scores` is Σ a² x xᵀ over all: of X's rows x, or if
    they `are_of_z`, of the scores' functions. Any absorbed `levels` have a row for each factor, and
    those have the total `level_weights`.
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
    are_of_z: bool
    levels: Array
    level_weights: Array

    @classmethod
    def of(cls, response: TestedResponse) -> "Rows":
        rows, null = response.rows, response.alternative.null
        levels, weights = np.empty((0, len(rows.root)), np.int64), np.empty(0)
        if (means := null.working.sums.levels) is not None and not null.working.random:
            levels, weights = np.array(null.design.factors.levels(rows.sample.block)), means.weights
        has_family = not rows.reader.family.linear
        return cls(
            design=rows.sample.held,
            root=rows.root[:, 0],
            residuals=rows.residuals[:, 0],
            inflation=rows.inflation,
            counts=rows.counts,
            are_whole=has_family and rows.are_whole_counts,
            family_sizes=rows.family_sizes if has_family else None,
            plain_sizes=rows.plain_sizes,
            squared_scores=response.sums[0] / rows.unit**2 if response.sums else None,
            are_of_z=bool(response.sums) and are_fewer_products(null.design, len(response.z)),
            levels=levels,
            level_weights=np.ascontiguousarray(weights),
        )

    def merged(self, copies: Array, counts: Array) -> "Rows":
        """Each row with its `copies` is one unit, and stands for its entry of `counts`."""
        factors = np.sqrt(copies)
        return self._replace(
            root=self.root * factors,
            residuals=self.residuals * factors,
            counts=counts,
            family_sizes=None if self.family_sizes is None else self.family_sizes * factors,
            plain_sizes=None if self.plain_sizes is None else self.plain_sizes * factors,
        )


class Leverage(NamedTuple):
    """A hat's first `inverse`, with L and N, from `Hat.from_whole`; and at each sampled row, xᵀMx
    for that hat's two inverses M."""

    inverse: Array
    lost: Array
    mixed: Array
    of_fit: Array
    of_residuals: Array

    @classmethod
    def of(cls, response: TestedResponse) -> "Leverage":
        whole, lost, mixed = response.alternative.null.fit.hat.from_whole()
        of_fit, of_residuals = response.rows.sample.quadratic_forms(whole, whole.inverses)
        return cls(whole.inverses[0], lost, mixed, of_fit, of_residuals)


class Problem(NamedTuple):
    """The `response` at this place among those `tested`, and what `TestedResponse` knows of it.

    The scan's candidates are `tried` if no others are. The paper's kernels are not steadied.
    """

    tested: Tested
    response: int
    unit: float
    tried: Candidates | None
    search: Search | None
    share_seen: float
    is_steadied: bool

    @classmethod
    def of(cls, response: TestedResponse) -> "Problem":
        return cls(
            tested=response.alternative.tested,
            response=response.place,
            unit=response.rows.unit,
            tried=None if response.trial.choice is None else response.tried,
            search=response.search,
            share_seen=response.share_seen,
            is_steadied=response.alternative.projected,
        )


def _plain_rows(rows: SampleRows) -> ResidualRows:
    """The pilot's, which are all the rows, with the residuals as the null left them."""
    residuals = rows.residuals * (rows.unit / rows.inflation[:, None])
    only, root = np.arange(1), rows.root[:, 0]
    return ResidualRows(
        rows.sample.held, root, rows.counts, only, residuals, rows.variance_slopes, True
    )


def judged(response: TestedResponse, rows: Rows, may_keep_family: bool) -> Judgement | None:
    """None, if the family's variance may stand and does."""
    figures = RowTest(rows, Leverage.of(response), Problem.of(response)).run(
        may_keep_family,
        response.plain,
        None if response.plain is None else _plain_rows(response.rows),
        tested_response.PAIRED,
        tested_response.WALD_GATE,
        tested_response.WALD_WEIGHT,
        response.trial.enough,
        tested_response.LEAST_VARIANCE,
    )
    if figures is None:
        return None
    log_pvalues, zscores, verdict, moments = figures
    merged = round(response.alternative.null.fit.n - rows.counts.sum())
    dof = max(response.alternative.smooth.dof[response.place] - merged, 1.0)
    distance = None if moments is None else response.distance(moments, dof, verdict[2])
    return Judgement(log_pvalues, zscores, verdict, distance)
