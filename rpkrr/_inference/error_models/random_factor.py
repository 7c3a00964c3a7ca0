"""The errors beside random effects, whose outermost factor is the independent unit.

The rows have been made independent if the model is right. If a slope that varies was left out, or
the variances are unequal, the sums of the scores in that factor's levels still are. Two factors
that are crossed are two ways of clustering.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._fit.working_model import WorkingModel
from rpkrr._inference.error_models.base import ErrorModel
from rpkrr._inference.error_models.cluster import Clustered
from rpkrr._inference.error_models.grouped import FEW_GROUPS
from rpkrr._inference.error_models.independent import Independent
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.evidence import Judgement
from rpkrr._input.groups import MAX_GROUPS
from rpkrr._sweep.scores import Grouping, Intersected, Labelled
from rpkrr._sweep.survey import Survey
from rpkrr._terms.random_effects import is_constant_within

#: With fewer levels a sandwich has under four degrees of freedom, and could find next to nothing.
_FEWEST_LEVELS = 5


@dataclass(frozen=True)
class ByRandomFactor(Clustered):
    unit: Labelled
    crossed: Labelled | None = None

    def groupings(self, survey: Survey) -> list[Grouping]:
        if self.crossed is None:
            return [self.unit]
        cells = min(self.unit.count * self.crossed.count, MAX_GROUPS)
        return [self.unit, self.crossed, Intersected(self.unit, self.crossed, cells)]

    def _doubt(self, message: str) -> None:
        """The caller gave no groups, and has the few degrees of freedom without a word of them."""

    def judged(self, response: TestedResponse, may_keep_family: bool) -> Judgement | None:
        """No omitted slope can pass for a term that is constant in each of a few levels."""
        alternative = response.alternative
        labels = self.unit.at(alternative.null.survey.pilot)
        columns = alternative.components[0].term.columns
        are_constant = all(is_constant_within(one.sample, labels) for one in columns)
        if may_keep_family and are_constant and not self.crossed and self.unit.count < FEW_GROUPS:
            return None
        return super().judged(response, may_keep_family)


def _outermost(working: WorkingModel) -> list[Labelled]:
    """The factors that lie within no other, fewest levels first; or none, beside fixed ones."""
    assert working.random is not None
    gram, factors = working.random.sums.gram, working.model.design.factors
    outer: list[int] = []
    for f in [] if factors.fixed else np.argsort(factors.counts, kind="stable").tolist():
        if not any(gram.is_nested(f, one) for one in outer):
            outer.append(f)
    units = []
    for f in outer:
        count, column = factors.counts[f], factors.columns[f]
        units.append(Labelled(min(count, MAX_GROUPS), column, "covariates", count > MAX_GROUPS))
    return units


def beside_random_effects(errors: ErrorModel, working: WorkingModel) -> ErrorModel:
    """The error model of a fitted mixed model."""
    if working.random is None or errors.assumes_iid:
        return errors
    units, survey = _outermost(working), working.survey
    is_served = len(units) == 1 or (len(units) == 2 and errors.name == "robust")
    if errors.automatic and not (is_served and units[0].count >= _FEWEST_LEVELS):
        return Independent()
    if not is_served:
        raise ValueError(
            f"errors={errors.name!r} can go with one random factor or nested ones, beside fixed "
            'terms and no absorbed ones, and "robust" with two that are crossed; use errors="iid", '
            "or absorb or cluster by the others"
        )
    if errors.name == "robust":
        return ByRandomFactor(*units)
    (unit,) = units
    # Clusters that lie within the levels are not independent, so the levels take their place.
    are_finer = len(survey.clusters) == 1 and survey.clusters[0] > unit.count
    pilot = survey.pilot
    if are_finer and is_constant_within(unit.at(pilot), pilot.values["groups"][:, 0]):
        return ByRandomFactor(unit)
    return errors
