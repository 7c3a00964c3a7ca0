"""A model met with the data: the null fit, and each tested kernel's spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._bases.within import within
from rpkrr._input.rows import Rows
from rpkrr._model.null_fit import NullFit, NullSpace, null_space
from rpkrr._model.residuals import Residuals
from rpkrr._model.spectrum import Scores, Spectrum, decompose, joint_scores
from rpkrr._model.terms import Model, Term
from rpkrr._passes.cross_products import CrossProducts, LevelMeans, WeightedResiduals
from rpkrr._passes.survey import Survey
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: A generic combination of this many rows is zero on no eigenvector, and so can fix its sign.
_PROBE_ROWS = 16
_PROBE_WEIGHTS = np.cos(np.arange(_PROBE_ROWS) ** 2.0)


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
    def _pilot_rows(self) -> DesignRows | None:
        """X at the pilot in its local form, if it has one. That spares making it in full."""
        return self.design.rows(self.survey.pilot) if self.design.basis.local else None

    def at_pilot(self, coef: Array) -> Array:
        """X @ coef."""
        if self._pilot_rows is not None:
            return self.design.times(self._pilot_rows, self.design.prepare(coef))
        first = coef.any(axis=1).argmax()  # One term's fit has zeros for the terms before it.
        return self.pilot_design[:, first:] @ coef[first:]

    def pilot_residuals(self, residuals: Residuals) -> WeightedResiduals:
        pilot = self.survey.pilot
        if pilot.has_sparse_y and residuals.scales_y:
            return residuals.sparse_at(pilot).dense()
        if self._pilot_rows is None:
            return residuals.at_matrix(pilot, self.pilot_design)
        return residuals.at(pilot, self._pilot_rows)

    @cached_property
    def probe(self) -> Array:
        survey = self.survey
        rows = np.arange(_PROBE_ROWS) * (len(survey.pilot) - 1) // (_PROBE_ROWS - 1)
        matrix = self.model.design.at_rows(survey.pilot[rows], survey.positions[rows])
        return _PROBE_WEIGHTS @ matrix

    def spectrum(self, null: NullFit, term: Term, projected: bool) -> Spectrum:
        return decompose(null, self.model.columns(term), term.whitener, self.probe, projected)


@dataclass(frozen=True)
class PilotRows:
    """The pilot rows' null residuals, each times the `root` of the row's weight."""

    problem: Problem
    root: Array
    residuals: Array
    weighted: bool

    @property
    def x(self) -> Array:
        return self.problem.survey.pilot.x

    @property
    def positions(self) -> Array:
        return self.problem.survey.positions

    @cached_property
    def design(self) -> Array:
        """X, weighted like the residuals."""
        matrix = self.problem.pilot_design
        return matrix * self.root if self.weighted else matrix

    def times(self, coef: Array) -> Array:
        """`design` @ coef, without making `design`."""
        fitted = self.problem.at_pilot(coef)
        return fitted * self.root if self.weighted else fitted

    def less(self, coef: Array) -> Array:
        """The weighted residuals, once X @ coef is fitted too."""
        return self.residuals - self.times(coef)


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
        found = self.problem.pilot_residuals(self.residuals)
        if found.weights is None:
            return PilotRows(self.problem, np.ones((len(found.values), 1)), found.values, False)
        root = np.sqrt(found.weights)[:, None]
        return PilotRows(self.problem, root, found.values * root, True)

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
