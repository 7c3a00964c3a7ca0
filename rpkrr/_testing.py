"""The steps that both tests share, once their candidate statistics are known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._fit import KernelRidgeFit
from rpkrr._fitting import Fitter
from rpkrr._runtime.types import Array
from rpkrr._stats import diagnostics, evidence, guard
from rpkrr._stats.law import Form
from rpkrr._stats.model import Model
from rpkrr._stats.noise import Noise


@dataclass(frozen=True)
class Outcome:
    model: Model
    noise: Noise
    verdicts: list[evidence.Verdict]
    fit: KernelRidgeFit

    def table(self, row: Callable[[evidence.Verdict], Any]) -> Array:
        """One value for each candidate and response."""
        return np.array([row(verdict) for verdict in self.verdicts]).T

    def best(self, table: Array) -> Any:
        """Each response's entry for the candidate that was used."""
        picked = table[[verdict.best for verdict in self.verdicts], np.arange(table.shape[1])]
        return self.model.sample.per_response(picked)

    @property
    def statistics(self) -> Array:
        z, n = np.vstack([one.z for one in self.model.spectra]), self.model.summary.n

        def values(i: int, forms: list[Form]) -> list[Array]:
            return [form.value(z[:, i]) / n for form in forms]

        return np.array([values(i, verdict.forms) for i, verdict in enumerate(self.verdicts)]).T

    def fields(self) -> dict[str, Any]:
        """The fields that every result has."""
        summary, each = self.model.summary, self.model.sample.per_response
        lams = self.table(lambda verdict: [form.lam for form in verdict.forms])
        log_pvalue = self.table(lambda verdict: verdict.log_pvalue)
        variance = summary.rss[self.model.tested] / summary.dof
        if self.noise.variance is not None:
            variance = np.full_like(variance, self.noise.variance)
        return {
            "statistic": self.best(self.statistics),
            "pvalue": each(np.exp(log_pvalue)),
            "log_pvalue": each(log_pvalue),
            "zscore": self.best(self.table(lambda verdict: verdict.zscores)),
            "lam": self.best(lams),
            "df": self.best(self.table(lambda verdict: [form.d.sum() for form in verdict.forms])),
            "noise_var": each(variance),
            "n": summary.n,
            "errors": self.noise.errors,
            "fit": self.fit,
            "lams": each(lams),
            "log_pvalues": each(self.table(lambda verdict: verdict.log_pvalues)),
        }


def judge(
    model: Model,
    among: evidence.Candidates,
    noise: Noise,
    limit_law: Callable[[float], float] | None,
    piece: int = 0,
) -> Outcome:
    """Fit the curve, check the noise, and find the p-values: exact ones without `limit_law`."""
    fitter = Fitter(model, noise, piece)
    estimates = fitter.estimates(tested=True)
    if noise.errors == "iid":
        diagnostics.inspect(model, fitter.ridge, fitter.pilot_residuals)
    if limit_law is not None:
        verdicts = evidence.asymptotic(model, among, noise, estimates, limit_law)
    else:
        doubtful = np.zeros(model.sample.k, bool)
        if noise.errors == "iid":
            doubtful = guard.needed(model, fitter.pilot_residuals)
        verdicts = evidence.exact(model, among, noise, estimates, doubtful)
    return Outcome(model, noise, list(verdicts), fitter.finish())
