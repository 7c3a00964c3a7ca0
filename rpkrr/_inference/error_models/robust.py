"""errors="robust": independent rows of unequal variance.

While all the rows are at hand, each is a group of its own: HC2 for tests and intervals, and HC3
for the Wald test. More rows take a pass, with HC2 for tests and HC1 for intervals.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from rpkrr._inference.error_models import leverage
from rpkrr._inference.error_models.leverage import GroupedRows
from rpkrr._inference.error_models.sandwich import Estimate, FitCovariance, Setting
from rpkrr._inference.error_models.terms import (
    ScoreCovariance,
    Wald,
    asymmetry,
    concentration,
)
from rpkrr._passes.scores import Meat, largest_scores, meats, response_batches
from rpkrr._runtime.types import Array

#: 1 − leverage is kept above this, where the null model fits a row exactly.
LEAST_UNFITTED = 1e-3
#: The Wald test's Bonferroni weight. Skewed noise at isolated x makes that test far too bold
#: (studies/dependence.py), and it is needed only for signals that dwarf the noise.
WALD_WEIGHT = 1e-3
#: Less asymmetry than this leaves over 50 degrees of freedom, and is not worth a pass.
_SLIGHT_ASYMMETRY = 0.02
#: That pass keeps this many terms. If the rest matter, there are hundreds of degrees of freedom.
_LARGEST = 256
#: It ranks the rows by their leverage on the null model and on this many of the fit's functions.
_LEADING = 2


def _squares(_response: int, residual: Array, _leverage: Array) -> Array:
    return residual * residual


def _hc2(_response: int, residual: Array, null_leverage: Array) -> Array:
    return residual * residual / np.maximum(1 - null_leverage, LEAST_UNFITTED)


def score_covariance(rows: Array, null: Array, null_leverage: Array, fit: Array) -> ScoreCovariance:
    """HC2 for z = rowsᵀ `null`, from the residuals of the null model and of the fit."""
    terms = rows * (null / np.sqrt(np.maximum(1 - null_leverage, LEAST_UNFITTED)))[:, None]
    return ScoreCovariance(terms.T @ terms, terms**2, asymmetry(fit))


def _terms(restored: leverage.Restored, variance: float) -> Array:
    variances = np.full(len(restored.scores), variance)
    return np.vstack([restored.scores, leverage.borrowed_terms(restored.directions, variances)])


def _wald(setting: Setting, rows: GroupedRows, i: int, null: Array, fit: Array) -> float:
    shrinkage, curved = setting.shrinkage(setting.ridge.lam[i]), setting.curved
    restored = leverage.restore(rows, rows.values * fit[:, None], shrinkage, leverage.JACKKNIFE)
    terms = _terms(restored, setting.noise_variance[i])[:, curved]
    squares = rows.squares[:, curved]
    skewed = asymmetry(fit) * concentration(squares * null[:, None] ** 2)
    test = Wald(setting.coordinates[i, curved], np.sum(terms**2, axis=0), squares, skewed)
    return test.log_pvalue() - math.log(WALD_WEIGHT)


def _from_rows(setting: Setting) -> Iterator[Estimate]:
    regression, ridge, n = setting.regression, setting.ridge, setting.regression.null.n
    pilot = regression.pilot
    rows = GroupedRows(pilot.design @ setting.to_coordinates, np.arange(n), n, np.ones(n))
    null_leverage = rows.squares[:, : setting.curved.start].sum(axis=1)
    score_rows = pilot.design @ regression.scores.to_z if setting.tested else None
    for i, lam in enumerate(ridge.lam):
        shrinkage, variance = setting.shrinkage(lam), setting.noise_variance[i]
        null = pilot.residuals[:, i] / setting.unit[i]
        fit = null - rows.values @ (shrinkage * setting.coordinates[i])
        restored = leverage.restore(rows, rows.values * fit[:, None], shrinkage, leverage.CR2)
        terms = _terms(restored, variance)
        dof = max(ridge.dof[i], 1.0)
        yield Estimate(
            FitCovariance(lam, variance / lam, terms.T @ terms, dof, restored.directions),
            None if score_rows is None else score_covariance(score_rows, null, null_leverage, fit),
            partial(_wald, setting, rows, i, null, fit),
        )


def _largest_squares(setting: Setting, responses: Array, asymmetries: Array) -> dict[int, Array]:
    """For each response whose noise is skewed, the squares of the largest terms of z."""
    regression, skewed = setting.regression, responses[asymmetries > _SLIGHT_ASYMMETRY]
    if not setting.tested or not len(skewed):
        return {}
    leading = setting.to_coordinates[:, : setting.curved.start + _LEADING]
    residuals = regression.residuals.select(skewed)
    found = largest_scores(regression.rows, regression.design, residuals, leading, _LARGEST)
    return {
        i: (rows @ regression.scores.to_z / setting.unit[i]) ** 2
        for i, rows in zip(skewed, found, strict=True)
    }


def _from_pass(setting: Setting) -> Iterator[Estimate]:
    regression, ridge, to_fit = setting.regression, setting.ridge, setting.to_coordinates
    for responses in response_batches(np.arange(len(ridge.lam)), regression.design.width):
        null, coef = regression.residuals.select(responses), ridge.on_data[:, responses]
        asked = {"fit": Meat(null.less(coef), _squares)}
        if setting.tested:
            asked["null"] = Meat(null, _hc2)
        found = meats(regression.rows, regression.design, regression.null.to_null, asked)
        pilot = regression.pilot
        fitted = pilot.residuals[:, responses] - pilot.design @ coef
        asymmetries = np.array(list(map(asymmetry, fitted.T)))
        squares = _largest_squares(setting, responses, asymmetries)
        for j, i in enumerate(responses):
            lam, dof, unit = ridge.lam[i], max(ridge.dof[i], 1.0), setting.unit[i]
            meat = (
                to_fit.T @ (found["fit"][j] / unit**2) @ to_fit * (regression.null.free_rows / dof)
            )
            scores = None
            if setting.tested:
                to_z = regression.scores.to_z
                matrix = to_z.T @ (found["null"][j] / unit**2) @ to_z
                scores = ScoreCovariance(matrix, squares.get(i), asymmetries[j])
            yield Estimate(FitCovariance(lam, setting.noise_variance[i] / lam, meat, dof), scores)


def estimates(setting: Setting) -> Iterator[Estimate]:
    at_hand = len(setting.regression.survey.pilot) == setting.regression.null.n
    return _from_rows(setting) if at_hand else _from_pass(setting)
