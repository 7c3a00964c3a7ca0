"""What an error model is told, and what it returns."""

from dataclasses import dataclass
from typing import get_args

from rpkrr._inference.evidence import Evidence
from rpkrr._inference.uncertainty import Uncertainty
from rpkrr._model.copies import copies_in
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge, fit_ridge
from rpkrr._runtime import checks, limits
from rpkrr._runtime.types import Array, Data, Errors


@dataclass(frozen=True)
class Noise:
    """What the caller says about the noise."""

    errors: str = "iid"
    variance: float | None = None
    max_lag: int | None = None


@dataclass(frozen=True)
class FitRequest:
    """Which of the tested terms to fit, and at what λ or by what rule."""

    term: int = 0
    lam: float | str = "reml"

    def ridge(self, regression: Regression, variance: Array | float | None = None) -> Ridge:
        """The fit. REML uses the noise's `variance` if that is given, and else estimates it."""
        copies = copies_in(regression.survey, regression.responses)
        return fit_ridge(regression.spectra[self.term], regression.null, self.lam, variance, copies)


@dataclass(frozen=True)
class Analysis:
    """`evidence` has an entry for each response, or none if nothing was asked."""

    evidence: list[Evidence]
    ridge: Ridge
    uncertainty: Uncertainty
    max_lag: Array | None = None


def checked_noise(errors: str, noise_var: float | None, groups: Data, max_lag: int | None) -> Noise:
    checks.choice("errors", errors, get_args(Errors))
    if (groups is None) == (errors == "cluster"):
        raise ValueError(
            f'groups and errors="cluster" must be given together; got errors={errors!r}'
        )
    if max_lag is not None:
        max_lag = checks.integer("max_lag", max_lag, 0)
        if errors != "hac":
            raise ValueError(f'max_lag applies only to errors="hac"; got errors={errors!r}')
    if noise_var is not None:
        noise_var = checks.positive("noise_var", noise_var)
        if not limits.MAGNITUDE**-2 <= noise_var <= limits.MAGNITUDE**2:
            raise ValueError(f"noise_var is {noise_var:g}, which is out of range; rescale y")
        if errors != "iid":
            raise ValueError(
                f"noise_var cannot be used with errors={errors!r}, which estimates the variances"
            )
    return Noise(errors, noise_var, max_lag)
