"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The exact law takes a residual of 5σ for a one-in-a-million event, though skewed or heavy-tailed
noise may give one in a hundred rows. That is harmless where many rows are averaged, and a
false alarm at an isolated x. The guard gives each row the variance under which its residual is
just as surprising as its rank, and the test keeps the larger of the two p-values.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.special

from rpkrr._inference.candidates import Candidates
from rpkrr._inference.law import Law
from rpkrr._model.regression import Regression
from rpkrr._passes.scores import Meat, meats, response_batches
from rpkrr._runtime.types import Array

#: The guard looks at log p-values below this one, and raises them no further.
GUARDED = math.log(0.1)
#: Skewness or kurtosis counts once it is this many standard errors from a normal sample's.
SIGNIFICANT = 3.0
#: The guard acts when a score's skewness and kurtosis may sum to this. The rows of skewed and
#: heavy-tailed noise in studies/calibration.py check it.
MATERIAL = 0.15


def _largest_leverage(regression: Regression) -> float:
    survey = regression.survey
    if survey.pilot.x.shape[1] == 1 and len(survey.pilot) < survey.n:
        # The ends of x's range are knots, and may be rows that the pilot lacks.
        low, high = np.quantile(survey.pilot.x, [0.001, 0.999])
        if np.ptp(survey.ranges["x"]) > 1.1 * (high - low):
            return 1.0
    rows = regression.pilot.design @ regression.scores.to_z
    return max(float(np.max(np.sum(rows[:, b] ** 2, axis=1))) for b in regression.scores.blocks)


def _needed(regression: Regression, residuals: Array) -> Array:
    """Mark the responses whose fit residuals, on the pilot, are far enough from normal."""
    count = len(residuals)
    centred = residuals - residuals.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    squares = centred * centred
    variance = np.maximum(squares.mean(axis=0), 1e-100)
    skew = np.abs(np.einsum("ij,ij->j", squares, centred)) / count / variance**1.5
    kurtosis = np.einsum("ij,ij->j", squares, squares) / count / variance**2 - 3
    doubtful = skew > SIGNIFICANT * np.sqrt(6 / count)
    doubtful |= kurtosis > SIGNIFICANT * np.sqrt(24 / count)
    if not doubtful.any():
        return doubtful
    leverage = _largest_leverage(regression)
    return doubtful & (skew * np.sqrt(leverage) + np.maximum(kurtosis, 0) * leverage > MATERIAL)


@dataclass(frozen=True)
class NormalScores:
    """Distinct residuals, ascending, with the normal `scores` of their ranks."""

    residuals: Array
    scores: Array
    scale: float
    mean_variance: float = 1.0

    def variances(self, residuals: Array) -> Array:
        score = np.maximum(np.abs(np.interp(residuals, self.residuals, self.scores)), 1.0)
        return np.maximum((residuals / (self.scale * score)) ** 2, 1.0) / self.mean_variance


def normal_scores(residuals: Array) -> NormalScores:
    ordered = np.sort(residuals)
    gaps = np.diff(ordered) > 1e-9 * (ordered[-1] - ordered[0])
    starts = np.flatnonzero(np.append(True, gaps))
    ranks = (starts + np.append(starts[1:], len(ordered))) / 2
    scale = float(np.sqrt(np.mean(ordered**2)))
    table = NormalScores(ordered[starts], scipy.special.ndtri(ranks / len(ordered)), scale)
    return replace(table, mean_variance=float(table.variances(ordered).mean()))


def _variances(tables: list[NormalScores], j: int, residuals: Array, _leverage: Array) -> Array:
    return tables[j].variances(residuals)


def guarded(
    regression: Regression,
    candidates: Candidates,
    values: list[list[float]],
    log_pvalues: list[Array],
    fit_residuals: Array,
) -> list[Array]:
    """Each response's log p-values, raised where non-normal noise explains the `values`."""
    small = np.array([logs.min() < GUARDED for logs in log_pvalues])
    doubted = np.flatnonzero(small & _needed(regression, fit_residuals))
    raised = [logs.copy() for logs in log_pvalues]
    design, to_z = regression.design, regression.scores.to_z
    for responses in response_batches(doubted, design.width):
        tables = [normal_scores(regression.pilot.residuals[:, i]) for i in responses]
        asked = Meat(regression.residuals.select(responses), partial(_variances, tables))
        found = meats(regression.rows, design, regression.null.to_null, {"null": asked})
        for i, meat in zip(responses, found["null"], strict=True):
            covariance = to_z.T @ meat @ to_z
            for j in np.flatnonzero(raised[i] < GUARDED):
                log_tail = Law(candidates.of(i)[j], covariance).log_tail(values[i][j])
                raised[i][j] = min(max(raised[i][j], log_tail), GUARDED)
    return raised
