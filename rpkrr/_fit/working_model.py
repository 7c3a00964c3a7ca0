"""The weighted regression that stands for a model, and its fit.

For a linear family it is the model itself. For any other it is the model made linear about its own
fit: the regression of the working response, under the working weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._bases.factors import Factors
from rpkrr._bases.local import LocalBasis
from rpkrr._fit import absorption
from rpkrr._fit.outcome import Outcome
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._solve.elimination import without_levels
from rpkrr._solve.least_squares import LeastSquares, PenalisedFit, Penalties
from rpkrr._solve.mixed import RandomLevels
from rpkrr._sweep.points import Residuals
from rpkrr._sweep.sample import Sample
from rpkrr._sweep.sums import CrossProducts
from rpkrr._sweep.survey import Survey
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

#: A generic combination of this many rows is zero on no eigenvector, and so can fix its sign.
_PROBE_WEIGHTS = np.cos(np.arange(16) ** 2.0)
#: Functions hold another if they leave under this share of its squares, which is rounding.
_HELD = 1e-10


@dataclass(frozen=True)
class WorkingModel:
    """The `sums` of some responses' `residuals`, which still hold the terms' functions.

    The `pilot`'s design is less its means within any absorbed levels, as the sums are. Along the
    columns of `diverged` the coefficients of X are infinite, since those directions separate y.
    If the terms' fixed functions leave almost nothing of y, each one's fit is `taken` from the
    residuals, as coefficients of X. It goes back for any model that lacks those functions.

    If rows are copies, `distinct_sums` weigh each set of them alike. The model of those sums has
    one residual for so many `rows_per_unit`, and a known variance is so many times greater.
    """

    outcome: Outcome
    model: Model
    residuals: Residuals
    sums: CrossProducts
    pilot: Sample
    penalties: Penalties = field(default_factory=dict)
    diverged: Array = field(default_factory=partial(np.empty, (0, 0)))
    converged: bool = True
    distinct_sums: CrossProducts | None = None
    rows_per_unit: float = 1.0
    taken: tuple[Array, ...] = ()
    random: RandomLevels | None = field(init=False)
    #: The caller's variance of the noise, or that of 0/1 data.
    stated_variance: float | None = field(init=False)
    #: The noise's variance, or a family's dispersion, if it is known. Beside random effects counts
    #: have their own likelihood, in which it is 1.
    variance: float | None = field(init=False)

    @classmethod
    def of(
        cls, outcome: Outcome, model: Model, residuals: Residuals, sums: CrossProducts
    ) -> "WorkingModel":
        design = absorption.swept(model.design, sums.levels)
        return cls(outcome, model, residuals, sums, Sample.pilot(outcome.survey, design))

    survey = forwarded[Survey]("outcome.survey")
    responses = forwarded[Array]("residuals.responses")

    def __post_init__(self) -> None:
        outcome, levels = self.outcome, self.sums.levels
        random = levels if isinstance(levels, RandomLevels) else None
        stated = outcome.dispersion(self.residuals.responses[0])
        are_counts = outcome.family.distribution.counts and random is not None
        variance = stated or (1.0 if are_counts else None)
        variance = variance and variance * self.rows_per_unit
        vars(self).update(random=random, stated_variance=stated, variance=variance)

    @property
    def distinct(self) -> "WorkingModel":
        """The model on which penalties are chosen. Its pilot is still that of all the rows."""
        sums, repeats = self.distinct_sums, self.outcome.repeats
        if sums is None or repeats is None:
            return self
        if self.random is not None and isinstance(sums.levels, RandomLevels):
            sums = sums.levels.sums.at(self.random.covariances)
        return replace(self, sums=sums, distinct_sums=None, rows_per_unit=repeats.per_unit)

    @property
    def distinct_rows(self) -> float:
        repeats = self.outcome.repeats
        return self.survey.n / (repeats.in_all.mean if repeats else 1.0)

    def with_fresh_pilot(self) -> "WorkingModel":
        """After the covariances of its sums have changed."""
        design = absorption.swept(self.model.design, self.sums.levels)
        return self.but(pilot=Sample.pilot(self.survey, design))

    @property
    def certain_dof(self) -> int:
        """A certain row has no residual, and the direction that made it so fits no other."""
        return max(self.sums.certain - self.diverged.shape[1], 0)

    @cached_property
    def problem(self) -> LeastSquares:
        spent = self.certain_dof if self.sums.certain else 0
        if self.sums.levels is not None:
            spent += absorption.degrees_of_freedom(self.residuals, self.sums.levels)
        spent += round((self.survey.n - self.sums.certain) * (1 - 1 / self.rows_per_unit))
        return LeastSquares(self.model, self.sums, self.survey.n, spent)

    @property
    def rounding_squares(self) -> Array:
        """For each response, a sum of squared residuals that is only rounding."""
        return self.problem.weight * self.outcome.rounding[self.responses] ** 2

    @cached_property
    def fit(self) -> PenalisedFit:
        return self.problem.fit(self.penalties)

    @property
    def probe(self) -> Array:
        """X at a generic combination of rows."""
        survey, design, count = self.survey, self.model.design, len(_PROBE_WEIGHTS)
        if design not in survey.probes:
            places = np.arange(count) * (len(survey.pilot) - 1) // (count - 1)
            sample, factors = self.pilot, np.bincount(places, _PROBE_WEIGHTS)
            # The pilot's own rows serve if they are coded already, and else cost far more.
            if not (sample.design is design and type(design.basis) is LocalBasis):
                sample = Sample(design, survey.pilot.without_y()[places], np.ones(count))
                factors = _PROBE_WEIGHTS
            survey.probes[design] = sample.totals(np.zeros(len(factors), np.int64), factors, 1)[0]
        return survey.probes[design]

    def with_terms(self, terms: Sequence[Term]) -> "WorkingModel":
        """The regression on other terms of the design, under the same weights."""
        return self.with_model(self.model.with_terms(terms))

    def with_model(self, model: Model) -> "WorkingModel":
        """Another in the same design."""
        found = replace(self, model=model)
        kept = tuple(filter(found._holds, self.taken))
        if len(kept) == len(self.taken):
            return found
        back = np.sum([one for one in self.taken if not any(one is own for own in kept)], axis=0)
        return replace(
            found,
            residuals=self.residuals.less(-back),
            sums=self.sums.plus(back),
            distinct_sums=self.distinct_sums and self.distinct_sums.plus(back),
            taken=kept,
        )

    def _holds(self, coef: Array) -> bool:
        """Whether the fixed functions span X @ coef."""
        problem, products = self.problem, self.sums.gram @ coef
        coordinates = problem.to_fixed.T @ problem.of_functions(products)[: problem.fixed]
        squares = np.sum(coef * products, axis=0)
        return bool(np.all(np.sum(coordinates**2, axis=0) >= (1 - _HELD) * squares))

    def without_levels(self) -> "WorkingModel":
        """The same regression with nothing eliminated. Under a family, only its sums serve."""
        design = replace(self.model.design, factors=Factors())
        sums = without_levels(self.sums, absorption.effects_of(self.residuals).effects)
        offset = replace(self.residuals.offset, levels=None)
        residuals = replace(self.residuals, design=design, offset=offset)
        found = WorkingModel.of(self.outcome, replace(self.model, design=design), residuals, sums)
        return replace(found, penalties=self.penalties, diverged=self.diverged, taken=self.taken)

    def part(self, model: Model, penalties: Penalties) -> "WorkingModel":
        """The same for one of many models that differ little from this, and are fitted from it."""
        found = self.with_model(model) if self.taken else self
        found = replace(found, model=model, penalties=penalties)
        is_shared = found.sums is self.sums and penalties is self.penalties
        if is_shared and penalties.keys() >= self.problem.blocks.keys():
            own = self.problem
            found.__dict__["problem"] = LeastSquares(
                model, own.sums, own.n, own.spent, self.fit.hat
            )
        return found

    def but(self, **changes: Any) -> "WorkingModel":
        """With other fields, but the same model and sums, so that the costly `problem` is kept."""
        found = replace(self, **changes)
        if found.certain_dof != self.certain_dof:
            return found
        found.__dict__["problem"] = self.problem
        if found.penalties is self.penalties and "fit" in self.__dict__:
            found.__dict__["fit"] = self.fit
        return found

    def with_penalties(self, penalties: Penalties) -> "WorkingModel":
        return self.but(penalties=penalties)

    def select(self, which: Array) -> "WorkingModel":
        """That of the responses at these places."""
        if len(which) == self.residuals.count:
            return self
        residuals, sums = self.residuals.select(which), self.sums.select(which)
        distinct_sums = self.distinct_sums and self.distinct_sums.select(which)
        taken = tuple(one[:, which] for one in self.taken)
        return replace(
            self, residuals=residuals, sums=sums, distinct_sums=distinct_sums, taken=taken
        )

    def fitted(self) -> "Regression":
        return Regression(self, self.fit)


@dataclass(frozen=True)
class Fit(ABC):
    """A working model's coefficients at its penalties, with the factorisation that gave them.

    The penalised Gram matrix is diagonal in the coordinates X @ `functions`. A `Regression` finds
    those by Cholesky's method, for responses that share their penalties. A `RidgeFit` finds ones
    that serve every λ of one term, so that each response may have its own.
    """

    working: WorkingModel

    @property
    @abstractmethod
    def coef(self) -> Array:
        """Those of X in the fit of the working model's residuals, a column for each response."""

    @property
    @abstractmethod
    def functions(self) -> Array: ...

    @property
    @abstractmethod
    def precision(self) -> Array:
        """That diagonal, in a row for each response."""

    @property
    @abstractmethod
    def rss(self) -> Array:
        """The residual squares by which a lack of fit is judged."""

    @abstractmethod
    def select(self, which: Array) -> Self:
        """That of the responses at these places."""

    @property
    @abstractmethod
    def of_distinct_rows(self) -> "Fit | None":
        """The same fit of `WorkingModel.distinct`, if rows are copies."""

    terms = forwarded[tuple[Term, ...]]("working.model.terms")
    survey = forwarded[Survey]("working.outcome.survey")
    model = forwarded[Model]("working.model")
    responses = forwarded[Array]("working.residuals.responses")
    pilot = forwarded[Sample]("working.pilot")
    design = forwarded[Design]("working.pilot.design")

    @cached_property
    def residuals(self) -> Residuals:
        """Reads the fit's residuals in any later pass."""
        residuals, levels = self.working.residuals, self.working.sums.levels
        if levels is not None:
            residuals = absorption.swept_residuals(residuals, self.design, levels)
        return residuals.less(self.coef)

    @cached_property
    def at_pilot(self) -> tuple[Array, Array]:
        """The roots of the pilot's weights, and its weighted residuals."""
        return self.pilot.read(self.residuals)

    @cached_property
    def traces(self) -> Array:
        """The diagonal of (XᵀWX + penalty)⁻¹ XᵀWX, with a column for each response."""
        functions = self.functions
        return (functions * (self.working.sums.gram @ functions)) @ (1 / self.precision.T)

    @property
    def term_dfs(self) -> Array:
        dfs = self.model.term_totals(self.traces)
        if (factor := self.model.eliminated) is not None:  # The constant is none of its own.
            dfs[self.terms.index(factor)] = factor.sketch_size - 1
        return dfs


@dataclass(frozen=True)
class Regression(Fit):
    """The solver's `fit`, at penalties that all the responses share."""

    fit: PenalisedFit

    coef = forwarded[Array]("fit.coef")
    functions = forwarded[Array]("fit.hat.to_basis")

    @property
    def precision(self) -> Array:
        return np.ones((len(self.responses), self.functions.shape[1]))

    rss = forwarded[Array]("fit.rss")

    def select(self, which: Array) -> Self:
        if len(which) == len(self.responses):
            return self
        return replace(self, working=self.working.select(which), fit=self.fit.select(which))

    @property
    def of_distinct_rows(self) -> "Regression | None":
        if self.working.distinct_sums is None:
            return None
        return self.working.distinct.with_fresh_pilot().fitted()

    def require_dof(self) -> None:
        n, dof = self.fit.n, self.fit.dof
        if dof < 2:
            raise DataValueError(
                "x",
                f"x has too few rows: the terms that are not tested take {n - dof} of its {n}, "
                "and at least 2 more are needed",
            )
