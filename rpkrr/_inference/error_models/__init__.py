"""The values of `errors`. Each finds the tests' p-values and the fit's covariance.

To add one whose covariance is a sandwich, write a module with an `estimates` function, as in
`robust`, and name it in `_SANDWICHES` and in `Errors`.
"""

import math

from rpkrr._inference.error_models import cluster, hac, independent, robust, sandwich
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Question
from rpkrr._model.absorbing import for_sandwich
from rpkrr._model.regression import Regression

_SANDWICHES: dict[str, sandwich.Estimator] = {
    "robust": robust.estimates,
    "cluster": cluster.estimates,
    "hac": hac.estimates,
}


def analyse(
    regression: Regression, noise: Noise, question: Question | None, fit: FitRequest
) -> Analysis:
    """Make the fit and find its covariance, and answer the question if there is one."""
    if noise.errors == "iid":
        return independent.analyse(regression, noise, question, fit)
    # A bandwidth that is chosen from the data grows to cover such runs.
    lags = 0 if noise.errors != "hac" else math.inf if noise.max_lag is None else noise.max_lag
    return sandwich.analyse(
        _SANDWICHES[noise.errors], for_sandwich(regression, lags), noise, question, fit
    )
