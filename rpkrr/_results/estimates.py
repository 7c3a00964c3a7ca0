"""Estimates with their standard errors, intervals and p-values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from rpkrr._inference.uncertainty import critical_value
from rpkrr._results import bands
from rpkrr._results.fitted_function import BREACH, FittedFunction
from rpkrr._runtime import checks
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn


@dataclass(frozen=True)
class Estimates:
    """`log_pvalue` is of the null that the quantity is 0, or that a ratio is 1."""

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    log_pvalue: Array

    @classmethod
    def of(
        cls, values: Array, errors: Array, dof: Array, level: float, widening: float = 1.0
    ) -> "Estimates":
        """A quantity without error, such as a level against itself, has the p-value 1."""
        reach = errors * critical_value(dof, checks.fraction("level", level)) * widening
        t = np.abs(values) / np.where(errors > 0, errors, np.inf)
        tails = 2 * scipy.special.stdtr(dof, -t)
        # Where that underflows, the first term of its logarithm serves.
        logs = np.where(
            tails < 1e-300, -dof / 2 * np.log1p(t**2 / dof), np.log(np.maximum(tails, 1e-300))
        )
        return cls(values, errors, values - reach, values + reach, logs)

    @classmethod
    def linear(
        cls, curve: FittedFunction, matrix: Array, level: float, kind: str = "pointwise"
    ) -> "Estimates":
        """Of `matrix` @ the coefficients of X. A simultaneous band holds all of its rows."""
        contrasts, uncertainty = curve.coordinates(matrix), curve.uncertainty
        values, errors = (matrix @ curve.coef)[:, 0], uncertainty.standard_errors(contrasts)[:, 0]
        widening, lost = 1.0, np.zeros(len(matrix), bool)
        if curve.aliases is not None:
            lost = np.abs(matrix @ curve.aliases).max(axis=1) > BREACH * np.abs(matrix).max(axis=1)
        if checks.choice("kind", kind, ["pointwise", "simultaneous"]) == "simultaneous":
            widening = bands.widening_at(uncertainty, contrasts, checks.fraction("level", level))[0]
        found = cls.of(values, errors, uncertainty.dof_at(contrasts)[:, 0], level, widening)
        return found.without(lost)

    def without(self, unidentified: Array) -> "Estimates":
        if not unidentified.any():
            return self
        warn(
            f"the data do not identify {unidentified.sum():,} of these estimates, so they are NaN: "
            "some terms or absorbed levels were collinear in the fitted rows"
        )
        return self.masked(unidentified)

    def masked(self, rows: Array) -> "Estimates":
        """With NaN in the marked rows."""
        return Estimates(*(np.where(rows, np.nan, one) for one in vars(self).values()))

    def exponentiated(self) -> "Estimates":
        """The standard error is by the delta method."""
        with np.errstate(over="ignore", invalid="ignore"):
            ratio, lower, upper = np.exp([self.estimate, self.lower, self.upper])
            return replace(
                self, estimate=ratio, std_error=ratio * self.std_error, lower=lower, upper=upper
            )

    @property
    def columns(self) -> dict[str, Any]:
        columns = {k: v for k, v in vars(self).items() if k != "log_pvalue"}
        return columns | {"pvalue": np.exp(self.log_pvalue)}


def require_ratios(curve: FittedFunction) -> None:
    if (link := curve.family.link).ratio is None:
        raise ValueError(
            f'scale="ratio" needs a log, logit or cloglog link; this fit has the {link.name} link'
        )
