"""Assemble the public results from a regression and its analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._inference.error_models.interface import Analysis, Noise
from rpkrr._inference.evidence import Evidence
from rpkrr._model.regression import Regression
from rpkrr._model.residuals import KnownMean
from rpkrr._passes.survey import Survey
from rpkrr._results.curve import Curve
from rpkrr._results.digest import digest
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.tests import AdaptiveResult, DistanceResult
from rpkrr._runtime.types import Array, PerResponse


def per_response(survey: Survey, values: Array) -> PerResponse:
    """Drop the last axis, which runs over the responses, if y has one dimension."""
    if not survey.rows.encodings["y"].flat:
        return values
    return values.item() if values.ndim == 1 else values[..., 0]


def _curve(regression: Regression, shown: int, analysis: Analysis) -> Curve:
    term, design, encodings = regression.tested[shown], regression.design, regression.rows.encodings
    columns = np.r_[term.columns, design.constant : design.width]
    null_coef = regression.residuals.coef
    return Curve(
        encodings=tuple(encodings[k] for k in ("x", "y", "covariates") if k in encodings),
        kernel=term.kernel.describe(),
        design=Design(term.basis, design.linear),
        origin=encodings["y"].origins,
        coef=(null_coef + analysis.ridge.on_curve)[columns],
        null_coef=null_coef[columns],
        to_coordinates=analysis.ridge.to_coordinates(on_data=False)[columns],
        uncertainty=analysis.uncertainty,
    )


def assemble_fit(
    regression: Regression,
    shown: int,
    analysis: Analysis,
    noise: Noise,
    known: KnownMean | None = None,
) -> KernelRidgeFit:
    """The fit of the tested term `shown`. A `known` f₀ is kept only to be drawn."""
    survey, null, ridge = regression.survey, regression.null, analysis.ridge
    curve = _curve(regression, shown, analysis)
    names, slopes = curve.design.linear.slopes(curve.inputs.get("covariates"))
    linear = slice(curve.design.constant + 1, None)
    stderr = curve.uncertainty.standard_errors(slopes @ curve.to_coordinates[linear])

    before, after = null.rss / null.dof, ridge.noise_variance
    explained = np.maximum(before - after, 0.0) / np.where(before > 0, before, 1)
    variance = after if noise.variance is None else np.full_like(after, noise.variance)
    residuals = regression.pilot.less(ridge.on_data) / regression.pilot.root
    return KernelRidgeFit(
        lam=per_response(survey, ridge.lam),
        df=per_response(survey, null.n - ridge.dof),
        noise_var=per_response(survey, variance),
        explained=per_response(survey, explained),
        n=null.n,
        sketch_size=regression.tested[shown].sketch_size,
        errors=noise.errors,
        max_lag=None if analysis.max_lag is None else per_response(survey, analysis.max_lag),
        coef=per_response(survey, slopes @ curve.coef[linear]),
        coef_stderr=per_response(survey, stderr),
        coef_names=names,
        gcv_lams=ridge.gcv_lams,
        gcv_scores=per_response(survey, ridge.gcv_scores),
        _curve=curve,
        _digest=digest(survey, residuals, known),
    )


@dataclass(frozen=True)
class Outcome:
    """A finished test. Its tables have a row for each candidate and a column for each response."""

    regression: Regression
    noise: Noise
    evidence: list[Evidence]
    fit: KernelRidgeFit

    def _shaped(self, values: Array) -> Any:
        return per_response(self.regression.survey, values)

    def _best(self, table: Array) -> Any:
        """Each response's entry for the candidate that was used."""
        best = [one.best for one in self.evidence]
        return self._shaped(table[best, np.arange(len(best))])

    def _best_of(self, values: tuple[int, ...]) -> Any:
        return self._shaped(np.array([values[one.best] for one in self.evidence]))

    @property
    def _statistics(self) -> Array:
        z = np.vstack([one.z for one in self.regression.spectra])
        table = [[c.value(z[:, i]) for c in one.candidates] for i, one in enumerate(self.evidence)]
        return np.array(table).T / self.regression.null.n

    @property
    def _zscores(self) -> Array:
        return np.array([one.zscores for one in self.evidence]).T

    def _fields(self, null_name: str, method: str) -> dict[str, Any]:
        """The fields that every result has."""
        null, evidence = self.regression.null, self.evidence
        lams = np.array([[c.lam for c in one.candidates] for one in evidence]).T
        log_pvalue = np.array([one.log_pvalue for one in evidence])
        variance = null.rss / null.dof
        if self.noise.variance is not None:
            variance = np.full_like(variance, self.noise.variance)
        return {
            "statistic": self._best(self._statistics),
            "pvalue": self._shaped(np.exp(log_pvalue)),
            "log_pvalue": self._shaped(log_pvalue),
            "zscore": self._best(self._zscores),
            "lam": self._best(lams),
            "df": self._shaped(np.array([one.candidates[one.best].d.sum() for one in evidence])),
            "noise_var": self._shaped(variance),
            "n": null.n,
            "null": null_name,
            "method": method,
            "errors": self.noise.errors,
            "fit": self.fit,
            "lams": self._shaped(lams),
            "log_pvalues": self._shaped(np.array([one.log_pvalues for one in evidence]).T),
        }

    def distance_result(self, null: str, method: str) -> DistanceResult:
        return DistanceResult(**self._fields(null, method), sketch_size=self.fit.sketch_size)

    def adaptive_result(self, null: str, method: str, orders: tuple[int, ...]) -> AdaptiveResult:
        sizes = tuple(term.sketch_size for term in self.regression.tested)
        return AdaptiveResult(
            **self._fields(null, method),
            sketch_size=self._best_of(sizes),
            order=self._best_of(orders),
            orders=orders,
            statistics=self._shaped(self._statistics),
            zscores=self._shaped(self._zscores),
            sketch_sizes=sizes,
        )
