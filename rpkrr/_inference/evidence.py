"""From each candidate's own evidence to one p-value: by the search, or by a limit law."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.special

from rpkrr._ext.search import Search
from rpkrr._ext.spectra import ABSORBED
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._laws.candidates import Candidates, Choice
from rpkrr._runtime.types import Array
from rpkrr._sweep.sample import Sample
from rpkrr._terms.interactions import Products

#: The log tail of the largest standardised statistic, as n grows.
LimitLaw: TypeAlias = Callable[[float], float]


class Trial(NamedTuple):
    """What an error model is to test: a `choice` of candidates, or else the alternative's scan.

    A search pays for them, unless a `limit_law` does. It may stop at a log p-value below `enough`.
    A `sample` of the null's design may hold the influential rows already.
    """

    alternative: Alternative
    choice: Choice | None
    limit_law: LimitLaw | None
    enough: float
    sample: Sample | None = None

    def tried_by(self, response: int) -> Candidates:
        """Those whose p-values count."""
        return self.alternative.scan if self.choice is None else self.choice.tried_by(response)

    def search(self, dof: int = 0, rest: float | None = None) -> Search | None:
        """For scores whose variance has so many degrees of freedom. `rest` is `Selection`'s."""
        if self.limit_law is not None:
            return None
        if self.choice is None:
            # A finer scan has few candidates, and counts only far in the tail, where they part.
            return Search(None, dof, is_bounded=self.alternative.seen > 0)
        selection = self.choice.selection
        return Search(self.choice.searched, dof, selection and selection._replace(rest=rest))


class Judgement(NamedTuple):
    """With a column for each response: the candidates' own `log_pvalues` and `zscores`; the
    `verdict` of `_ext/search.pyx`; and the `distance`, if that was measured."""

    log_pvalues: Array
    zscores: Array
    verdict: Array
    distance: Distance | None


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
    distance: Array

    def select(self, which: Array) -> "Evidence":
        arrays: dict[str, Any] = {
            k: v[..., which] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def paid(self, share: float) -> "Evidence":
        """A test that was allowed only a share of the level has a p-value that much larger."""
        return replace(self, log_pvalue=np.minimum(self.log_pvalue - math.log(share), 0.0))


def _carriers(alternative: Alternative, places: Array, names: Array, winners: Array) -> Array:
    """The names of the components that won. Of products, the strongest one is named."""
    null, found = alternative.null, names[winners]
    for j in set(winners.tolist()):
        if isinstance(term := alternative.components[j].term, Products):
            own, fit = null.model.columns(term), null.fit
            whole = fit.gram.diagonal()[own]
            left = whole - np.sum(fit.hat.solved(own).coordinates ** 2, axis=0)
            squares = fit.cross[own][:, places[winners == j]] ** 2
            strongest = (squares.T / np.where(left > ABSORBED * whole, left, np.inf)).argmax(axis=1)
            found[winners == j] = [f"{names[j]}, most of all {term.names[k]}" for k in strongest]
    return found


def evidence_of(trial: Trial, places: Array, judgement: Judgement) -> Evidence:
    """For the responses at these places. The paper's rules take a limit law of the largest
    standardised statistic."""
    alternative, limit_law = trial.alternative, trial.limit_law
    null, tried = alternative.null, trial.tried_by(places[0])
    log_pvalues, zscores, verdict, distance = judgement
    log_pvalue, best = verdict[0], verdict[1].astype(np.intp)
    if limit_law is not None:
        log_pvalue = np.array(list(map(limit_law, zscores.max(axis=0).tolist())))
        log_pvalues = np.vectorize(two_sided)(zscores)
    variance, known = null.fit.rss[places] / null.fit.dof, null.working.variance
    names = np.array(list(map(attrgetter("name"), alternative.components)), object)
    ones = np.ones(len(places))
    return Evidence(
        responses=null.responses[places],
        log_pvalue=log_pvalue,
        best=best,
        log_pvalues=log_pvalues,
        zscores=zscores,
        statistics=tried.coefficients @ alternative.scores.z[:, places] ** 2 / null.fit.n,
        lams=tried.lams[:, None] * null.residuals.weight_factors[places],
        dfs=tried.dfs[:, None] * ones,
        components=names[tried.components].tolist(),
        noise_var=variance if known is None else known * ones,
        explained=alternative.explained[places],
        sketch_size=alternative.components[0].term.sketch_size,
        carriers=_carriers(alternative, places, names, tried.components[best]),
        shape=null.residuals.family.shape * ones,
        dispersion=np.nan * ones,
        distance=np.empty((0, 0)) if distance is None else distance.table,
    )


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
