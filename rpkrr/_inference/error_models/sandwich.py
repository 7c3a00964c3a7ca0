"""What the error models with an estimated covariance share.

The test is a score test: its covariance comes from the null model's residuals, which keeps its
size. Those residuals hold any signal too, so its evidence has a ceiling. A Wald test from the
fit's residuals carries on from there. Intervals use the fit's residuals. One pass serves all.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from rpkrr._inference import evidence
from rpkrr._inference.error_models.interface import Analysis, FitRequest, Noise
from rpkrr._inference.error_models.leverage import Directions
from rpkrr._inference.error_models.terms import ScoreCovariance
from rpkrr._inference.evidence import Evidence, Question
from rpkrr._inference.joint_law import JointLaw
from rpkrr._inference.law import Law
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import Influence, Uncertainty
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge, fit_ridge
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: With fewer independent groups a sandwich is unreliable (Cameron and Miller, 2015).
FEW_CLUSTERS = 30
#: The Wald test is heard only when the score test's p-value is below this. One wild row can fool
#: the first, but takes the second no lower than 0.32, the tail of |z| = 1.
_WALD_GATE = 0.25


@dataclass(frozen=True)
class Setting:
    """What an error model is given. `ridge` is the fit that independent noise would call for.

    The fit's coordinates are those of `Ridge.to_coordinates`, scaled to unit length on the data:
    first the null model's, then the `curved` ones. Each response is measured in its `unit`.
    """

    regression: Regression
    noise: Noise
    ridge: Ridge
    tested: bool
    free_lam: bool

    @cached_property
    def unit(self) -> Array:
        null = self.regression.null
        return np.where(null.rss > 0, np.sqrt(null.rss / null.dof), 1.0)

    @property
    def curved(self) -> slice:
        """Those of the kernel's functions that the null model does not absorb."""
        start = self.ridge.to_null.shape[1]
        return slice(start, start + self.ridge.spectrum.rank)

    @property
    def nu(self) -> Array:
        return self.ridge.nu[: self.ridge.spectrum.rank]

    @cached_property
    def squared_lengths(self) -> Array:
        """Of the functions of `Ridge.to_coordinates`."""
        return np.append(np.ones(self.curved.start), self.ridge.nu)

    @cached_property
    def to_coordinates(self) -> Array:
        to_coordinates = self.ridge.to_coordinates(on_data=True) / np.sqrt(self.squared_lengths)
        to_coordinates[:, self.curved.stop :] = 0.0
        return to_coordinates

    @cached_property
    def coordinates(self) -> Array:
        """The null residuals' coordinates, before shrinkage, in a row for each response."""
        ridge, nu = self.ridge, self.nu
        found = np.zeros((len(ridge.lam), len(self.squared_lengths)))
        found[:, self.curved] = ridge.coef[: len(nu)].T * (nu + ridge.lam[:, None]) / np.sqrt(nu)
        return found / self.unit[:, None]

    @cached_property
    def noise_variance(self) -> Array:
        return self.ridge.noise_variance / self.unit**2

    def penalty(self, lam: float) -> Array:
        return np.where(np.arange(len(self.squared_lengths)) < self.curved.start, 0.0, lam)

    def shrinkage(self, lam: float) -> Array:
        return self.squared_lengths / (self.squared_lengths + self.penalty(lam))


@dataclass(frozen=True)
class FitCovariance:
    """For the fit at `lam`: the `meat`, or covariance of its coordinates before shrinkage.

    `prior_variance` is that of the penalised coefficients. `dof` holds for contrasts that many
    groups inform, and `directions` tell of the others.
    """

    lam: float
    prior_variance: float
    meat: Array
    dof: float
    directions: Directions | None = None


@dataclass(frozen=True)
class Estimate:
    """One response. `wald` finds the Wald test's log p-value over its Bonferroni weight.

    That is never below `wald_floor`, so it is not sought if the score test's already is.
    """

    fit: FitCovariance
    scores: ScoreCovariance | None = None
    wald: Callable[[], float] | None = None
    max_lag: int | None = None
    wald_floor: float = -math.inf


#: Yields an estimate for each response, in order.
Estimator: TypeAlias = Callable[[Setting], Iterator[Estimate]]


def _score_test(
    regression: Regression, question: Question, z: Array, response: int, estimate: ScoreCovariance
) -> Evidence:
    candidates = question.candidates
    tried = candidates.of(response)
    laws = [estimate.law(one) for one in tried]
    values = [float(one.value(z)) for one in tried]
    zscores = np.array(list(map(Law.zscore, laws, values)))
    if question.limit_law is not None:
        return evidence.asymptotic(tried, zscores, question.limit_law)

    logs = np.array(list(map(Law.log_tail, laws, values)))
    selection = gcv_selection(candidates, regression.null.dof - float(z @ z))
    search = Search(JointLaw(candidates.searched, estimate.matrix), regression.workers, selection)
    return evidence.searched(tried, logs, zscores, search)


def _evidence(setting: Setting, question: Question, response: int, estimate: Estimate) -> Evidence:
    assert estimate.scores is not None
    z = setting.regression.scores.z[:, response] / setting.unit[response]
    found = _score_test(setting.regression, question, z, response, estimate.scores)
    has_wald = question.limit_law is None and setting.ridge.spectrum.rank
    may_gain = estimate.wald_floor < found.log_pvalue < math.log(_WALD_GATE)
    if has_wald and estimate.wald is not None and may_gain:
        # The fitted term was chosen by y from among these.
        choices = max(sum(term.whole for term in setting.regression.tested), 1)
        return replace(found, log_pvalue=min(found.log_pvalue, estimate.wald() + math.log(choices)))
    return found


def _covariance(setting: Setting, fit: FitCovariance) -> Array:
    """Wahba's (1983) covariance of the coefficients, with a sandwich for its sampling part."""
    penalty = setting.penalty(fit.lam)
    precision = setting.squared_lengths + penalty
    gain = np.sqrt(setting.squared_lengths) / precision
    squared_bias = fit.prior_variance * (penalty / precision) ** 2
    return fit.meat * np.outer(gain, gain) + np.diag(squared_bias)


def _influence(setting: Setting, fit: FitCovariance) -> Influence | None:
    directions = fit.directions
    if directions is None or not len(directions.leverage):
        return None
    # No more are kept than take twice the covariance's memory.
    kept = np.argsort(-directions.leverage, kind="stable")[: 2 * len(fit.meat)]
    precision = setting.squared_lengths + setting.penalty(fit.lam)
    return Influence(
        directions=directions.values[kept] * (np.sqrt(setting.squared_lengths) / precision),
        unfitted=np.where(directions.exact, 0.0, 1 - directions.leverage)[kept],
        group=np.unique(directions.group[kept], return_inverse=True)[1],
        precision=precision,
    )


def analyse(
    estimator: Estimator,
    regression: Regression,
    noise: Noise,
    question: Question | None,
    fit: FitRequest,
) -> Analysis:
    free_lam = fit.lam == "reml"
    setting = Setting(regression, noise, fit.ridge(regression), question is not None, free_lam)
    found, fits, lags = [], [], []
    for response, estimate in enumerate(estimator(setting)):
        regression.workers.check()
        if question is not None:
            found.append(_evidence(setting, question, response, estimate))
        fits.append(estimate.fit)
        lags.append(estimate.max_lag)

    ridge, lams = setting.ridge, np.array([one.lam for one in fits])
    if (lams != ridge.lam).any():
        ridge = fit_ridge(ridge.spectrum, regression.null, lams)
    covariances = np.array([_covariance(setting, one) for one in fits])
    uncertainty = Uncertainty(
        covariance=covariances * setting.unit[:, None, None] ** 2,
        dof=np.array([one.dof for one in fits]),
        influence=tuple(_influence(setting, one) for one in fits),
    )
    return Analysis(found, ridge, uncertainty, None if lags[0] is None else np.array(lags))
