"""The test of an eliminated factor, and the noise of its levels, from sums by level alone.

A level has the total weight D and the total score e = Σ a, for a = w r. The scores u = e/√D have
the covariance I − CCᵀ under the null, where C = D^(−1/2) ZᵀWQ for the null's functions Q. That is
the identity but for a few directions, so whitening u to z costs little, and ‖z‖² is the sum of
squares that the factor explains. See "Many levels" in docs/derivations/sandwich.md.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from rpkrr._bases.local import Number
from rpkrr._ext import linalg, tail
from rpkrr._ext.guard import noise_shapes
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import Smooth, explained_share
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models import ErrorModel, FitWithErrors
from rpkrr._inference.error_models.events import UNSEEN
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.sandwich import units_of
from rpkrr._inference.error_models.tested_response import WALD_GATE, WALD_WEIGHT
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.uncertainty import KNOWN, LevelNoise
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import all_sums, sums_of
from rpkrr._sweep.levels import LevelMoments, Moments
from rpkrr._sweep.scores import GroupTotals, Labelled
from rpkrr._terms import elimination
from rpkrr._terms.base import Base
from rpkrr._terms.random_effects import RandomEffects
from rpkrr._terms.terms import Term

#: A direction of the levels with less than this share outside the null model is inside it. The
#: share is a difference of squares, which leaves half of the digits.
_ABSORBED = 1e-8
#: Up to so many levels, the law has the exact eigenvalues. With more, their diagonal serves as
#: well.
_FEW_LEVELS = 128
#: An axis that is stretched by less takes under a fifth of its variance from the null's functions.
_STRETCHED = 1.1
#: A level's variance on fewer degrees of freedom than this is borrowed from the others.
_LEAST_DOF = 0.5
#: The noise is never known to better than this share of the null model's variance.
_LEAST_NOISE = 1e-28
_TINY = np.finfo(float).tiny


def eliminated_among(
    terms: list[Term], base: Base, errors: ErrorModel, outcome: Outcome
) -> dict[Term, Term]:
    """The solver's choice among a call's terms, if sums by level can serve its errors.

    They cannot tell one factor's effects from another's, or see dependence between levels. Nor do
    a few rows to a level show the tails of a family whose variance is stated.
    """
    is_stated = outcome.may_be_trials or not (outcome.family.linear or outcome.noise_var is None)
    if base.eliminated or any(term.random for term in terms) or not errors.independent or is_stated:
        return {}
    return elimination.among_reported(terms)


def _labels(factor: Term) -> Labelled:
    (column,) = factor.columns
    return Labelled(column.levels, column.index, column.argument)


def _number(factor: Term) -> Number | None:
    """What the tested effects multiply. Of a random term, they are its last."""
    return factor.multipliers[-1] if isinstance(factor, RandomEffects) else None


def _dof_within(moments: Moments) -> Array:
    """A level's effective number of rows (Σ w)² / Σ w², less one."""
    rows = moments.weights**2 / np.maximum(moments.squared_weights, _TINY)
    return np.clip(rows - 1, 0.0, KNOWN)


def _variances_within(moments: Moments) -> tuple[Array, Array]:
    """The variance of each level's u, from Σ w² (r − r̄)² about its mean; and their average."""
    means, dof = moments.first / moments.weights, _dof_within(moments)
    squares = moments.second - 2 * means * moments.weighted + means**2 * moments.squared_weights
    own = np.maximum(squares, 0.0) / moments.weights * (dof + 1) / np.maximum(dof, _LEAST_DOF)
    counts = np.where(dof >= _LEAST_DOF, dof, 0.0)
    pooled = np.sum(counts * own, axis=0) / counts.sum() if counts.any() else np.ones(own.shape[1])
    return np.where(dof >= _LEAST_DOF, own, pooled), np.maximum(pooled, _LEAST_NOISE)


@dataclass(frozen=True)
class _Whitening:
    """(I − CCᵀ)^(−1/2), which is `factors` along the `axes` and 0 where the null holds those.

    `in_null` is CᵀA for the axes A.
    """

    axes: Array
    factors: Array
    in_null: Array

    @classmethod
    def of(cls, overlap: Array) -> "_Whitening":
        if not overlap.size:
            return cls(overlap, np.empty(0), np.empty((0, 0)))
        # The levels are many, so the axes come from the small matrix CᵀC.
        squares, vectors = linalg.eigh(overlap.T @ overlap)
        kept = squares > _ABSORBED
        cosines, vectors, left = np.sqrt(squares[kept]), vectors[:, kept], 1 - squares[kept]
        factors = np.where(left > _ABSORBED, np.maximum(left, _ABSORBED) ** -0.5, 0.0)
        return cls(overlap @ (vectors / cosines), factors, vectors * cosines)

    def times(self, scores: Array) -> Array:
        return scores + self.axes @ ((self.factors - 1)[:, None] * (self.axes.T @ scores))

    def projected(self, variances: Array) -> Array:
        """The eigenvalues of independent scores' covariance, once the null's directions are out."""
        if len(variances) > _FEW_LEVELS:
            return variances * self.variances[:, 0]
        held = self.axes[:, self.factors == 0] * np.sqrt(variances)[:, None]
        return np.maximum(np.linalg.eigvalsh(np.diag(variances) - held @ held.T), 0.0)

    @property
    def rank(self) -> int:
        return len(self.axes) - int(np.count_nonzero(self.factors == 0))

    @cached_property
    def variances(self) -> Array:
        """Those of z under unit noise, as a column."""
        held = self.axes[:, self.factors == 0]
        return np.maximum(1 - np.sum(held**2, axis=1), 0.0)[:, None]


@dataclass(frozen=True)
class LevelScores:
    """A `factor`'s scores against a `null`, in each response's unit of noise."""

    null: Regression
    factor: Term
    moments: Moments
    whitening: _Whitening

    @classmethod
    async def of(cls, null: Regression, factor: Term) -> "LevelScores":
        labels, residuals, number = _labels(factor), null.residuals, _number(factor)
        moments, (totals,) = await all_sums(
            null.survey,
            LevelMoments(residuals, labels, units_of(null), number),
            GroupTotals(residuals.select(np.arange(1)), labels, number, scored=False),
        )
        totals /= np.sqrt(moments.weights)
        return cls(null, factor, moments, _Whitening.of(totals @ null.fit.to_basis))

    @property
    def rank(self) -> int:
        return min(self.whitening.rank, self.null.fit.dof - 1)

    @cached_property
    def z(self) -> Array:
        return self.whitening.times(self.moments.first / np.sqrt(self.moments.weights))

    @cached_property
    def squares(self) -> Array:
        return np.sum(self.z**2, axis=0)

    @cached_property
    def _within(self) -> tuple[Array, Array]:
        return _variances_within(self.moments)

    @cached_property
    def _known(self) -> Array | None:
        """The caller's variance of Gaussian noise."""
        stated = self.null.working.outcome.noise_var
        return None if stated is None else stated / units_of(self.null) ** 2

    @cached_property
    def _noise(self) -> Array:
        """The variance that the factor leaves."""
        dof = self.null.fit.dof
        return np.maximum((dof - self.squares) / (dof - self.rank), _LEAST_NOISE)

    def _by_normal_law(self, j: int) -> tuple[float, float, float]:
        """The F test, or the χ² test: its log p-value, and the mean and sd of ‖z‖²."""
        rank, dof = float(self.rank), float(self.null.fit.dof - self.rank)
        if self._known is None:
            ratio = self.squares[j] / (dof * self._noise[j])
            variance, log_p = 1.0, tail.log_tail(0.0, np.array([1, -ratio]), np.array([rank, dof]))
        else:
            variance = self._known[j]
            log_p = tail.log_tail(self.squares[j] / variance, np.ones(1), np.array([rank]))
        return log_p, rank * variance, math.sqrt(2 * rank) * variance

    def _at_pilot(self, effects: Array) -> Array:
        pilot, number = self.null.survey.pilot, _number(self.factor)
        values = effects[_labels(self.factor).at(pilot)]
        return values if number is None else values * number.at(pilot)[:, None]

    @cached_property
    def _excess_along_axes(self) -> Array:
        """The variance of z along the whitening's axes, beyond what the levels' own would give.

        Such a score is made of a function's changes within the levels, so it has the variance of
        the rows where those are largest. The pilot estimates it.
        """
        null, whitening, moments = self.null, self.whitening, self.moments
        stretched = whitening.factors > _STRETCHED
        if not stretched.any():
            return np.zeros(len(self.squares))
        axes = whitening.axes[:, stretched]
        root, residuals = null.pilot.read(null.residuals)
        in_null = null.pilot.times(null.fit.to_basis @ whitening.in_null[:, stretched])
        squares = (root * (self._at_pilot(axes / np.sqrt(moments.weights)) - in_null)) ** 2
        shares = np.sum(squares / np.maximum(squares.sum(axis=0), _TINY), axis=1)
        own = shares @ (residuals / units_of(null)) ** 2
        return own - np.sum(axes**2, axis=1) @ (moments.second / moments.weights)

    def _by_pairs(self, j: int) -> tuple[float, float, float]:
        """The same figures for rows of any variance (Akritas and Papadatos, 2004).

        A level's u² less Σ a²/D is the sum over its pairs of rows, whose mean is 0 and whose
        variance is 2ω², for ω² = ((Σ a²)² − Σ a⁴)/D².
        """
        moments, fit = self.moments, self.null.fit
        second, fourth = moments.second[:, j], moments.fourth[:, j]
        restored = self.whitening.variances[:, 0] / moments.weights[:, 0] * fit.n / fit.dof
        mean = float(second @ restored + self._excess_along_axes[j])
        omega = np.sqrt(np.maximum(second**2 - fourth, 0.0)) / moments.weights[:, 0]
        log_p, deviation = self._as_form(self.squares[j] - mean, omega * fit.n / fit.dof)
        return log_p, mean, deviation

    def _by_family(self, j: int, variance: float) -> tuple[float, float, float]:
        """For counts of a known variance: Dean's (1992) Σ m z², for the expected counts m.

        A Poisson count's z² has the variance 2 + 1/m, and a binomial one's no more.
        """
        expected = self.moments.weights[:, 0] / self.null.working.outcome.unit
        omega = variance * np.sqrt(expected**2 + expected / 2)
        excess = expected @ (self.z[:, j] ** 2 - variance * self.whitening.variances[:, 0])
        log_p, deviation = self._as_form(excess, omega)
        return log_p, self.rank * variance, deviation / float(expected.mean())

    def _as_form(self, excess: float, omega: Array) -> tuple[float, float]:
        """The log tail and the sd of Σ ω(χ²₁ − 1), in the directions that the null leaves."""
        omega = self.whitening.projected(omega)
        omega = omega[omega > _ABSORBED * omega.max()]
        if not len(omega):
            return 0.0, math.inf
        value, weights = (excess + omega.sum()) / omega.max(), omega / omega.max()
        return tail.log_tail(value, weights, np.ones(len(omega))), math.sqrt(2 * omega @ omega)

    def _by_one_level(self, j: int) -> float:
        """The least of the levels' t tests, by Bonferroni's inequality.

        Its variance is at least the average, and includes that of any absent events: see
        `events.py`. Skewed noise lowers its degrees of freedom, as it does in `Wald`.
        """
        moments, (own, pooled), z = self.moments, self._within, self.z[:, j]
        second, third, fourth = (one[:, j].sum() for one in moments[-3:])
        lacking = np.maximum(-third / second * z / np.sqrt(moments.weights[:, 0]), 0.0)
        squares = z**2 / np.maximum(own[:, j] + lacking, pooled[j])
        dof = np.maximum(
            _dof_within(moments)[:, 0] / (1 + third**2 / (second * fourth)), _LEAST_DOF
        )
        tails = 2 * scipy.special.stdtr(dof, -np.sqrt(squares))
        # Where that underflows, the first term of its logarithm serves.
        logs = np.where(tails > _TINY, np.log(tails + _TINY), -dof / 2 * np.log1p(squares / dof))
        return float(logs.min()) + math.log(len(z))

    def _tested(self, j: int, is_normal: bool) -> tuple[float, float, float]:
        if is_normal:
            return self._by_normal_law(j)
        outcome = self.null.working.outcome
        # Without pairs of rows, only the family's own variance can tell effects from noise.
        is_stated = outcome.noise_var is not None or outcome.may_be_trials
        is_stated |= self.factor.columns[0].levels == self.null.survey.n
        if is_stated and outcome.family.distribution.counts:
            return self._by_family(j, (outcome.noise_var or 1.0) / units_of(self.null)[j] ** 2)
        log_p, mean, deviation = self._by_pairs(j)
        if self.squares[j] - mean > WALD_GATE * deviation:
            log_p = min(log_p, self._by_one_level(j) - math.log(WALD_WEIGHT))
        return log_p, mean, deviation

    def _distance(self, are_normal: Array, excess: Array) -> Distance:
        null, fit = self.null, self.null.fit
        noise = self._noise if self._known is None else self._known
        variances = np.where(are_normal, noise, np.maximum(self._within[0], _LEAST_NOISE)) / noise
        trace = np.sum(self.whitening.variances * variances, axis=0)
        dof = np.full(len(trace), fit.dof - self.rank if self._known is None else KNOWN, float)
        spread = np.sum(self.whitening.variances * variances**2, axis=0) + trace**2 / dof
        along = np.sum(self.z**2 * variances, axis=0) / np.maximum(self.squares, _TINY)
        unit = units_of(null) / np.sqrt(fit.weight * null.residuals.weight_factors)
        least = np.sqrt(np.maximum(excess, 0.0)) * unit
        squares = self.squares / noise + _LEAST_NOISE
        zeros = np.zeros((2, len(trace)))
        return Distance(squares, trace, spread, along, dof, unit * np.sqrt(noise), least, *zeros)

    @cached_property
    def smooth(self) -> Smooth:
        """What the levels leave. None of their fit is in X."""
        fit, ones = self.null.fit, np.ones(len(self.squares))
        dof = (fit.dof - self.rank) * ones
        return Smooth(0 * fit.coef, self._noise * dof * units_of(self.null) ** 2, dof, 0 * ones)

    def at_pilot(self) -> tuple[Array, Array]:
        """The roots of the weights, and the residuals less the levels' James-Stein estimates."""
        null = self.null
        root, residuals = null.pilot.read(null.residuals)
        kept = np.maximum(1 - self.rank * self._noise / np.maximum(self.squares, _TINY), 0.0)
        effects = kept * units_of(null) * self.moments.first / self.moments.weights
        return root, residuals - root * self._at_pilot(effects)

    def evidence(self, errors: ErrorModel) -> Evidence:
        """The normal law serves only noise that is taken to be i.i.d., and looks normal."""
        null, units, count = self.null, units_of(self.null), len(self.squares)
        are_normal: Any = np.zeros(count, bool)
        if errors.assumes_iid and null.residuals.family.linear:
            noise = null.pilot.read(null.residuals.less(self.smooth.coef))[1]
            are_normal = ~noise_shapes(noise, null.fit.rss / null.fit.n, null.fit.n).any(axis=0)
        log_pvalue, means, deviations = np.array(
            list(map(self._tested, range(count), are_normal))
        ).T
        log_pvalue = np.minimum(log_pvalue, 0.0)
        noise_var = np.full(count, null.working.variance or null.fit.rss / null.fit.dof)
        return Evidence(
            responses=null.responses,
            log_pvalue=log_pvalue,
            best=np.zeros(count, np.intp),
            log_pvalues=log_pvalue[None],
            zscores=((self.squares - means) / deviations)[None],
            statistics=(self.squares * units**2 / null.fit.n)[None],
            lams=np.zeros((1, count)),
            dfs=np.full((1, count), float(self.rank)),
            components=[self.factor.name],
            noise_var=noise_var,
            explained=explained_share(np.ones(count), self._noise),
            sketch_size=self.factor.sketch_size,
            carriers=np.full(count, self.factor.name, object),
            shape=np.full(count, null.residuals.family.shape),
            dispersion=np.where(are_normal, noise_var, np.nan),
            distance=self._distance(are_normal, self.squares - means).table,
        )


def _squared_event_sizes(fit: RidgeFit, units: Array) -> Array:
    """For each response, the w b² of a typical event, if events have a plain size b; else 0."""
    found = np.zeros(len(units))
    for j, unit in enumerate(units):
        residuals = fit.residuals.select(np.array([j]))
        root, values = fit.rest.pilot.read(residuals)
        rows = SampleRows(fit.rest.pilot, residuals, root, values / unit, np.ones(len(root)), unit)
        if (sizes := rows.plain_sizes) is not None:
            found[j] = np.median((root[:, 0] * sizes) ** 2)
    return found


async def with_level_noise(found: FitWithErrors, errors: ErrorModel) -> FitWithErrors:
    """With the variance of each level's mean, if the fit has eliminated one of its own terms.

    Under a sandwich that is the level's own, as in HC2, but at least that of three events.
    """
    fit, levels = found.fit, found.fit.working.sums.levels
    if (factor := fit.working.model.eliminated) is None or levels is None:
        return found
    weights = np.maximum(levels.weights, _TINY**0.25)[:, None]
    variances = np.tile(found.dispersion, (len(weights), 1))
    dof = np.full(variances.shape, KNOWN)
    if not errors.assumes_iid:
        units = units_of(fit.rest)
        moments = await sums_of(
            fit.rest.survey, LevelMoments(fit.residuals, _labels(factor), units)
        )
        unseen = np.minimum(
            UNSEEN * _squared_event_sizes(fit, units) / weights, variances / units**2
        )
        own, counts = _variances_within(moments)[0], _dof_within(moments)
        variances = np.maximum(own, unseen) * units**2
        dof = np.where((counts >= _LEAST_DOF) & (own >= unseen), np.maximum(counts, 1.0), KNOWN)
    noise = LevelNoise(variances / weights, dof)
    return replace(found, uncertainty=replace(found.uncertainty, levels=noise))
