"""The steps that "cluster" and "hac" share. Both see the rows through their sums by group.

A group's score Σ wᵢ rᵢ Xᵢ has two parts. The part *between* groups is its mean X times its mean
residual, and the rest lies *within* it. A working model describes the mean residuals alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpkrr._inference.error_models import leverage, working
from rpkrr._inference.error_models.leverage import GroupedRows
from rpkrr._inference.error_models.sandwich import Estimate, FitCovariance, Setting
from rpkrr._inference.error_models.terms import (
    ScoreCovariance,
    Wald,
    WorkingVariances,
    asymmetry,
    concentration,
)
from rpkrr._inference.error_models.working import Coordinates, Family, Posterior
from rpkrr._model.smoothing import lam_range
from rpkrr._passes.group_sums import Grouping, GroupSums, group_sums
from rpkrr._passes.scores import response_batches
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: The working model's residuals keep at least this share of the groups' degrees of freedom.
_LEAST_KEPT = 0.5


@dataclass(frozen=True)
class GroupScores:
    """A row for each group: Σ w r X, and the `means` of X and of r, each times √(Σ w)."""

    scores: Array
    means: Array
    residuals: Array

    @property
    def between(self) -> Array:
        return self.means * self.residuals[:, None]

    @property
    def within(self) -> Array:
        return self.scores - self.between

    def columns(self, which: slice) -> "GroupScores":
        return GroupScores(self.scores[:, which], self.means[:, which], self.residuals)


class Sandwich(ABC):
    """One response's rule for turning the groups' scores into a covariance."""

    @property
    def max_lag(self) -> int | None:
        """The last lag that is allowed for, in rows, if the groups are in order."""
        return None

    @property
    def overlap(self) -> float:
        """The number of groups that count as one independent term."""
        return 1.0

    @abstractmethod
    def terms(self, fit: GroupScores) -> Array:
        """Rows whose Gram matrix is the covariance of the sum of the scores."""

    @abstractmethod
    def score_covariance(self, null: GroupScores) -> ScoreCovariance:
        """The covariance of z, from its scores at the null residuals."""

    @abstractmethod
    def working(self, scores: GroupScores) -> WorkingVariances | None:
        """The working model's variances of the scores' sums, if the terms rest on that model."""

    @abstractmethod
    def group_variances(self) -> Array:
        """The working model's variance of each group's mean residual."""


class Dependence(ABC):
    """An error model, for groups of the given total weights."""

    #: The Bonferroni weight of the Wald test.
    wald_weight: float
    #: Whether the groups are independent, so that one of them can carry an estimate.
    independent: bool

    def __init__(self, setting: Setting, weights: Array) -> None:
        self.setting, self.weights = setting, weights

    @property
    @abstractmethod
    def family(self) -> Family: ...

    @abstractmethod
    def power(self, means: Array) -> Array:
        """The sum of squares of each column in each of the family's bands."""

    @property
    @abstractmethod
    def band_sizes(self) -> Array:
        """The degrees of freedom in each band."""

    @abstractmethod
    def sandwich(self, posterior: Posterior, fit: GroupScores) -> Sandwich: ...

    @abstractmethod
    def dof(self, sandwich: Sandwich, fit: GroupScores, shrinkage: Array) -> float:
        """The degrees of freedom of the fit's intervals."""


@dataclass(frozen=True)
class _Design:
    """What all responses share: the groups' `means` of X, each times √(Σ w)."""

    setting: Setting
    dependence: Dependence
    means: Array
    pilot_groups: Array

    @cached_property
    def fit_means(self) -> Array:
        return self.means @ self.setting.to_coordinates

    @cached_property
    def score_means(self) -> Array:
        return self.means @ self.setting.regression.scores.to_z

    @cached_property
    def power(self) -> Array:
        return self.dependence.power(self.fit_means)

    @cached_property
    def null_leverage(self) -> Array:
        return np.sum(self.fit_means[:, : self.setting.curved.start] ** 2, axis=1)

    @cached_property
    def rows(self) -> GroupedRows:
        """Each group's mean, and then the pilot rows' deviations from their group's mean."""
        pilot, group, weights = self.setting.regression.pilot, self.pilot_groups, self.weights
        means, count = self.fit_means, len(weights)
        values = np.empty((count + len(group), means.shape[1]))
        values[:count] = means
        np.matmul(pilot.design, self.setting.to_coordinates, out=values[count:])
        own_means = (means / np.sqrt(weights)[:, None])[group]
        values[count:] -= np.multiply(own_means, pilot.root, out=own_means)
        multiplicity = np.ones(count + len(group))
        if len(group) < self.setting.regression.null.n:
            seen = np.bincount(group, pilot.root[:, 0] ** 2, count)
            multiplicity[count:] = np.maximum(weights[group] / seen[group], 1.0)
        groups = np.append(np.arange(count), group)
        return GroupedRows(values, groups, count, multiplicity)

    @property
    def weights(self) -> Array:
        return self.dependence.weights

    @cached_property
    def _null_rows(self) -> GroupedRows:
        return replace(self.rows, values=self.rows.values[:, : self.setting.curved.start].copy())

    def null_cr2(self, sums: Array) -> Array:
        """The groups' Σ w r X for the null residuals r, with CR2's correction of r."""
        rows, pilot, count = self._null_rows, self.setting.regression.pilot, len(sums)
        scores, unshrunk = sums @ self.setting.ridge.to_null, np.ones(rows.values.shape[1])
        change = leverage.restore(rows, scores, unshrunk, leverage.CR2).change
        of_means, of_pilot = np.split(change * rows.scales(unshrunk), [count])
        # The pilot rows stand there as their deviations from the means.
        group, root = self.pilot_groups, np.sqrt(self.weights)
        of_means = of_means - np.bincount(group, of_pilot * pilot.root[:, 0], count) / root
        whole = GroupedRows(pilot.design, group, count, np.ones(len(group)))
        return sums + whole.cross(of_pilot) + of_means[:, None] * self.means


@dataclass(frozen=True)
class _Response:
    """One response. `first` holds the scores of the fit that independent noise would call for."""

    design: _Design
    index: int
    first: GroupScores

    @property
    def setting(self) -> Setting:
        return self.design.setting

    @property
    def coordinates(self) -> Array:
        return self.setting.coordinates[self.index]

    @cached_property
    def first_shrinkage(self) -> Array:
        return self.setting.shrinkage(self.setting.ridge.lam[self.index])

    @cached_property
    def _curved(self) -> Coordinates:
        """The kernel's coordinates. The sandwich gives their variance within groups."""
        setting, first, curved = self.setting, self.first, self.setting.curved
        ridge, power = setting.ridge, self.design.power[:, curved]
        # The first fit may have absorbed an isolated row, so the pooled variance is a floor.
        rss = ridge.rss[self.index] / setting.unit[self.index] ** 2
        dof = max(setting.regression.null.n - len(first.residuals), 1)
        pooled = max(rss - first.residuals @ first.residuals, 0.0) / dof
        floor = pooled * np.maximum(1 - power.sum(axis=0), 0.0)
        within = np.maximum(np.sum(first.within[:, curved] ** 2, axis=0), floor)
        return Coordinates(self.coordinates[curved], power, within)

    @cached_property
    def posterior(self) -> Posterior:
        """The working model, from the residuals of an unpenalised fit of the leading functions."""
        design, dependence, start = self.design, self.design.dependence, self.setting.curved.start
        absorbed = np.cumsum(design.power.sum(axis=0))
        free = len(design.weights) - design.null_leverage.sum()
        # Both sides are often whole or half numbers, and the quarter keeps rounding from deciding.
        allowed = np.count_nonzero(absorbed < len(design.weights) - _LEAST_KEPT * free + 0.25)
        stop = min(max(int(allowed), start), self.setting.curved.stop)
        leading = np.arange(len(absorbed)) < stop

        refit = (leading - self.first_shrinkage) * self.coordinates
        residuals = self.first.residuals - design.fit_means @ refit
        squares = dependence.power(residuals[:, None])[:, 0]
        counts = np.maximum(dependence.band_sizes - design.power @ leading, 0.0)
        curved, count = self._curved, stop - start
        fitted = Coordinates(
            curved.values[:count], curved.loadings[:, :count], curved.within[:count]
        )
        return working.posterior(dependence.family, squares, counts, fitted)

    @cached_property
    def sandwich(self) -> Sandwich:
        return self.design.dependence.sandwich(self.posterior, self.first)

    @cached_property
    def _variances(self) -> Array:
        return self._curved.variances(self.posterior.typical)

    @cached_property
    def lam(self) -> float:
        """Never below the first fit's, since REML is the steadier rule on independent noise."""
        setting, first = self.setting, float(self.setting.ridge.lam[self.index])
        if not setting.free_lam or not len(setting.nu):
            return first
        grid = lam_range(setting.nu, np.ones(len(setting.nu)), setting.regression.null.dof)
        return max(
            working.mallows_lam(setting.nu, self._curved.values, self._variances, grid), first
        )

    @cached_property
    def shrinkage(self) -> Array:
        return self.setting.shrinkage(self.lam)

    def _refitted(self, start: GroupScores, shrinkage: Array | float) -> GroupScores:
        """The scores of the fit at `lam`, from those of a fit with another `shrinkage`."""
        rows = self.design.rows
        change = rows.values @ ((shrinkage - self.shrinkage) * self.coordinates)
        scores = start.scores + rows.cross(change * rows.scales(self.shrinkage) ** 2)
        return GroupScores(scores, start.means, start.residuals + change[: rows.groups])

    @cached_property
    def fit(self) -> GroupScores:
        return self._refitted(self.first, self.first_shrinkage)

    @cached_property
    def asymmetry(self) -> float:
        return asymmetry(self.fit.residuals)

    def _terms(self, restored: leverage.Restored) -> Array:
        fit = self.fit
        residuals = fit.residuals + restored.change[: len(fit.residuals)]
        own = self.sandwich.terms(GroupScores(restored.scores, fit.means, residuals))
        variances = self.sandwich.group_variances()
        variances = np.maximum(variances, self.setting.noise_variance[self.index])
        return np.vstack([own, leverage.borrowed_terms(restored.directions, variances)])

    def fit_covariance(self) -> FitCovariance:
        dependence, setting = self.design.dependence, self.setting
        restored = leverage.restore(self.design.rows, self.fit.scores, self.shrinkage, leverage.CR2)
        terms = self._terms(restored)
        prior_variance = setting.noise_variance[self.index] / self.lam
        if len(setting.nu):
            prior_variance = working.prior_variance(setting.nu, self._variances, self.lam)
        return FitCovariance(
            lam=self.lam,
            prior_variance=prior_variance,
            meat=terms.T @ terms,
            dof=dependence.dof(self.sandwich, self.fit, self.shrinkage),
            directions=restored.directions if dependence.independent else None,
        )

    def wald(self, null_sums: Array, null_residuals: Array) -> float:
        """`null_sums` are the groups' Σ w r X for the null residuals."""
        rows, curved, sandwich = self.design.rows, self.setting.curved, self.sandwich
        null = GroupScores(null_sums @ self.setting.to_coordinates, self.fit.means, null_residuals)
        # The jackknife cannot restore a wild row that the pilot missed, so that row is not fitted.
        fit = self._refitted(null, 0.0)
        restored = leverage.restore(rows, fit.scores, self.shrinkage, leverage.JACKKNIFE)
        skewed = self.asymmetry * concentration(sandwich.terms(null.columns(curved)) ** 2)
        test = Wald(
            coordinates=self.coordinates[curved],
            variances=np.sum(self._terms(restored)[:, curved] ** 2, axis=0),
            information=rows.sum(rows.squares[:, curved] * rows.multiplicity[:, None]),
            doubt=sandwich.overlap * skewed,
            overlap=sandwich.overlap,
            working=sandwich.working(self.fit.columns(curved)),
        )
        return test.log_pvalue() - math.log(self.design.dependence.wald_weight)


def _estimate(design: _Design, sums: GroupSums, j: int, response: int) -> Estimate:
    """For the j-th response in the sums."""
    setting, root = design.setting, np.sqrt(design.weights)
    constant = setting.regression.design.constant
    fit = sums.fit[:, j] / setting.unit[response]
    first = GroupScores(fit @ setting.to_coordinates, design.fit_means, fit[:, constant] / root)
    one = _Response(design, response, first)
    estimate = Estimate(one.fit_covariance(), max_lag=one.sandwich.max_lag)
    if not setting.tested:
        return estimate

    null = sums.null[:, j] / setting.unit[response]
    residuals = null[:, constant] / root
    restored = design.null_cr2(null) if design.dependence.independent else null
    to_z = setting.regression.scores.to_z
    scores = GroupScores(restored @ to_z, design.score_means, restored[:, constant] / root)
    covariance = one.sandwich.score_covariance(scores)
    covariance = replace(covariance, asymmetry=one.asymmetry)
    return replace(estimate, scores=covariance, wald=partial(one.wald, null, residuals))


def estimates(setting: Setting, grouping: Grouping, model: type[Dependence]) -> Iterator[Estimate]:
    regression, design = setting.regression, None
    every = np.arange(len(setting.unit))
    for responses in response_batches(every, regression.design.width, grouping.count):
        null, coef = regression.residuals.select(responses), setting.ridge.on_data[:, responses]
        sums = group_sums(regression.rows, regression.design, null, coef, grouping)
        if design is None:
            weights, survey = sums.design[:, regression.design.constant], regression.survey
            means = sums.design / np.sqrt(weights)[:, None]
            pilot_groups = grouping.at_rows(survey.pilot, survey.positions)
            design = _Design(setting, model(setting, weights), means, pilot_groups)
        for j, response in enumerate(responses):
            yield _estimate(design, sums, j, response)
