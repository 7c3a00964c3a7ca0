"""One response's scores against a null model, and the sandwich's score test of them.

See "The score test" in docs/derivations/sandwich.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.error_models.events import Events, plain_sizes
from rpkrr._inference.error_models.group_scores import CR2, GroupScores
from rpkrr._inference.error_models.meat import Meat
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._laws.candidates import Candidate, coefficients_of
from rpkrr._laws.law import SandwichLaw
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: Edgeworth's expansion gives this factor in the degrees of freedom for skewness.
_SKEW_FACTOR = 0.9
#: The score test's sandwich grows with z, which makes up for all but this share of the uncertainty
#: of a working covariance.
_WORKING_SHARE = 0.25
#: Up to this many independent groups, a candidate's law takes the product of every pair. It costs
#: their cube, and with more it gains little.
_PAIRED = 128
#: No direction of the scores counts for more than so many typical ones. Chance seldom gives that.
_NOISIEST = 3.0
#: With fewer terms than this to a score, or with rare events, a small variance may be chance. A
#: typical direction then has at least the pooled variance; and else at least this share of it.
_TERMS_PER_SCORE, _QUIETEST = 10, 1e-4
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class TestedResponse:
    """The null's residuals, as the `groups`' scores and at some `rows`; and their smooth `ridge`.

    All are in the residuals' unit. `tried` are the candidates whose p-values count.
    """

    alternative: Alternative
    tried: Sequence[Candidate]
    groups: GroupScores
    rows: SampleRows
    ridge: RidgeOfResponse

    @cached_property
    def z(self) -> Array:
        return self.alternative.scores.z[:, self.ridge.response] / self.ridge.unit

    @cached_property
    def weights(self) -> Array:
        """d², in a row for each candidate."""
        return coefficients_of(self.tried, len(self.z))

    @cached_property
    def functions(self) -> Array:
        """Each row's coefficients in z."""
        rows = self.groups.rows if self.groups.rows.centres is None else self.rows
        return rows.times(self.alternative.scores.to_z)

    @cached_property
    def leverages(self) -> Array:
        """Each row's weight on its own squared residual, in a column for each candidate."""
        return self.functions**2 @ self.weights.T

    @cached_property
    def smoothed(self) -> GroupScores:
        """The scores of what REML's smooth leaves."""
        return self.groups.less(self.ridge.coef(self.ridge.lam))

    @cached_property
    def share_seen(self) -> float:
        """Of the variance of 0/1 data. A null that separates y sees none of it."""
        is_binary = self.alternative.null.working.stated_variance is not None
        return min(self.rows.calibration, 1.0) if is_binary else 1.0

    @cached_property
    def events(self) -> Events | None:
        return Events.of(self.rows, self.rows.less(self.ridge.coef(self.ridge.lam)))


def asymmetry(groups: GroupScores) -> float:
    """The squared correlation of r with r², less twice the 2/G that chance gives G normal values.

    It estimates skewness² over kurtosis, which lies from 0 to 1.
    """
    r, counts = groups.residuals, groups.multiplicity
    # Levels within clusters leave the clusters' means nothing but rounding, which has no shape.
    second, third, fourth = (counts @ one for one in (r * r, r * r * r, (r * r) ** 2))
    return max(third**2 / (second * fourth + 1e-48) - 4 / counts.sum(), 0.0)


def _steadier(covariance: Array, blocks: Sequence[slice], least: float) -> Array | None:
    """A symmetric A that scales each kernel's noisiest directions down, if it has any.

    A few wild rows would else fill every statistic with their noise. A depends on the terms'
    squares alone, so the law that their signs give holds for Az as it does for z.
    A typical direction has the median variance, or the `least`.
    """
    steadier = None
    for block in blocks:
        own = covariance[block, block]
        if own.trace() <= _NOISIEST * least:
            continue
        variances, axes = linalg.eigh(own.copy())
        most = _NOISIEST * max(float(np.median(variances)), least)
        if variances[-1] > most:
            steadier = np.eye(len(covariance)) if steadier is None else steadier
            factors = np.sqrt(most / np.maximum(variances, most))
            steadier[block, block] = (axes * factors) @ axes.T
    return steadier


@dataclass(frozen=True)
class ScoreTest:
    """The candidates' `values` ‖d z‖², and their `law`. X @ `to_z` are the functions of this z."""

    response: TestedResponse
    groups: GroupScores
    z: Array
    to_z: Array
    law: SandwichLaw

    @classmethod
    def of(cls, response: TestedResponse, meat: Meat, skew: float) -> "ScoreTest":
        """The automatic kernel's scores are steadied, and the paper's stay as they are."""
        alternative = response.alternative
        groups = response.groups.corrected(response.ridge.others, CR2)
        z, to_z = response.z, alternative.scores.to_z
        terms, counts = meat.terms(groups, to_z)
        covariance = meat.of(groups, to_z, terms)
        is_plain = len(terms) > _TERMS_PER_SCORE * len(z) and plain_sizes(response.rows) is None
        blocks = alternative.scores.blocks if alternative.projected else []
        steadier = _steadier(covariance, blocks, _QUIETEST if is_plain else 1.0)
        if steadier is not None:
            z = steadier @ z
            to_z = to_z @ steadier
            terms = terms @ steadier
            covariance = steadier @ covariance @ steadier
        weights = response.weights
        self_terms = np.maximum(meat.overlap * counts @ (terms**2 @ weights.T) ** 2, 0.0)
        means = np.maximum(weights @ covariance.diagonal(), _TINY**0.5)
        inverse_dofs = _SKEW_FACTOR * skew * self_terms / means**2
        if (working := meat.working(groups, to_z)) is not None:
            doubt = working.posterior.inverse_dof(working.variances @ weights.T)
            inverse_dofs += _WORKING_SHARE * doubt
        are_few = meat.max_lag is None and np.abs(counts).sum() <= _PAIRED and not groups.crossed
        law = SandwichLaw(
            response.tried,
            covariance,
            self_terms=self_terms,
            inverse_dofs=inverse_dofs,
            terms=terms if are_few else None,
        )
        return cls(response, groups, z, to_z, law)

    @cached_property
    def values(self) -> Array:
        return self.law.coefficients @ self.z**2

    @cached_property
    def _directions(self) -> Array:
        """g = d² z, along which each candidate found its signal g·z, in a column each."""
        return self.law.coefficients.T * self.z[:, None]

    def _with_absent_events(self, events: Events) -> Array:
        """Each excess over the mean, once the mean and the variance along g have their events."""
        response, values, means = self.response, self.values, self.law.means
        functions, leverages = response.functions, response.leverages
        if self.to_z is not response.alternative.scores.to_z:
            functions = response.rows.times(self.to_z)
            leverages = functions**2 @ response.weights.T
        unshrunk = response.functions @ ((response.weights > 0) * response.z).T
        excess = np.maximum(values - means - events.lacking(leverages, unshrunk), 0.0)
        shapes = functions @ self._directions
        signals = shapes * values / np.maximum(response.rows.counts @ shapes**2, _TINY)
        along = np.sum(self._directions * (self.law.covariance @ self._directions), axis=0)
        restored = np.maximum(along + events.lacking(shapes**2, signals), _TINY)
        return np.minimum(values, means) + excess * along / restored

    def _hidden_by_levels(self, shares: Array) -> Array | float:
        """What absorbed levels add to that regression, as their dummies would, for single rows."""
        null, groups, rows = self.response.alternative.null, self.groups, self.groups.rows
        means = null.working.sums.levels
        if rows.centres is not None or means is None or null.working.random:
            return 0.0
        factors, block = null.design.factors, rows.sample.block
        scores = shares.T * (groups.multiplicity * groups.factors * rows.scale)
        totals = np.column_stack([factors.totals(block, one) for one in scores])
        effects = totals / np.where(means.weights > 0, means.weights, np.inf)[:, None]
        return factors.summed(effects, block) * rows.scale[:, None]

    def _hidden_by_the_null(self) -> Array:
        """The variance along g at Cragg's (1983) efficient fit of the null, over that at its own.

        Under unequal variance the null's fit is correlated with g·z, so it hides the most noise
        just when that is large. The efficient fit is the plain one less its regression on g·z.
        """
        groups, rows = self.groups, self.groups.rows
        functions = self.to_z @ self._directions
        terms = groups.of(functions)
        variances = np.maximum(groups.multiplicity @ terms**2, _TINY)
        hat, shares = self.response.alternative.null.fit.hat, terms * (self.values / variances)
        hidden = rows.times(hat.coef(hat.coordinates(groups.combined(shares))))
        hidden = hidden + self._hidden_by_levels(shares)
        more = rows.total(np.ones(len(rows.group)), rows.times(functions) * hidden)
        return np.maximum(groups.multiplicity @ (terms + more) ** 2 / variances, 1.0)

    def log_pvalues(self) -> Array:
        """Each candidate's own, as a column."""
        values = self.values
        if (values > self.law.means).any():
            if self.response.events is not None:
                values = self._with_absent_events(self.response.events)
            values = values * self.response.share_seen / self._hidden_by_the_null()
        return self.law.log_tails(values[:, None])
