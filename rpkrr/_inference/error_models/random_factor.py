"""The errors beside random effects, whose outermost factor is the independent unit.

The rows have been made independent if the model is right. If a slope that varies was left out, or
the variances are unequal, the sums of the scores in that factor's levels still are. Factors that
are crossed are so many ways of clustering. See "Tests and errors" in docs/derivations/mixed.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._fit.absorption import RestoredResiduals
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression, WorkingModel
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.error_models.cluster import Clustered
from rpkrr._inference.error_models.group_scores import GroupScores
from rpkrr._inference.error_models.grouped import FEW_GROUPS
from rpkrr._inference.error_models.independent import variance_doubt
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.robust import Robust
from rpkrr._inference.error_models.sandwich import Sandwich
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.evidence import Judgement
from rpkrr._input.groups import MAX_GROUPS
from rpkrr._solve.level_gram import LevelGram
from rpkrr._sweep.points import Residuals
from rpkrr._sweep.scores import Grouping, Intersected, Labelled
from rpkrr._sweep.survey import Survey
from rpkrr._terms.random_effects import is_constant_within

#: With fewer levels a sandwich has under four degrees of freedom, and could find next to nothing.
_FEWEST_LEVELS = 5


@dataclass(frozen=True)
class BesideRandomEffects(Sandwich):
    """The `units` are the factors that are clusters. Some others have too `few` levels for that."""

    units: tuple[Labelled, ...] = ()
    few: tuple[Labelled, ...] = ()

    def _is_between_few_levels(self, response: TestedResponse) -> bool:
        """Whether the tested term is constant in each of a few levels.

        No omitted slope can pass for such a term, and a sandwich would not count its levels well.
        """
        alternative, factors = response.alternative, list(self.few)
        if len(self.units) == 1 and self.units[0].count < FEW_GROUPS:
            factors += self.units
        columns = alternative.components[0].term.columns
        each = (factor.at(alternative.null.survey.pilot) for factor in factors)
        return any(all(is_constant_within(c.sample, labels) for c in columns) for labels in each)

    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        if may_keep_family and self._is_between_few_levels(response):
            return None
        return super().judged(response, may_keep_family)  # type: ignore[safe-super]

    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        """What the `few` levels inform has no more degrees of freedom than Satterthwaite's."""
        found = await super().with_errors(fit, by_reml)
        if not self.few:
            return found
        doubt = variance_doubt(found.fit, found.dispersion[0])
        return replace(found, uncertainty=replace(found.uncertainty, doubt=doubt))

    async def restored(
        self, regression: Regression, residuals: Residuals
    ) -> Residuals | RestoredResiduals:
        """A level that meets k > 1 units passes some of each one's omitted slope to the others.

        If whitening takes the share θ of the level's mean, a row keeps (1 − θ/k)² of that slope in
        its own score, but gives 1 − (2θ − θ²)/k to the total. Its residual is raised by the ratio.
        """
        levels = regression.working.random
        if levels is None or not levels.sums.gram.factors.are_crossed:
            return residuals
        gram, factors = levels.sums.gram, levels.sums.gram.factors
        shares = np.zeros((factors.total, 1))
        units = [factors.columns.index(unit.column) for unit in self.units]
        for f, column in enumerate(factors.columns):
            rows = regression.survey.level_counts[factors.argument][column]
            met = [gram.levels_met(f, u) for u in units if u != f] if units else [rows]
            k = np.where(np.greater(met, 1), met, np.inf).min(axis=0, initial=np.inf)
            theta = levels.equations.taken(f)
            seen = (1 - theta / k) ** 2 / (1 - (2 - theta) * theta / k)
            factors.by_level(shares, f)[:, 0, 0] = 1 - seen**2
        return RestoredResiduals(residuals, factors, shares[:, 0]) if shares.any() else residuals


@dataclass(frozen=True)
class ByRow(BesideRandomEffects, Robust):
    """No factor has levels enough, so each row is a unit."""


@dataclass(frozen=True)
class ByRandomFactor(BesideRandomEffects, Clustered):
    def groupings(self, survey: Survey) -> list[Grouping]:
        if len(self.units) == 1:
            return list(self.units)
        cells = math.prod(unit.count for unit in self.units)
        return [*self.units, Intersected(self.units, min(cells, MAX_GROUPS))]

    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        """Where no way matters, each adds the noise of its own estimate (Satterthwaite, 1946)."""
        meat = super().meat(survey, groups, ridge)
        noise = 1 / meat.dof + sum(1 / (unit.count - 1) for unit in self.units[1:])
        return replace(meat, dof=max(1 / noise, 1.0))

    def _doubt(self, message: str) -> None:
        """The caller gave no groups, and has the few degrees of freedom without a word of them."""


def _outermost(gram: LevelGram, among: list[int]) -> list[int]:
    """Those of some factors that lie within no other of them, fewest levels first."""
    outer: list[int] = []
    for f in sorted(among, key=gram.factors.counts.__getitem__):
        if not any(gram.is_nested(f, one) for one in outer):
            outer.append(f)
    return outer


def _units(gram: LevelGram, random: list[int]) -> list[int]:
    """The outermost of these factors, and of the fixed ones that hold one in small sets.

    A fixed level ties the scores of the levels that it holds. So it is the unit if such levels are
    more than each holds, since the variance that it takes then matters more than the lost units.
    """
    counts = gram.factors.counts
    holding = [
        f
        for f in gram.factors.fixed
        if counts[f] >= _FEWEST_LEVELS
        and any(counts[f] ** 2 > counts[one] and gram.is_nested(one, f) for one in random)
    ]
    return _outermost(gram, random + holding)


def _labelled(gram: LevelGram, places: list[int]) -> tuple[Labelled, ...]:
    each = ((gram.factors.counts[f], gram.factors.columns[f]) for f in places)
    return tuple(
        Labelled(min(count, MAX_GROUPS), column, "covariates", merged=count > MAX_GROUPS)
        for count, column in each
    )


def beside_random_effects(errors: ErrorModel, working: WorkingModel) -> ErrorModel:
    """The error model of a fitted mixed model."""
    if working.random is None or errors.assumes_iid:
        return errors
    gram, survey = working.random.sums.gram, working.survey
    factors = gram.factors
    if errors.name == "robust":
        many = [f for f in factors.random if factors.counts[f] >= _FEWEST_LEVELS]
        few = _labelled(gram, [f for f in factors.random if f not in many])
        if not many:
            return ByRow(few=few)
        return ByRandomFactor(units=_labelled(gram, _units(gram, many)), few=few)
    unit, *crossed = _labelled(gram, _outermost(gram, factors.random))
    if crossed or factors.fixed:
        raise ValueError(
            f"errors={errors.name!r} can go with one random factor or nested ones, beside no "
            "absorbed ones; the default errors already take the random factors as clusters"
        )
    # Clusters that lie within the levels are not independent, so the levels take their place.
    are_finer = len(survey.clusters) == 1 and survey.clusters[0] > unit.count
    pilot = survey.pilot
    if are_finer and is_constant_within(unit.at(pilot), pilot.values["groups"][:, 0]):
        return ByRandomFactor(units=(unit,))
    return errors
