"""The values of `errors`. Each finds the tests' p-values and the fit's covariance.

To add one whose covariance is a sandwich, write a module with an `estimates` function, as in
`robust`, and name it in `_SANDWICHES` and in `Errors`.
"""

from rpkrr._inference.error_models import cluster, hac, independent, robust, sandwich
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.evidence import Question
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
    return sandwich.analyse(_SANDWICHES[noise.errors], regression, noise, question, fit)
