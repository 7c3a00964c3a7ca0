"""The test of one response whose scores are summed in clusters, or in runs of time.

Its steps are those of `_ext/robust.pyx`, with a `Meat` for the covariance. See "The score test" in
docs/derivations/sandwich.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext import events, sandwich
from rpkrr._ext.distance import moments
from rpkrr._ext.search import verdict_of
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models import tested_response
from rpkrr._inference.error_models.group_scores import CR2, JACKKNIFE, GroupScores
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.tested_response import TestedResponse
from rpkrr._inference.error_models.wald import Wald
from rpkrr._inference.evidence import Judgement
from rpkrr._laws.law import SandwichLaw
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: The score test's sandwich grows with z, which makes up for all but this share of the uncertainty
#: of a working covariance.
_WORKING_SHARE = 0.25
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class GroupTest:
    """The `groups` have the scores of the null's residuals. Their smooth has this `lam`."""

    response: TestedResponse
    groups: GroupScores
    meat: Meat
    lam: float

    @cached_property
    def _smoothed(self) -> GroupScores:
        return self.groups.less(self.response.ridge.coef(self.lam))

    @cached_property
    def _skew(self) -> float:
        return events.asymmetry_of(self._smoothed.residuals, self._smoothed.multiplicity)

    @cached_property
    def _event_sizes(self) -> Array | None:
        rows, ridge = self.response.rows, self.response.ridge
        left = rows.less(ridge.coef(ridge.lam))
        return events.sizes(
            rows.counts, left, rows.root[:, 0], rows.family_sizes, rows.are_whole_counts
        )

    @cached_property
    def _restored(self) -> GroupScores:
        return self.groups.corrected(self.response.ridge.others, CR2)

    @cached_property
    def _jackknife(self) -> GroupScores:
        return self._smoothed.corrected(self.response.ridge.ridge.hat_root(self.lam), JACKKNIFE)

    def _steadied(self) -> tuple[SandwichLaw, Array, Array]:
        """The candidates' law, the steadied z, and the matrix that steadies it."""
        response, meat, groups = self.response, self.meat, self._restored
        alternative, to_z = response.alternative, response.alternative.scores.to_z
        terms, counts = meat.terms(groups, to_z)
        steadied = alternative.scores.blocks if alternative.projected else []  # Not the paper's.
        steadier, z, covariance, terms, weights, self_terms, inverse_dofs = sandwich.score_law(
            response.z,
            meat.of_tested(groups, to_z, terms),
            np.array([0, *(block.stop for block in steadied)], np.int64),
            terms,
            counts,
            meat.overlap,
            response.tried.coefficients,
            self._skew,
            has_plain_events=response.rows.plain_sizes is not None,
        )
        if (working := meat.working(groups, to_z @ steadier)) is not None:
            doubt = working.posterior.inverse_dof(working.variances @ response.tried.coefficients.T)
            inverse_dofs += _WORKING_SHARE * doubt
        are_few = meat.max_lag is None and len(counts) <= tested_response.PAIRED
        law = SandwichLaw(
            response.tried,
            covariance,
            known=weights,
            self_terms=self_terms,
            inverse_dofs=inverse_dofs,
            terms=terms if are_few and not groups.crossed else None,
        )
        return law, z, steadier

    def _hidden_by_the_null(self, functions: Array, values: Array) -> Array:
        """The variance of X @ `functions` at the null's efficient fit, over that at its own."""
        groups, rows = self._restored, self._restored.rows
        terms = groups.of(functions)
        variances = np.maximum(groups.multiplicity @ terms**2, _TINY)
        hat, shares = self.response.alternative.null.fit.hat, terms * (values / variances)
        hidden = rows.times(hat.coef(hat.coordinates(groups.combined(shares))))
        more = rows.total(np.ones(len(rows.group)), rows.times(functions) * hidden)
        return np.maximum(groups.multiplicity @ (terms + more) ** 2 / variances, 1.0)

    def judgement(self) -> Judgement:
        response, rows = self.response, self.response.rows
        law, z, steadier = self._steadied()
        judged = values = law.coefficients @ z**2
        if (values > law.means).any():
            to_z = response.alternative.scores.to_z
            if (sizes := self._event_sizes) is not None:
                unshrunk = rows.times(to_z @ ((response.tried.coefficients > 0) * response.z).T)
                functions = rows.times(to_z @ steadier)
                judged = sandwich.with_events(
                    values, law, z, rows.counts, sizes, functions, unshrunk
                )
            along = to_z @ (steadier @ (law.coefficients * z).T)
            judged = judged * response.share_seen / self._hidden_by_the_null(along, values)
        zscores, log_pvalues = law.zscores(values), law.log_tails(judged)
        alternative = response.alternative
        bias, favoured = alternative.tested.smooth_of(response.place, rows.unit)
        verdict = verdict_of(response.search, law, log_pvalues, zscores, values, favoured)
        may_fall = response.search is not None and verdict[0, 0] >= response.trial.enough
        if may_fall and zscores.max() > tested_response.WALD_GATE:
            weight = tested_response.WALD_WEIGHT / len(alternative.ridges)  # y chose among them.
            verdict[0, 0] = min(verdict[0, 0], self._wald(bias) - np.log(weight))
        distance = self._distance(verdict[2]) if alternative.measured else None
        return Judgement(log_pvalues[:, None], zscores[:, None], verdict, distance)

    def _wald(self, bias: Array) -> float:
        """From the scores of the null's residuals, and of what the ridge leaves of them."""
        response, meat, ridge = self.response, self.meat, self.response.ridge
        curved = ridge.ridge.to_curved
        terms, counts = meat.terms(self._jackknife, curved)
        counts = np.maximum(counts, 0.0)  # Of two ways, V₁ + V₂ is never too small.
        variances = counts @ terms**2 + bias
        if (sizes := self._event_sizes) is not None:
            functions = response.rows.times(curved)
            fitted = functions @ ridge.coordinates
            variances += events.variances_lacking(response.rows.counts, sizes, functions, fitted)
        return Wald(
            coordinates=ridge.coordinates * np.sqrt(response.share_seen),
            variances=variances,
            terms=meat.terms(self.groups, curved)[0],
            multiplicity=counts,
            skew=self._skew,
            overlap=meat.overlap,
            working=meat.working(self._smoothed, curved),
        ).log_pvalue()

    def _distance(self, least: Array) -> Distance:
        """Its covariance is of the residuals that a smooth leaves, which hold no signal."""
        response, meat, groups = self.response, self.meat, self._jackknife
        alternative, orthonormal, doubt = (
            response.alternative,
            response.alternative.orthonormal,
            0.0,
        )
        z, functions = orthonormal.of(response.z[None]).T, orthonormal.of(alternative.scores.to_z)
        if (working := meat.working(groups, functions)) is not None:
            doubt = working.posterior.inverse_dof(
                working.variances.sum(axis=1, keepdims=True)
            ).item()
        dof = max(1 / (meat.overlap / meat.dof + doubt), 1.0)
        found = response.distance(
            moments(z, meat.of(groups, functions), alternative.graded), dof, least
        )
        found = replace(found, spread=found.spread + doubt * found.trace**2)
        if working is None:
            return found
        # What passes for slow noise may be a signal of the same spectrum. The bound allows it.
        ridge, j = response.ridge.ridge, response.ridge.response
        white = ridge.rss[j] / max(ridge.dof[j], 1.0) / response.ridge.unit**2
        as_signal = moments(z, white * np.eye(len(z)), alternative.graded)
        return replace(found, undecided=response.distance(as_signal, dof, 0 * least).estimate)
