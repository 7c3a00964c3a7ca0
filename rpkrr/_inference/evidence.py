"""From each candidate's own evidence to one p-value: by the search, or by a limit law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.special

from rpkrr._fit.spectrum import ABSORBED
from rpkrr._inference.alternative import Alternative
from rpkrr._laws.candidates import Candidate, coefficients_of
from rpkrr._laws.search import Search
from rpkrr._runtime.types import Array
from rpkrr._terms.interactions import Products

#: The log tail of the largest standardised statistic, as n grows.
LimitLaw: TypeAlias = Callable[[float], float]


@dataclass(frozen=True)
class Evidence:
    """The tests of some responses, over which every array has its last axis.

    `best` is the candidate that won the search, though a Wald test may have lowered `log_pvalue`
    further. The tables, from `log_pvalues` to `lams`, have a row for each candidate. `explained` is
    the share of the variance that a smooth removes. `distance` is the `table` of a `Distance`, and
    `carriers` says in words what the best candidate found. `shape` is the null family's, and
    `dispersion` is what the scores were judged by, if that was one number.
    """

    responses: Array
    log_pvalue: Array
    best: Array
    log_pvalues: Array
    zscores: Array
    statistics: Array
    lams: Array
    dfs: Array
    components: list[str]
    noise_var: Array
    explained: Array
    sketch_size: int
    carriers: Array
    shape: Array
    dispersion: Array
    distance: Array = field(default_factory=lambda: np.empty((0, 0)))

    def select(self, which: Array) -> "Evidence":
        arrays: dict[str, Any] = {
            k: v[..., which] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def paid(self, share: float) -> "Evidence":
        """A test that was allowed only a share of the level has a p-value that much larger."""
        return replace(self, log_pvalue=np.minimum(self.log_pvalue - math.log(share), 0.0))


def explained_share(before: Array, after: Array) -> Array:
    """The share of a residual variance that a fit removes."""
    return np.maximum(before - after, 0.0) / np.where(before > 0, before, 1)


def _carriers(alternative: Alternative, places: Array, winners: Array) -> Array:
    """The names of the components that won. Of products, the strongest one is named."""
    null, names = alternative.null, np.array([one.name for one in alternative.components], object)
    found = names[winners]
    for j in set(winners.tolist()):
        if isinstance(term := alternative.components[j].term, Products):
            own, fit = null.model.columns(term), null.fit
            whole = fit.gram.diagonal()[own]
            left = whole - np.sum((fit.gram[own] @ fit.to_basis) ** 2, axis=1)
            squares = fit.cross[own][:, places[winners == j]] ** 2
            strongest = (squares.T / np.where(left > ABSORBED * whole, left, np.inf)).argmax(axis=1)
            found[winners == j] = [f"{names[j]}, most of all {term.names[k]}" for k in strongest]
    return found


def _evidence(
    alternative: Alternative,
    places: Array,
    candidates: Sequence[Candidate],
    log_pvalue: Array,
    best: Array,
    log_pvalues: Array,
    zscores: Array,
) -> Evidence:
    null, smooth = alternative.null, alternative.smooth.select(places)
    z = np.concatenate([one.z[:, places] for one in alternative.spectra])
    variance, known = null.fit.rss[places] / null.fit.dof, null.working.variance
    return Evidence(
        responses=null.responses[places],
        log_pvalue=log_pvalue,
        best=best,
        log_pvalues=log_pvalues,
        zscores=zscores,
        statistics=coefficients_of(candidates, len(z)) @ z**2 / null.fit.n,
        lams=np.outer([one.lam for one in candidates], null.residuals.weight_factors[places]),
        dfs=np.outer([one.df for one in candidates], np.ones(len(places))),
        components=[alternative.components[one.component].name for one in candidates],
        noise_var=variance if known is None else np.full(len(places), known),
        explained=explained_share(variance, smooth.rss / np.maximum(smooth.dof, 1.0)),
        sketch_size=alternative.components[0].term.sketch_size,
        carriers=_carriers(
            alternative, places, np.array([one.component for one in candidates])[best]
        ),
        dispersion=np.full(len(places), np.nan),
        shape=np.full(len(places), null.residuals.family.shape),
    )


def accounted(candidates: Sequence[Candidate], excess: Array, best: Array) -> Array:
    """The part of ‖θ‖² that each response's best candidate found, from its `excess`."""
    tops = np.array([one.d.max() ** 2 for one in candidates])
    return np.maximum(excess[best, np.arange(len(best))], 0.0) / tops[best]


def searched(
    alternative: Alternative,
    places: Array,
    candidates: Sequence[Candidate],
    log_pvalues: Array,
    zscores: Array,
    search: Search,
) -> Evidence:
    """For the responses at these places, the least p-value over its prior, with its search paid."""
    ranked = log_pvalues + np.array([[one.handicap] for one in candidates])
    log_pvalue, best = search.adjust(ranked.min(axis=0)), ranked.argmin(axis=0)
    return _evidence(alternative, places, candidates, log_pvalue, best, log_pvalues, zscores)


def credited(
    alternative: Alternative, candidates: Sequence[Candidate], found: Evidence
) -> Evidence:
    """One response's evidence, with the best candidate of REML's likeliest component."""
    places = alternative.null.responses.searchsorted(found.responses)
    live = np.flatnonzero([one.rank for one in alternative.spectra])
    winner = live[alternative.likeliest[places]]
    own = np.array([one.component for one in candidates]) == winner
    if not own.any():
        return found
    best = np.where(own[:, None], found.log_pvalues, np.inf).argmin(axis=0)
    return replace(found, best=best, carriers=_carriers(alternative, places, winner))


def asymptotic(
    alternative: Alternative,
    places: Array,
    candidates: Sequence[Candidate],
    zscores: Array,
    limit_law: LimitLaw,
) -> Evidence:
    """The paper's rules: a limit law of the largest standardised statistic."""
    log_pvalue = np.array([limit_law(score) for score in zscores.max(axis=0).tolist()])
    best, each = zscores.argmax(axis=0), np.vectorize(two_sided)(zscores)
    return _evidence(alternative, places, candidates, log_pvalue, best, each, zscores)


def two_sided(zscore: float) -> float:
    """The paper's rule for one statistic, after Theorem 4.5."""
    return min(math.log(2) + float(scipy.special.log_ndtr(-abs(zscore))), 0.0)


def gumbel(largest_order: int, tau: float) -> float:
    """The log tail of Bₙ(τ − Bₙ), where 2π Bₙ² exp(Bₙ²) = mₙ²: the paper's (5.3)."""
    b = math.sqrt(scipy.special.lambertw(largest_order**2 / (2 * math.pi)).real)
    value = b * (tau - b)
    if value > 40:  # Here 1 − exp(−exp(−value)) is exp(−value) to every digit.
        return -value
    return math.log(-math.expm1(-math.exp(min(-value, 700.0))))
