"""From each candidate's own evidence to one p-value: by the search, or by a limit law."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.special

from rpkrr._inference.candidates import Candidate, Candidates
from rpkrr._inference.search import Search
from rpkrr._runtime.types import Array

#: The log tail of the largest standardised statistic, as n grows.
LimitLaw: TypeAlias = Callable[[float], float]


@dataclass(frozen=True)
class Question:
    """What to test. Without a `limit_law` the p-value is the finite-sample one."""

    candidates: Candidates
    limit_law: LimitLaw | None = None


@dataclass(frozen=True)
class Evidence:
    """One response's p-value, the candidate that was `best`, and each candidate's own evidence."""

    log_pvalue: float
    best: int
    candidates: list[Candidate]
    log_pvalues: Array
    zscores: Array


def searched(
    candidates: list[Candidate], log_pvalues: Array, zscores: Array, search: Search
) -> Evidence:
    """Take the least p-value over its prior, and pay for the search."""
    ranked = log_pvalues + [one.handicap for one in candidates]
    best = int(ranked.argmin())
    return Evidence(search.adjust(float(ranked[best])), best, candidates, log_pvalues, zscores)


def all_searched(
    candidates: Candidates, log_pvalues: Array, zscores: Array, search: Search
) -> list[Evidence]:
    """`searched` for responses that share a search. The arrays have a row for each."""
    ranked = log_pvalues + [one.handicap for one in candidates.of(0)]
    adjusted, best = search.adjust(ranked.min(axis=1)).tolist(), ranked.argmin(axis=1).tolist()
    return [
        Evidence(adjusted[i], best[i], candidates.of(i), log_pvalues[i], zscores[i])
        for i in range(len(ranked))
    ]


def asymptotic(candidates: list[Candidate], zscores: Array, limit_law: LimitLaw) -> Evidence:
    """The paper's rules: a limit law of the largest standardised statistic."""
    log_pvalues = np.array([two_sided(score) for score in zscores])
    best = int(zscores.argmax())
    return Evidence(limit_law(float(zscores[best])), best, candidates, log_pvalues, zscores)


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
