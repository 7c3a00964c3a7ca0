"""A model met with the data: the null fit, and each tested kernel's spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.within import within
from rpkrr._input.rows import Rows
from rpkrr._model.null_fit import NullFit, NullSpace, null_space
from rpkrr._model.residuals import Residuals
from rpkrr._model.spectrum import Scores, Spectrum, decompose, joint_scores
from rpkrr._model.terms import Model, Term
from rpkrr._passes.cross_products import CrossProducts, LevelMeans
from rpkrr._passes.survey import Survey
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: A generic combination of this many rows is zero on no eigenvector, and so can fix its sign.
_PROBE_ROWS = 16


@dataclass(frozen=True)
class Problem:
    """A model and its data, with what all the regressions of its responses share.

    Once the means within absorbed `levels` are known, the design is taken less those.
    """

    survey: Survey
    model: Model
    levels: LevelMeans | None = None

    @cached_property
    def design(self) -> Design:
        design = self.model.design
        return design if self.levels is None else within(design, self.levels.design)

    def space(self, residuals: Residuals, sums: CrossProducts) -> NullSpace:
        """The null model's functions, with the sums of these residuals."""
        column, absorbed = self.model.linear.absorbed, 0
        if column is not None:
            # A level with an infinite effect takes all its rows.
            counts, levels = self.survey.level_counts["covariates"][column], residuals.offset.levels
            absorbed = int(np.where(levels.live, 1, counts).sum() if levels else len(counts)) - 1
        return null_space(self.model, sums, self.survey.n, absorbed=absorbed)

    def absorbing(self, residuals: Residuals, sums: CrossProducts) -> tuple["Problem", Residuals]:
        """The problem and residuals whose plain cross products are these sums within levels."""
        if sums.levels is None or self.levels is not None:
            return self, residuals
        problem, means = replace(self, levels=sums.levels), sums.levels
        centred = residuals.with_levels(means.design @ residuals.coef + means.residuals)
        return problem, replace(centred, design=problem.design)

    @cached_property
    def pilot_design(self) -> Array:
        return self.design.at_rows(self.survey.pilot, self.survey.positions)

    @cached_property
    def pilot_order(self) -> Array:
        """The pilot rows by x's first column. Ties are shuffled, so as not to be in time order."""
        x = self.survey.pilot.x[:, 0]
        order = np.argsort(x)
        if np.diff(x[order]).all():
            return order
        shuffled = np.random.default_rng(0).permutation(len(x))
        return shuffled[np.argsort(x[shuffled], kind="stable")]

    @cached_property
    def probe(self) -> Array:
        survey = self.survey
        rows = np.linspace(0, len(survey.pilot) - 1, _PROBE_ROWS).astype(np.intp)
        matrix = self.model.design.at_rows(survey.pilot[rows], survey.positions[rows])
        return np.cos(np.arange(_PROBE_ROWS) ** 2.0) @ matrix

    def spectrum(self, null: NullFit, term: Term, projected: bool) -> Spectrum:
        return decompose(null, self.model.columns(term), term.whitener, self.probe, projected)


@dataclass(frozen=True)
class PilotRows:
    """The pilot rows' null residuals, each times the `root` of the row's weight. `matrix` is X."""

    x: Array
    positions: Array
    root: Array
    matrix: Array
    residuals: Array

    @cached_property
    def design(self) -> Array:
        """X, weighted like the residuals."""
        return self.matrix if (self.root == 1).all() else self.matrix * self.root

    def less(self, coef: Array) -> Array:
        """The weighted residuals, once X @ coef is fitted too."""
        fitted = self.matrix @ coef
        fitted *= self.root
        return np.subtract(self.residuals, fitted, out=fitted)


@dataclass(frozen=True)
class Regression:
    """A weighted regression of some responses, with the null model fitted.

    `residuals` reads the null residuals r for any later pass. `spectra` has one entry for each of
    the `tested` terms. `variance` is the noise's, or a family's dispersion, if it is known.
    """

    problem: Problem
    tested: list[Term]
    residuals: Residuals
    null: NullFit
    spectra: list[Spectrum]
    variance: float | None = None

    @property
    def survey(self) -> Survey:
        return self.problem.survey

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def responses(self) -> Array:
        return self.residuals.responses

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
        design = self.problem.pilot_design
        if block.has_sparse_y and self.residuals.scales_y:
            residuals = self.residuals.sparse_at(block).dense()
        else:
            residuals = self.residuals.at_matrix(block, design)
        if residuals.weights is None:
            return PilotRows(block.x, positions, np.ones((len(block), 1)), design, residuals.values)
        root = np.sqrt(residuals.weights)[:, None]
        return PilotRows(block.x, positions, root, design, residuals.values * root)

    def select(self, which: Array) -> "Regression":
        """The regression of the responses at these places."""
        if len(which) == self.residuals.count:
            return self
        return replace(
            self,
            residuals=self.residuals.select(which),
            null=self.null.select(which),
            spectra=[spectrum.select(which) for spectrum in self.spectra],
        )


def require_dof(null: NullFit) -> None:
    if null.dof < 2:
        raise DataValueError(
            "x",
            f"x has too few rows: the null model and covariates take {null.n - null.dof} of "
            f"its {null.n}, and at least 2 more are needed",
        )


def regression_of(
    problem: Problem,
    residuals: Residuals,
    space: NullSpace,
    penalties: Array,
    variance: float | None,
) -> Regression:
    """Fit the null model to the sums of these residuals, and decompose each tested kernel."""
    null, model = space.fit(penalties), problem.model
    problem, residuals = problem.absorbing(residuals, space.sums)
    require_dof(null)
    spectra = [problem.spectrum(null, term, model.projected) for term in model.tested]
    fitted = residuals.less(null.coef)
    return Regression(problem, model.tested, fitted, null, spectra, variance)
