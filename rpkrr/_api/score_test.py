"""The steps that both tests share."""

import numpy as np

from rpkrr._inference.error_models import analyse
from rpkrr._inference.error_models.interface import FitRequest, Noise
from rpkrr._inference.evidence import Question
from rpkrr._model.regression import Regression, regress
from rpkrr._results.assembly import Outcome, assemble_fit
from rpkrr._runtime.errors import DataValueError

#: Residuals within this many roundings of y's size are no noise at all.
_ROUNDINGS = 8


def require_testable(regression: Regression, noise: Noise) -> None:
    """Refuse data that leave nothing to test, or nothing to test it against."""
    if not all(spectrum.rank for spectrum in regression.spectra):
        raise DataValueError(
            "x",
            "nothing is left to test: the null model and covariates already fit every function "
            "of x in the sketch (x has too few distinct values, or sketch_size is too small)",
        )
    bounds, null = regression.survey.ranges["y"], regression.null
    rounding = _ROUNDINGS * np.finfo(float).eps * np.abs(bounds).max(axis=0)
    exact = np.sqrt(null.rss / null.weight) <= rounding
    if noise.variance is None and exact.any():
        j = int(exact.argmax())
        state = "is constant" if not np.ptp(bounds[:, j]) else "fits the null"
        raise DataValueError(
            "y",
            f"{regression.rows.encodings['y'].where(j)} {state} exactly, so there is no noise to "
            "judge a departure by; give noise_var if it is known",
        )


def score_test(regression: Regression, question: Question, noise: Noise, shown: int = 0) -> Outcome:
    """Find the p-values, and fit the tested term `shown` to y."""
    request = FitRequest(shown, "reml" if question.candidates.gcv is None else "gcv")
    known = regression.residuals.known
    tested = analyse(regression, noise, question, request)
    plain, fitted = regression, tested
    if known is not None:
        # The test is of y − f₀, but the curve is y's own.
        plain = regress(regression.survey, regression.model)
        fitted = analyse(plain, noise, None, request)
    fit = assemble_fit(plain, shown, fitted, noise, known)
    return Outcome(regression, noise, tested.evidence, fit)
