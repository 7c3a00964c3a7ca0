"""What the error models with an estimated covariance share.

The test is a score test: its covariance comes from the null model's residuals, which keeps its
size. Those residuals hold any signal too, so its evidence has a ceiling, and a Wald test carries on
from there. A fit's covariance comes from its own residuals. docs/derivations/sandwich.md has more.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rpkrr._inference import evidence, smoothing_bias
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.candidates import Candidate, Candidates, coefficients_of
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.base import ErrorModel, FitWithErrors
from rpkrr._inference.error_models.groups import CR2, JACKKNIFE, GroupScores, LeverageDirections
from rpkrr._inference.error_models.meat import Meat, covariance_of
from rpkrr._inference.error_models.wald import Wald, concentration
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.evidence import Evidence, LimitLaw
from rpkrr._inference.law import NullLaw, SandwichLaw
from rpkrr._inference.search import Search, gcv_selection
from rpkrr._inference.uncertainty import GroupInfluence, Uncertainty
from rpkrr._model import absorption
from rpkrr._model.absorption import RestoredResiduals
from rpkrr._model.fits import Fit
from rpkrr._model.residuals import Residuals
from rpkrr._model.working_model import Regression
from rpkrr._passes.cross_products import ResidualReader
from rpkrr._passes.sample import Sample, with_influential_rows
from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Array

#: The Wald test is heard only when the score test's p-value is below this. One wild row can fool
#: the first, but takes the second no lower than 0.32, the tail of |z| = 1.
_WALD_GATE = 0.25
#: The Wald test's Bonferroni weight. Skewed noise at isolated x makes that test far too bold, and
#: it is needed only for signals that dwarf the noise.
_WALD_WEIGHT = 1e-3
#: Edgeworth's expansion gives 0.9 here, but a false alarm comes with a sample that lacks the
#: noise's long tail, and so understates it.
_SKEW_FACTOR = 1.75
#: The score test's sandwich grows with z, which makes up for all but this share of the uncertainty
#: of a working covariance.
_WORKING_SHARE = 0.25
#: Up to this many independent groups, a candidate's law takes the product of every pair. It costs
#: their cube, and with more it gains little.
_PAIRED = 128
#: The most numbers that the sums of one pass may hold: 16 MB.
_BUDGET = 2**21


def asymmetry(groups: GroupScores) -> float:
    """The squared correlation of r with r², less twice the 2/G that chance gives G normal values.

    It estimates skewness² over kurtosis, which lies from 0 to 1.
    """
    r, counts = groups.residuals, groups.multiplicity
    # Levels within clusters leave the clusters' means nothing but rounding, which has no shape.
    second, third, fourth = (counts @ one for one in (r * r, r * r * r, (r * r) ** 2))
    return max(third**2 / (second * fourth + 1e-48) - 4 / counts.sum(), 0.0)


def _residual_root(root: Array, gram: Array) -> Array:
    """Residuals have the covariance (I − H)² = I − (2H − H²). This is that hat matrix's root."""
    shrinkage = root.T @ gram @ root
    try:
        return root @ np.linalg.cholesky(2 * np.eye(len(shrinkage)) - shrinkage)
    except np.linalg.LinAlgError:  # Rounding has magnified a direction that the rows lack.
        return root


@dataclass(frozen=True)
class Sandwich(ErrorModel):
    """A subclass says how to sum the scores, and how to turn them into a covariance.

    `ready` holds the sums of some residuals, each beside those residuals, from a shared pass.
    """

    ready: tuple[tuple[Residuals, Array], ...] = field(default=(), kw_only=True)

    @abstractmethod
    def count_groups(self, survey: Survey) -> int:
        """The rows in each matrix of sums, if they are not those of X's own Gram matrix."""

    @abstractmethod
    def make_pass(self, survey: Survey, sets: Sequence[ResidualReader]) -> list[Array]:
        """The sums for each response of each set of residuals."""

    @abstractmethod
    def group_scores(
        self, survey: Survey, sums: Array, sample: Sample, rows: "SampleRows", functions: Array
    ) -> GroupScores:
        """From one response's sums and its sample. Leverage is on X @ `functions`."""

    @abstractmethod
    def meat(self, survey: Survey, groups: GroupScores, ridge: RidgeOfResponse) -> Meat:
        """For the response whose `ridge` fit leaves these scores."""

    def sharing_a_pass(self, null: Regression, fits: Sequence[Fit]) -> Self:
        sets = [null.residuals, *(fit.residuals for fit in fits)]
        if any(one.design is not null.design for one in sets):
            return self
        levels = null.working.sums.levels
        sums = self.make_pass(
            null.survey, [absorption.restored(null.survey, r, levels) for r in sets]
        )
        return replace(self, ready=tuple(zip(sets, sums, strict=True)))

    def _scores(
        self, regression: Regression, residuals: Residuals, functions: Array, units: Array
    ) -> Iterator[GroupScores]:
        """Each response's scores, for residuals in these `units`."""
        survey, width, levels = (
            regression.survey,
            regression.design.width,
            regression.working.sums.levels,
        )
        restored = absorption.restored(survey, residuals, levels)
        sums = [one for known, one in self.ready if known is residuals]
        size = max(_BUDGET // (width * max(self.count_groups(survey), width)), 1)
        for j, unit in enumerate(units):
            survey.rows.workers.check()
            if not sums:
                batch = np.arange(j, min(j + size, len(units)))
                sums = self.make_pass(survey, [restored.select(batch)])
            own, variance = restored.select(np.array([j])), unit**2
            sample = with_influential_rows(
                survey, regression.pilot, own, functions, regression.fit.gram, variance
            )
            root, values = sample.read(own)
            inflation = np.ones(len(root))
            if isinstance(own, RestoredResiduals):
                inflation = own.inflation(sample.block, root[:, 0] ** 2)
            rows = SampleRows(root, values / unit, inflation, unit)
            yield self.group_scores(survey, sums.pop(0), sample, rows, functions)

    def test(
        self, alternative: Alternative, candidates: Candidates, limit_law: LimitLaw | None
    ) -> list[Evidence]:
        null, scores, found = alternative.null, alternative.scores, []
        units, workers = _units(null), null.survey.rows.workers
        functions = np.concatenate([null.fit.to_basis, scores.to_z], axis=1)
        root = _residual_root(null.fit.to_basis, null.fit.gram)
        for j, groups in enumerate(self._scores(null, null.residuals, functions, units)):
            ridge = RidgeOfResponse(alternative.ridges[alternative.likeliest[j]], j, units[j], root)
            places, smoothed = np.array([j]), groups.less(ridge.coef(ridge.lam))
            meat, lam = self.meat(null.survey, smoothed, ridge), ridge.lam
            if meat.covariance is not None:  # A smooth that followed the noise would hide it.
                lam = meat.covariance.smoothing(free=True)[0]
                smoothed = groups.less(ridge.coef(lam))
            skew = asymmetry(smoothed)
            tried = candidates.searched if candidates.chosen is None else [candidates.chosen[j]]
            law = _law(tried, groups.corrected(root, CR2), scores.to_z, meat, skew)
            z = scores.z[:, places] / units[j]
            values = law.coefficients @ z**2
            zscores = law.zscores(values)
            if limit_law is not None:
                one = evidence.asymptotic(alternative, places, tried, zscores, limit_law)
            else:
                chosen, rest = candidates.chosen, null.fit.dof - np.sum(z**2)
                joint = law if chosen is None else NullLaw(candidates.searched, law.covariance)
                search, logs = (
                    Search(joint, workers, gcv_selection(candidates, rest)),
                    law.log_tails(values),
                )
                one = evidence.searched(alternative, places, tried, logs, zscores, search)

            is_strong = limit_law is None and one.log_pvalue[0] < math.log(_WALD_GATE)
            is_strong = is_strong and one.log_pvalue[0] >= alternative.enough
            if is_strong or alternative.measured:
                jackknife = smoothed.corrected(ridge.ridge.hat_root(lam), JACKKNIFE)
            if is_strong:
                # The smooth was chosen by y from among all the ridges.
                weight = _WALD_WEIGHT / len(alternative.ridges)
                wald = _wald(groups, smoothed, jackknife, ridge, meat, skew) - math.log(weight)
                one = replace(one, log_pvalue=np.minimum(one.log_pvalue, wald))
            if alternative.measured:
                least = evidence.accounted(tried, values - law.means[:, None], one.best)
                one = replace(
                    one, distance=_distance(alternative, ridge, jackknife, meat, least).table
                )
            found.append(one)
        return found

    def with_errors(self, fit: Fit, by_reml: bool) -> FitWithErrors:
        rest, units, found = fit.rest, _units(fit.rest), []
        functions = np.concatenate([rest.fit.to_basis, fit.ridge.to_curved], axis=1)
        root, variances = _residual_root(rest.fit.to_basis, rest.fit.gram), fit.pearson / units**2
        estimated = by_reml and bool(fit.working.model.penalised)
        roughest = smoothing_bias.roughest_lam(fit) if estimated else fit.ridge.lam.copy()
        for j, groups in enumerate(self._scores(rest, fit.residuals, functions, units)):
            ridge = RidgeOfResponse(fit.ridge, j, units[j], root)
            meat, lam, prior = self.meat(rest.survey, groups, ridge), ridge.lam, variances[j]
            dof = meat.dof_of(groups, ridge)
            if meat.covariance is not None and not fit.adjusts and len(ridge.nu):
                # A curve that stands alone is smoothed for the noise that it would else follow.
                lam, roughest[j], prior = meat.covariance.smoothing(by_reml)
                groups = groups.less(ridge.coef(lam) - ridge.coef(ridge.lam))
            covariance, influence = _covariance(fit, groups, meat, lam, prior, variances[j])
            covariance *= units[j] ** 2
            if estimated:
                more = smoothing_bias.allowance(fit, j, lam, roughest[j], prior * units[j] ** 2)
                covariance += more if more.ndim == 2 else np.diag(more)
            found.append((lam, covariance, dof, influence, meat.max_lag))

        lams, covariances, dofs, influences, lags = zip(*found, strict=True)
        if not np.array_equal(lams, fit.ridge.lam):
            fit = Fit.of(fit.working, np.array(lams))
        uncertainty = Uncertainty(np.array(covariances), np.array(dofs), influences)
        return FitWithErrors(fit, uncertainty, None if lags[0] is None else np.array(lags))


@dataclass(frozen=True)
class SampleRows:
    """For a sample's rows: the `root` of the weight, and the weighted `residuals` in their `unit`.

    Those have been multiplied by their `inflation`, for absorbed levels.
    """

    root: Array
    residuals: Array
    inflation: Array
    unit: float


def _units(regression: Regression) -> Array:
    """Each response's residual standard deviation, in which its fourth powers cannot overflow."""
    fit = regression.fit
    return np.where(fit.rss > 0, np.sqrt(fit.rss / max(fit.dof, 1)), 1.0)


def _law(
    candidates: Sequence[Candidate], groups: GroupScores, to_z: Array, meat: Meat, skew: float
) -> SandwichLaw:
    terms, counts = meat.terms(groups, to_z)
    covariance, weights = (
        covariance_of(groups, to_z, terms, counts),
        coefficients_of(candidates, terms.shape[1]),
    )
    self_terms = np.maximum(meat.overlap * counts @ (terms**2 @ weights.T) ** 2, 0.0)
    means = np.maximum(weights @ covariance.diagonal(), np.finfo(float).tiny ** 0.5)
    inverse_dofs = _SKEW_FACTOR * skew * self_terms / means**2
    if (working := meat.working(groups, to_z)) is not None:
        inverse_dofs += _WORKING_SHARE * working.posterior.inverse_dof(
            working.variances @ weights.T
        )
    few = (
        terms
        if meat.max_lag is None and np.abs(counts).sum() <= _PAIRED and not groups.crossed
        else None
    )
    return SandwichLaw(
        candidates, covariance, self_terms=self_terms, inverse_dofs=inverse_dofs, terms=few
    )


def _wald(
    null: GroupScores,
    smoothed: GroupScores,
    jackknife: GroupScores,
    ridge: RidgeOfResponse,
    meat: Meat,
    skew: float,
) -> float:
    """From the scores of the null's residuals, and of what the `ridge` leaves of them."""
    curved, rows = ridge.ridge.to_curved, null.rows
    terms, counts = meat.terms(jackknife, curved)
    counts = np.maximum(counts, 0.0)  # Of two ways, V₁ + V₂ is never too small.
    # A wild row that the sample lacks stays in the variance.
    variances = counts @ terms**2 + np.maximum(null.remainder(curved).diagonal(), 0.0)
    terms, counts = meat.terms(null, curved)
    return Wald(
        coordinates=ridge.coordinates,
        variances=variances,
        information=rows.total(np.ones(len(rows.group)), rows.times(curved) ** 2),
        multiplicity=null.multiplicity,
        skew_dofs=skew * concentration(terms**2, np.maximum(counts, 0.0)),
        overlap=meat.overlap,
        working=meat.working(smoothed, curved),
    ).log_pvalue()


def _distance(
    alternative: Alternative, ridge: RidgeOfResponse, groups: GroupScores, meat: Meat, least: Array
) -> Distance:
    """The `groups` are of the residuals that a smooth leaves, since a signal is no part of V."""
    (functions, z), unit = alternative.orthonormal, ridge.unit
    covariance = covariance_of(groups, functions, *meat.terms(groups, functions))
    weight = alternative.null.fit.weight * alternative.null.residuals.weight_factors[ridge.response]
    z, scale, doubt = z[:, [ridge.response]] / unit, np.array([unit / math.sqrt(weight)]), 0.0
    if (working := meat.working(groups, functions)) is not None:
        doubt = working.posterior.inverse_dof(working.variances.sum(axis=1, keepdims=True)).item()
    dof = np.array([max(1 / (meat.overlap / meat.dof + doubt), 1.0)])
    found = Distance.of(z, covariance, alternative.graded, dof, scale, np.sqrt(least) * scale)
    return replace(found, spread=found.spread + doubt * found.trace**2)


def _covariance(
    fit: Fit, groups: GroupScores, meat: Meat, lam: float, prior: float, noise: float
) -> tuple[Array, GroupInfluence | None]:
    """Wahba's (1983) covariance at this λ, with a sandwich for its sampling part.

    `prior` is the variance σ² in the prior of the bias, and `noise` that of a row.
    """
    ridge, gram = fit.ridge, fit.rest.fit.gram
    precision = np.append(np.ones(ridge.to_basis.shape[1]), ridge.nu + lam)
    # Functions that the other terms absorb have only their prior.
    root = np.pad(ridge.hat_root(lam), ((0, 0), (0, len(ridge.nu) - ridge.spectrum.rank)))
    groups, directions = groups.with_directions(_residual_root(root, gram), CR2)
    sampling = covariance_of(groups, root, *meat.terms(groups, root))
    # Where the fit is exact, a group's variance is borrowed from the others.
    variances = np.maximum(meat.group_variances(groups.rows.count), noise)
    along = directions.vectors @ groups.rows.times(root)
    exact = along[directions.exact]
    sampling += exact.T @ (exact * variances[directions.group[directions.exact], None])
    bias = prior * (np.eye(len(precision)) - root.T @ gram @ root)
    scale = np.sqrt(precision)
    influence = (
        None if meat.max_lag is not None else _influence(directions, along / scale, precision)
    )
    return (sampling + bias) / np.outer(scale, scale), influence


def _influence(found: LeverageDirections, along: Array, precision: Array) -> GroupInfluence | None:
    if not len(found.leverage):
        return None
    # No more are kept than take twice the covariance's memory.
    kept = np.argsort(-found.leverage.round(9), kind="stable")[: 2 * len(precision)]
    return GroupInfluence(
        directions=along[kept],
        unfitted=np.where(found.exact, 0.0, 1 - found.leverage)[kept],
        group=np.unique(found.group[kept], return_inverse=True)[1],
        precision=precision,
    )
