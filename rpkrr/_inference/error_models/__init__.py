"""The values of `errors`. Each gives the covariance of a test's scores and of a fit."""

from typing import get_args

from rpkrr._inference.error_models.automatic import settled
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.error_models.cluster import Clustered
from rpkrr._inference.error_models.hac import SeriallyCorrelated
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.error_models.robust import Robust
from rpkrr._runtime import checks, limits
from rpkrr._runtime.types import Data, Errors

__all__ = ["ErrorModel", "FitWithErrors", "checked_errors", "checked_noise_var", "settled"]


def checked_errors(
    errors: str, groups: Data, max_lag: int | None, variance_stated: bool = False
) -> ErrorModel:
    """The default is "iid" if the call states the variance, and else waits to be `settled`."""
    checks.choice("errors", errors, get_args(Errors))
    if (groups is None) == (errors == "cluster"):
        raise ValueError(
            f'groups and errors="cluster" must be given together; got errors={errors!r}'
        )
    if max_lag is not None:
        max_lag = checks.integer("max_lag", max_lag, 0)
        if errors != "hac":
            raise ValueError(f'max_lag applies only to errors="hac"; got errors={errors!r}')
    if errors == "auto":
        return Independent() if variance_stated else Robust(automatic=True)
    if errors == "hac":
        return SeriallyCorrelated(max_lag=max_lag)
    return {"iid": Independent(), "robust": Robust(), "cluster": Clustered()}[errors]


def checked_noise_var(noise_var: float | None, errors: ErrorModel) -> float | None:
    if noise_var is None:
        return None
    noise_var = checks.positive("noise_var", noise_var)
    if not limits.MAGNITUDE**-2 <= noise_var <= limits.MAGNITUDE**2:
        raise ValueError(f"noise_var is {noise_var:g}, which is out of range; rescale y")
    if not errors.assumes_iid:
        raise ValueError(
            f"noise_var cannot be used with errors={errors.name!r}, which estimates the variances"
        )
    return noise_var
