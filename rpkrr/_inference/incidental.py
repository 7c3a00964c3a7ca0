"""Warn of the bias that many fixed effects, with few rows to each, give to a family's fit.

Let the effects take a share s of the rows, or of the trials. Then a logit's coefficients are too
large by about s / (1 − s) of themselves: twice their value with two rows to a level (Andersen,
1973). A gamma model's coefficients are unbiased, but their standard errors are too small by about
φs of themselves, since each level's mean follows its largest y. Gaussian and count models have no
such fault to speak of.
"""

import numpy as np

from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression
from rpkrr._inference.diagnostics import FEW_LEVELS
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: Each of these takes a 95% interval's coverage to about 92%: a bias, in standard errors; and the
#: share by which a standard error falls short.
_BIAS, _SHORTFALL = 0.5, 0.08


def _largest_zscore(
    fit: RidgeFit, dispersion: Array, baseline: Regression, coef: Array, errors: Array
) -> float:
    """Among the covariates' coefficients, and the root mean square of those of the curves."""
    rss, dof = fit.rss_and_dof
    of_curves = (baseline.fit.rss - rss) / np.maximum(baseline.fit.dof - dof, 1) / dispersion
    usable = np.isfinite(coef) & (errors > 0)
    return float(
        np.sqrt(max(0.0, *of_curves, np.max((coef[usable] / errors[usable]) ** 2, initial=0)))
    )


def warn_if_biased(
    fit: RidgeFit, dispersion: Array, baseline: Regression, coef: Array, errors: Array
) -> None:
    """`baseline` lacks the fit's curves, and `coef` and `errors` are its covariates'."""
    working, problem = fit.working, fit.working.problem
    family, certain = working.outcome.family, working.sums.certain
    effects = problem.spent - certain + problem.to_fixed.shape[1]
    if family.distribution.least < 0 or effects <= FEW_LEVELS:
        return
    rows = max(working.survey.n - certain, 1)
    if family.bounded:
        trials = rows * max(float(np.mean(working.survey.pilot.values.get("weights", 1.0))), 1.0)
        share = min(effects / trials, 0.5)
        matters = (
            _largest_zscore(fit, dispersion, baseline, coef, errors) * share / (1 - share) > _BIAS
        )
        fault = f"effects are too large by about {share / (1 - share):.0%}"
    else:
        shortfall = dispersion.max() * effects / rows
        matters = not family.distribution.counts and shortfall > _SHORTFALL
        fault = "standard errors are too small"
    if matters:
        warn(
            f"with {effects:,} fixed effects to {rows:,} rows, a {family.name} fit's {fault}, so "
            "its intervals cover too seldom; use fewer levels, or a linear model"
        )
