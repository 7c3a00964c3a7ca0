"""An additive model: its terms, its fit, and the test of each term against the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases import kernels
from rpkrr._bases.linear import linear_terms
from rpkrr._model import adjustment, columns, generalised, irls, least_squares
from rpkrr._model.columns import Column
from rpkrr._model.likelihood import Likelihood
from rpkrr._model.null_fit import NullFit, NullSpace
from rpkrr._model.penalties import Penalties
from rpkrr._model.regression import Problem, Regression, require_dof
from rpkrr._model.residuals import Residuals
from rpkrr._model.spectrum import decompose
from rpkrr._model.terms import Model, Term
from rpkrr._passes.survey import Survey
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array, Seed

#: Each margin of an interaction has the fifth root of n functions, within these bounds: the rate
#: for a smooth surface, at a cost that stays near that of the curves.
FEWEST_MARGINS, MOST_MARGINS = 5, 9


@dataclass(frozen=True)
class Effect:
    """A row of the table: the model's term `fitted`, a function of these `columns` of x.

    It is `tested` by a kernel that includes its unpenalised part. The test of linearity keeps the
    unpenalised part of the term `line`, which a factor and an interaction do not have.
    """

    columns: tuple[int, ...]
    fitted: int
    tested: Term
    line: int | None


def _column_terms(
    column: Column, kernel: kernels.Kernel | None, size: int, given_size: int | None, rng: Seed
) -> list[Term]:
    """The fitted term, and after it a line for the test of linearity, if it has none of its own."""
    if kernel is None or (isinstance(kernel, str) and kernel == "auto"):
        return [adjustment.main_effect(column, size)]
    if column.levels:
        raise ValueError(f"kernels names {column.name!r}, which is categorical and takes no kernel")
    source = columns.sketch_source([column], rng)
    bound = kernels.bind(kernel, source.support)
    curve = columns.kernel_term(column.name, [column], bound, "nystrom", given_size or size, source)
    line = columns.main_effect(column, 2)
    return [curve, replace(line, whitener=line.whitener[:, :0])]


def _as_tested(column: Column, term: Term) -> Term:
    if column.levels:
        return replace(term, whitener=np.eye(column.levels))
    return (
        term
        if term.fixed is None
        else replace(term, whitener=np.hstack([term.fixed, term.whitener]))
    )


def build(
    survey: Survey,
    pairs: Sequence[tuple[int, int]],
    named_kernels: Mapping[int, kernels.Kernel],
    sketch_size: int | None,
    rng: Seed,
) -> tuple[Model, list[Effect]]:
    """A term for each column of x that varies, and one for each pair of such columns."""
    varying = {column.index: column for column in columns.varying(survey, "x")}
    size = sketch_size or adjustment.knots_for(
        survey.n, sum(not c.levels for c in varying.values())
    )
    terms: list[Term] = []
    effects = []
    for j, column in varying.items():
        fitted = len(terms)
        terms += _column_terms(column, named_kernels.get(j), size, sketch_size, rng)
        line = None if column.levels else len(terms) - 1
        effects.append(Effect((j,), fitted, _as_tested(column, terms[fitted]), line))
    margins = min(max(round(survey.n**0.2), FEWEST_MARGINS), MOST_MARGINS)
    for pair in (pair for pair in pairs if all(j in varying for j in pair)):
        terms.append(columns.interaction_term(varying[pair[0]], varying[pair[1]], margins))
        effects.append(Effect(pair, len(terms) - 1, terms[-1], None))
    linear = linear_terms(0, survey.rows.encodings, survey.ranges, survey.pilot)
    return Model(linear, [], terms), effects


@dataclass(frozen=True)
class Additive:
    """The sums of the response, or of the working response about the fit, and REML's penalties.

    `space` holds every term, and `in_fit` marks its functions that are part of the fit.
    """

    problem: Problem
    residuals: Residuals
    space: NullSpace
    in_fit: Array
    penalties: Array
    variance: float | None

    def _regression(
        self, null: NullFit, term: Term, columns: slice, projected: bool = True
    ) -> Regression:
        require_dof(null)
        spectrum = decompose(null, columns, term.whitener, self.problem.probe, projected)
        residuals = self.residuals.less(null.coef)
        return Regression(self.problem, [term], residuals, null, [spectrum], self.variance)

    def at_lams(self, lams: Mapping[int, float | None]) -> "Additive":
        """The same, with these λ for those of the terms that have one."""
        space = self.space
        owners = space.owners[space.fixed + np.cumsum(space.sizes) - 1].tolist()
        given = [lams.get(owner) for owner in owners]
        penalties = [
            old if lam is None else space.n * lam
            for old, lam in zip(self.penalties, given, strict=True)
        ]
        return replace(self, penalties=np.array(penalties))

    def whole(self) -> Regression:
        """All the penalised terms as one kernel, scaled so that REML's fit is that at λ = 1."""
        space, design = self.space, self.problem.model.design
        null = space.keeping(self.in_fit & ~space.penalised).fit(np.empty(0))
        scale = np.sqrt(space.n / np.repeat(self.penalties, space.sizes))
        whitener = space.features[: design.constant, space.penalised] * scale
        if whitener.size:
            term = Term("all terms", "additive", design.basis, whitener, whitener.shape[1])
            regression = self._regression(null, term, slice(design.constant))
            if regression.spectra[0].rank:
                return regression
        # With nothing to penalise, the kernel is a function that the null model already holds.
        term = Term(
            "all terms",
            "additive",
            design.basis,
            space.features[: design.constant, [space.fixed - 1]],
            1,
        )
        return self._regression(null, term, slice(design.constant), projected=False)

    @cached_property
    def _lighter(self) -> Array:
        return Penalties(self.space, self.variance).for_test(self.penalties)

    def against_others(self, effect: Effect, keep_line: bool) -> Regression:
        """The regression that tests an effect, or what it has beyond its line."""
        space = self.space
        kept = self.in_fit & (space.owners != effect.fitted)
        if keep_line:
            kept |= (space.owners == effect.line) & ~space.penalised
        null = space.keeping(kept).fit(self._lighter[space.blocks_in(kept)])
        model = self.problem.model
        return self._regression(null, effect.tested, model.columns(model.adjusting[effect.fitted]))


def fit(problem: Problem, effects: Sequence[Effect], likelihood: Likelihood) -> Additive:
    survey, first = problem.survey, np.zeros(1, np.intp)

    def in_fit(space: NullSpace) -> Array:
        return np.isin(space.owners, [-1, *(effect.fitted for effect in effects)])

    if likelihood.family.gaussian:
        residuals, space = least_squares.summarise(problem, likelihood.offset, first)
        problem, residuals = problem.absorbing(residuals, space.sums)
        penalties = Penalties(space.keeping(in_fit(space)), likelihood.variance).for_fit()
        return Additive(problem, residuals, space, in_fit(space), penalties, likelihood.variance)

    generalised.require_events(survey, likelihood.start, 0)
    variance = likelihood.start.variance(0)

    def solve(space: NullSpace, before: irls.Step | None, hold: bool) -> irls.Step:
        space, earlier = space.keeping(in_fit(space)), before.penalties if before else None
        penalties = (
            earlier
            if earlier is not None and hold
            else Penalties(space, variance).for_fit(0, earlier)
        )
        null = space.fit(penalties)
        return irls.Step(null.coef, penalties, null.dof)

    curved = any(term.whitener.size for term in problem.model.adjusting)
    start, tolerance = (
        likelihood.start.residuals(problem.model, first),
        irls.ESTIMATED if curved else irls.EXACT,
    )
    found = irls.irls(survey, problem.model, start, solve, tolerance, variance)
    generalised.require_unseparated(survey, found, "the columns and covariates")
    generalised.checked(survey, found, "the columns and covariates")
    problem, residuals = problem.absorbing(found.residuals, found.space.sums)
    return Additive(
        problem, residuals, found.space, in_fit(found.space), found.step.penalties, variance
    )
