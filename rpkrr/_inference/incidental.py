"""What many fixed effects, with few rows to each, do to a family's fit.

Let the effects take a share s of the rows, or of the trials. A gamma model's coefficients are
unbiased, but each level's mean follows its largest y. Given those means, the Pearson residuals
have the variance φ/(1 + φs), and the score's slope is less by the same factor (Dirichlet's law).

A binomial model's coefficients are too large by about s/(1 − s) of themselves.
`_fit/conditioning.py` removes that for absorbed levels, and where it does not there is a warning.
Gaussian and count models have no such fault to speak of.
"""

from dataclasses import replace

import numpy as np

from rpkrr._fit.conditioning import FEW_LEVELS
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models import ErrorModel, FitWithErrors
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: A bias of so many standard errors takes a 95% interval's coverage to about 92%.
_BIAS = 0.5
#: A φs below the first figure is left alone. An estimate of φs/(1 + φs) is held below the second.
_SLIGHT, _MOST = 0.02, 0.9


def _effects_and_rows(fit: RidgeFit) -> tuple[int, int]:
    """Those that are fixed, and the rows that inform anything else."""
    working, factors = fit.working, fit.working.model.design.factors
    counts = [
        working.survey.level_counts[factors.argument][factors.columns[f]] for f in factors.fixed
    ]
    idle = working.sums.certain + max((np.count_nonzero(one == 1) for one in counts), default=0)
    effects = working.problem.spent + working.problem.to_fixed.shape[1]
    return int(effects - idle), int(max(working.survey.n - idle, 1))


def with_right_errors(found: FitWithErrors, errors: ErrorModel) -> FitWithErrors:
    """A gamma fit's covariance and dispersion, allowing for its fixed effects."""
    working = found.fit.working
    if working.outcome.family.name != "gamma":
        return found
    effects, rows = _effects_and_rows(found.fit)
    share = float(found.dispersion[0]) * effects / (rows * working.outcome.mean_weight)
    if effects <= FEW_LEVELS or share < _SLIGHT:
        return found
    if working.variance is None:
        factor = 1 / (1 - min(share, _MOST))
        found = replace(found, dispersion=found.dispersion * factor)
    else:
        factor = 1 + share
    power = 1 if working.variance is not None and errors.assumes_iid else 2
    covariance, levels = found.uncertainty.covariance * factor**power, found.uncertainty.levels
    levels = levels and replace(levels, variances=levels.variances * factor**power)
    uncertainty = replace(found.uncertainty, covariance=covariance, levels=levels)
    scores = found.scores and found.scores._replace(covariance=found.scores.covariance * factor**2)
    return replace(found, uncertainty=uncertainty, scores=scores)


def _largest_zscore(fit: RidgeFit, dispersion: Array, coef: Array, errors: Array) -> float:
    """Among the covariates' coefficients, and the root mean square of those of the terms."""
    large = [term for term in fit.terms if term.columns[0].levels > FEW_LEVELS]
    baseline = fit.working.with_terms([term.fixed_part for term in large])
    rss, dof = fit.rss_and_dof
    of_curves = (baseline.fit.rss - rss) / np.maximum(baseline.fit.dof - dof, 1) / dispersion
    usable = np.isfinite(coef) & (errors > 0)
    return float(
        np.sqrt(max(0.0, *of_curves, np.max((coef[usable] / errors[usable]) ** 2, initial=0)))
    )


def warn_if_biased(fit: RidgeFit, dispersion: Array, coef: Array, errors: Array) -> None:
    """`coef` and `errors` are those of its covariates."""
    working = fit.working
    posterior = getattr(working.residuals, "posterior", None)
    if not working.outcome.family.bounded or working.random:
        return
    effects, rows = _effects_and_rows(fit)
    if effects <= FEW_LEVELS or (posterior and posterior.exactly):
        return
    share = min(effects / (rows * max(working.outcome.mean_weight, 1.0)), 0.5)
    excess, fault, way_out = share / (1 - share), "too large by about", "use fewer levels"
    if posterior:
        odds = posterior.odds[posterior.odds > 0]
        excess = float(np.mean(odds / (1 + odds))) ** 2 if len(odds) else 0.0
        fault = "corrected to the first order, and may be too small by"
        way_out = "use a logit of 0/1 rows, with no weights but trials or whole levels'"
    elif working.sums.levels is None:
        way_out = "absorb the large factor, which corrects that"
    if _largest_zscore(fit, dispersion, coef, errors) * excess > _BIAS:
        warn(
            f"with {effects:,} fixed effects to {rows:,} rows, a binomial fit's effects are "
            f"{fault} {excess:.1%}, so its intervals cover too seldom; {way_out}, or fit a linear "
            "model"
        )
