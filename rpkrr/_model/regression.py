"""A model met with the data: the pass over the rows, the null fit, and each kernel's spectrum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._input.rows import Rows
from rpkrr._model.hypotheses import Hypothesis
from rpkrr._model.null_fit import NullFit, fit_null
from rpkrr._model.residuals import KnownMean, Residuals, rough_residuals
from rpkrr._model.spectrum import Scores, Spectrum, decompose, joint_scores
from rpkrr._model.terms import Model, Term
from rpkrr._passes.cross_products import cross_products
from rpkrr._passes.survey import Survey
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: If the rough fit left the residual sum of squares below this share of what the pass summed,
#: six digits cancelled, and the pass is run again about the better fit.
_CANCELLATION = 1e-6
#: A generic combination of this many rows is zero on no eigenvector, and so can fix its sign.
_PROBE_ROWS = 16


@dataclass(frozen=True)
class PilotRows:
    """The pilot rows' X and null residuals, each times the `root` of the row's weight."""

    x: Array
    positions: Array
    root: Array
    design: Array
    residuals: Array

    def less(self, coef: Array) -> Array:
        """The weighted residuals, once X @ coef is fitted too."""
        return self.residuals - self.design @ coef


@dataclass(frozen=True)
class Regression:
    """A weighted regression of some responses, with the null model fitted.

    `residuals` reads the null residuals r for any later pass. `spectra` has one entry for each of
    the `tested` terms.
    """

    survey: Survey
    model: Model
    residuals: Residuals
    null: NullFit
    spectra: list[Spectrum]

    @property
    def tested(self) -> list[Term]:
        return self.model.tested

    @property
    def rows(self) -> Rows:
        return self.survey.rows

    @property
    def workers(self) -> Workers:
        return self.survey.rows.workers

    @property
    def design(self) -> Design:
        return self.residuals.design

    @property
    def response_names(self) -> list[str]:
        labels = self.rows.encodings["y"].labels
        return [labels[j] for j in self.residuals.responses]

    @cached_property
    def scores(self) -> Scores:
        return joint_scores(self.spectra, self.null)

    @cached_property
    def pilot(self) -> PilotRows:
        block, positions = self.survey.pilot, self.survey.positions
        design = self.design.at_rows(block, positions)
        residuals = self.residuals.at_matrix(block, design)
        if residuals.weights is None:
            return PilotRows(block.x, positions, np.ones((len(block), 1)), design, residuals.values)
        root = np.sqrt(residuals.weights)[:, None]
        return PilotRows(block.x, positions, root, design * root, residuals.values * root)


def known_mean(survey: Survey, null: Hypothesis) -> KnownMean | None:
    if null.function is None and null.values is None:
        return None
    x = survey.rows.encodings["x"]
    return KnownMean(null.function, x.origins, x.flat)


def _probe(survey: Survey, design: Design) -> Array:
    rows = np.linspace(0, len(survey.pilot) - 1, _PROBE_ROWS).astype(np.intp)
    matrix = design.at_rows(survey.pilot[rows], survey.positions[rows])
    return np.cos(np.arange(_PROBE_ROWS) ** 2.0) @ matrix


def regress(survey: Survey, model: Model, known: KnownMean | None = None) -> Regression:
    """Pass over the rows, fit the null model to y − f₀, and decompose each tested kernel."""
    design = model.design
    residuals = rough_residuals(design, known, survey.pilot)
    for _ in range(2):
        sums = cross_products(survey.rows, design, residuals)
        null = fit_null(sums, survey.n, design.constant, design.linear.intercept)
        residuals = residuals.less(null.coef)
        if (null.rss >= _CANCELLATION * sums.squares).all():
            break
    if null.dof < 2:
        raise DataValueError(
            "x",
            f"x has too few rows: the null model and covariates take {null.n - null.dof} of "
            f"its {null.n}, and at least 2 more are needed",
        )
    probe = _probe(survey, design)
    spectra = [decompose(null, term.columns, term.whitener, probe) for term in model.tested]
    return Regression(survey, model, residuals, null, spectra)
