"""errors="robust": independent rows of unequal variance.

While all the rows are at hand, each is a group of its own: HC2 for tests and intervals, and HC3
for the Wald test. More rows take a pass, with HC2 for tests and HC1 for intervals; HC3 then
corrects a sample of the rows, which holds all those of high leverage.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rpkrr._bases.splines import Spline
from rpkrr._inference.error_models import leverage
from rpkrr._inference.error_models.leverage import GroupedRows
from rpkrr._inference.error_models.sandwich import Estimate, FitCovariance, Setting
from rpkrr._inference.error_models.terms import (
    ScoreCovariance,
    Wald,
    asymmetry,
    concentration,
    wald_floor,
)
from rpkrr._passes.cross_products import plain_centre
from rpkrr._passes.influence import Leverage, sampled_residuals
from rpkrr._passes.scores import Meat, centred_meats, largest_scores, meats, response_batches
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


@dataclass(frozen=True)
class _Sample:
    """Weighted rows in the fit's coordinates, and null residuals for some responses, by index.

    Each row stands for its `multiplicity`.
    """

    setting: Setting
    rows: GroupedRows
    null: dict[int, Array]
    multiplicity: Array

    @classmethod
    def of(
        cls, setting: Setting, design: Array, null: Array, responses: Array, multiplicity: Array
    ) -> "_Sample":
        count = len(design)
        rows = GroupedRows(design @ setting.to_coordinates, np.arange(count), count, np.ones(count))
        scaled = (null / setting.unit[responses]).T
        return cls(setting, rows, dict(zip(responses.tolist(), scaled, strict=True)), multiplicity)

    def _shrinkage(self, i: int) -> Array:
        return self.setting.shrinkage(self.setting.ridge.lam[i])

    def fit(self, i: int) -> Array:
        """The fit's residuals."""
        return self.null[i] - self.rows.values @ (self._shrinkage(i) * self.setting.coordinates[i])

    def restored(self, i: int, power: float) -> leverage.Restored:
        scores = self.rows.values * self.fit(i)[:, None]
        return leverage.restore(self.rows, scores, self._shrinkage(i), power)

    def borrowed(self, i: int, restored: leverage.Restored) -> Array:
        variances = np.full(len(restored.scores), self.setting.noise_variance[i])
        return leverage.borrowed_terms(restored.directions, variances)

    def wald(self, i: int, uncorrected: Array | None = None) -> float:
        """`uncorrected` are the coordinates' HC0 variances, if the rows are not all here."""
        curved, counts, fit = self.setting.curved, self.multiplicity, self.fit(i)
        restored, squares = self.restored(i, leverage.JACKKNIFE), self.rows.squares[:, curved]
        variances = counts @ restored.scores[:, curved] ** 2
        variances += np.sum(self.borrowed(i, restored)[:, curved] ** 2, axis=0)
        if uncorrected is not None:
            # The sample tells only what the jackknife adds.
            variances = uncorrected + np.maximum(variances - (counts * fit**2) @ squares, 0.0)
        skewed = asymmetry(fit) * concentration(squares * self.null[i][:, None] ** 2, counts)
        coordinates = self.setting.coordinates[i, curved]
        test = Wald(coordinates, variances, squares, skewed, multiplicity=counts)
        return test.log_pvalue() - math.log(WALD_WEIGHT)


def _from_rows(setting: Setting) -> Iterator[Estimate]:
    regression, ridge, pilot = setting.regression, setting.ridge, setting.regression.pilot
    every, ones = np.arange(len(ridge.lam)), np.ones(regression.null.n)
    sample = _Sample.of(setting, pilot.design, pilot.residuals, every, ones)
    null_leverage = sample.rows.squares[:, : setting.curved.start].sum(axis=1)
    score_rows = pilot.design @ regression.scores.to_z if setting.tested else None
    for i, lam in enumerate(ridge.lam):
        restored = sample.restored(i, leverage.CR2)
        terms = np.vstack([restored.scores, sample.borrowed(i, restored)])
        prior_variance, dof = setting.noise_variance[i] / lam, max(ridge.dof[i], 1.0)
        scores = None
        if score_rows is not None:
            scores = score_covariance(score_rows, sample.null[i], null_leverage, sample.fit(i))
        fit = FitCovariance(lam, prior_variance, terms.T @ terms, dof, restored.directions)
        yield Estimate(fit, scores, partial(sample.wald, i))


def _drawn_by_leverage(setting: Setting, responses: Array) -> _Sample:
    """By their leverage on the roughest of these responses' fits."""
    regression, shrinkage = (
        setting.regression,
        setting.shrinkage(setting.ridge.lam[responses].min()),
    )
    functions = setting.to_coordinates * np.sqrt(shrinkage)
    by = Leverage.on(regression.design, functions, np.diag(shrinkage), regression.null.n)
    drawn, null = sampled_residuals(regression.rows, by, regression.residuals.select(responses))
    design = regression.design.at_rows(drawn.block, drawn.positions) * drawn.root[:, None]
    return _Sample.of(setting, design, null, responses, drawn.multiplicity)


def _sampled_wald(sample: Callable[[], _Sample], i: int, uncorrected: Array) -> float:
    return sample().wald(i, uncorrected)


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


def _meats(setting: Setting, responses: Array, coef: Array) -> dict[str, list[Array]]:
    """For each response, the middle of HC0 for the "fit", and of HC2 for a tested "null"."""
    regression = setting.regression
    rows, design, to_null = regression.rows, regression.design, regression.null.to_null
    null = regression.residuals.select(responses)
    centre = plain_centre(rows, null)
    if centre is not None and isinstance(design.basis, Spline):
        # The null model is at most a constant, so every row has the same leverage.
        null_leverage = np.sum(to_null[design.constant] ** 2)
        of_null, of_fit = centred_meats(rows, design, centre, coef)
        return {"fit": [of_fit], "null": [of_null / (1 - null_leverage)]}
    asked = {"fit": Meat(null.less(coef), _squares)}
    if setting.tested:
        asked["null"] = Meat(null, _hc2)
    return meats(rows, design, to_null, asked)


def _from_pass(setting: Setting) -> Iterator[Estimate]:
    regression, ridge, to_fit = setting.regression, setting.ridge, setting.to_coordinates
    for responses in response_batches(np.arange(len(ridge.lam)), regression.design.width):
        coef = ridge.on_data[:, responses]
        found = _meats(setting, responses, coef)
        fitted = regression.select(responses).pilot.less(coef)
        asymmetries = np.array(list(map(asymmetry, fitted.T)))
        squares = _largest_squares(setting, responses, asymmetries)
        sample = cache(partial(_drawn_by_leverage, setting, responses))
        for j, i in enumerate(responses.tolist()):
            lam, dof, unit = ridge.lam[i], max(ridge.dof[i], 1.0), setting.unit[i]
            hc0 = to_fit.T @ (found["fit"][j] / unit**2) @ to_fit
            hc1 = hc0 * (regression.null.free_rows / dof)
            fit = FitCovariance(lam, setting.noise_variance[i] / lam, hc1, dof)
            if not setting.tested:
                yield Estimate(fit)
                continue
            to_z, variances = regression.scores.to_z, hc0.diagonal()[setting.curved]
            matrix = to_z.T @ (found["null"][j] / unit**2) @ to_z
            floor = wald_floor(setting.coordinates[i, setting.curved], variances)
            yield Estimate(
                fit,
                ScoreCovariance(matrix, squares.get(i), asymmetries[j]),
                partial(_sampled_wald, sample, i, variances),
                wald_floor=floor - math.log(WALD_WEIGHT),
            )


def estimates(setting: Setting) -> Iterator[Estimate]:
    at_hand = len(setting.regression.survey.pilot) == setting.regression.null.n
    return _from_rows(setting) if at_hand else _from_pass(setting)
