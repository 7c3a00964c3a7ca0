"""errors="robust": independent rows of unequal variance, by HC2 for tests and HC1 for fits."""

import numpy as np

from rpkrr._inference.error_models.sandwich import LEAST_UNFITTED, Batch, Estimate, ScoreCovariance
from rpkrr._passes.scores import Meat, meats
from rpkrr._runtime.types import Array


def _squares(_response: int, residual: Array, _leverage: Array) -> Array:
    return residual * residual


def _hc2(_response: int, residual: Array, leverage: Array) -> Array:
    return residual * residual / np.maximum(1 - leverage, LEAST_UNFITTED)


def _score_covariance(batch: Batch, j: int, meat: Array) -> ScoreCovariance:
    regression, to_z = batch.regression, batch.regression.scores.to_z
    squares = None
    if len(regression.survey.pilot) == regression.null.n:
        pilot = regression.pilot
        squares = (pilot.design @ to_z * pilot.residuals[:, batch.responses[j], None]) ** 2
    return ScoreCovariance(to_z.T @ meat @ to_z, squares)


def estimates(batch: Batch) -> list[Estimate]:
    regression, variances = batch.regression, {"fit": _squares, "null": _hc2}
    asked = {name: Meat(one, variances[name]) for name, one in batch.residuals.items()}
    found = meats(regression.rows, regression.design, regression.null.to_null, asked)
    return [
        Estimate(
            scores=_score_covariance(batch, j, found["null"][j]) if batch.tested else None,
            meat=found["fit"][j] * batch.inflation(j),
            dof=batch.ridge.dof[response],
        )
        for j, response in enumerate(batch.responses)
    ]
