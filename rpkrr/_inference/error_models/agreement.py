"""Whether the family's own variance should stand in for a sandwich of independent rows.

A sandwich of few rows, or of a few events among many, is so noisy that it hides plain signals. The
family's variance is then kept, unless the residuals speak against it. The bar for that is low,
since a p-value must hold before it has power. The case of a few rows is here, and that of a few
events in `_ext/robust.pyx`. See "The family's variance" in docs/derivations/sandwich.md.
"""

import numpy as np
import scipy.special

from rpkrr._ext import events
from rpkrr._fit import dispersion
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.error_models.group_scores import CR2, residual_root, single_rows
from rpkrr._inference.error_models.tested_response import TestedResponse

#: Counts are a few grouped rows if they have fewer degrees of freedom than this, or if their
#: working weights are worth fewer equal rows.
_FEW = 30
#: The chance that a dispersion of 1 is found too small.
_LEVEL = 0.05


def _are_worth_few(regression: Regression) -> bool:
    """By Kish's (1965) number of equal rows, for the working weights."""
    weights = regression.at_pilot[0] ** 2
    return bool(weights.sum() ** 2 / np.sum(weights**2) < _FEW)


def are_few_plain_counts(regression: Regression, pearson: float, dof: float) -> bool:
    """Whether one response is a few grouped counts, whose fit shows no dispersion above 1.

    Whole y with weights are no such groups: each is one unit, whatever its weight.
    """
    working, pilot = regression.working, regression.survey.pilot
    if not working.outcome.family.distribution.counts or not regression.survey.in_pilot:
        return False
    if dof >= 1 and pearson > scipy.special.chdtri(dof, _LEVEL):
        return False
    if working.stated_variance is not None or not dispersion.are_whole(working):
        return False
    if pilot.weights is not None and not (pilot.responses(working.responses) % 1).any():
        return False
    return dof < _FEW or _are_worth_few(regression)


def may_be_few_counts(alternative: Alternative) -> bool:
    """Whether `stands_for_few_counts` could have a say on one response, whatever its smooth."""
    null = alternative.null
    if not null.working.outcome.family.distribution.counts:
        return False
    least_dof = null.fit.dof - max(len(kernel.features) for kernel in alternative.kernels)
    return least_dof < _FEW or _are_worth_few(null)


def belie_known(response: TestedResponse) -> bool:
    """Whether 0/1 data lack their known variance: by a wrong mean, or by unequal weights."""
    known, rows = response.alternative.null.working.stated_variance, response.rows
    if known is None:
        return False
    return max(rows.calibration - 1, abs(rows.event_weight / known - 1)) > 2 * events.SLIGHT_SHARE


def _left_by_a_line(response: TestedResponse) -> tuple[float, float]:
    """Pearson's statistic and its dof for the smoothest tested function, on the link's scale.

    A smooth is linear about the null, so in a few rows it leaves the bend of a strong signal.
    """
    rows, null = response.rows, response.alternative.null
    at, block = rows.reader, rows.sample.block
    w = np.ones(len(block)) if block.weights is None else block.weights
    eta = at.family.link.predictor((w * rows.y + 0.5) / (w + at.family.bounded))
    root = np.sqrt(at.family.working_by_numpy(eta, rows.y, w).weight)
    values = root * (eta - at.offset.at(block, at.responses)[:, 0])
    functions = np.hstack([null.fit.to_basis, response.ridge.ridge.to_curved[:, :1]])
    design = root[:, None] * rows.sample.times(functions)
    left = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return float(left @ left), null.fit.dof - 1


def stands_for_few_counts(response: TestedResponse) -> bool | None:
    """Whether the family's variance does; or None, if these counts are not a few grouped ones."""
    rows, ridge, j = response.rows, response.ridge.ridge, response.ridge.response
    null = response.alternative.null
    own = null.select(np.array([j]))
    if are_few_plain_counts(own, ridge.rss[j], ridge.dof[j]):
        lam, functions = response.ridge.lam, rows.times(response.alternative.scores.to_z)
        smoothed = single_rows(rows).less(response.ridge.coef(lam))
        squares = (
            smoothed.corrected(residual_root(ridge.hat_root(lam), null.fit.gram), CR2).factors ** 2
        )
        leverages = functions**2 @ response.tried.coefficients.T
        return not events.squares_vary(rows.counts, leverages, functions, squares)
    if dispersion.taken_as_one(null.working, null.fit.dof):
        # If they are overdispersed, the family's test would not allow for that.
        return null.fit.dof > 1 and are_few_plain_counts(own, *_left_by_a_line(response))
    return None
