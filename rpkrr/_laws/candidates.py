"""The statistics that a test may try: each is one quadratic form in the scores z."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Candidate:
    """nT = ‖d z‖² at one λ, over the `block` of z that belongs to one `component`.

    A search looks for the least p-value over `prior`, so a greater prior favours the candidate.
    """

    lam: float
    block: slice
    d: Array
    prior: float = 1.0
    component: int = 0

    @property
    def handicap(self) -> float:
        """What a search adds to the candidate's log p-value."""
        return -math.log(self.prior)

    @cached_property
    def df(self) -> float:
        """The trace of Δ."""
        return float(self.d.sum())


def coefficients_of(candidates: Sequence[Candidate], scores: int) -> Array:
    """d² among all the scores, in a row for each candidate: the values are this times z²."""
    d = np.zeros((len(candidates), scores))
    for j, one in enumerate(candidates):
        d[j, one.block] = one.d
    return d * d


@dataclass(frozen=True)
class Candidates:
    """Those that are `searched`; or if each response has `chosen` one, those it chose among.

    A simulation can repeat GCV's choice from `gcv`: the scores' variances under unit noise, and the
    null model's residual degrees of freedom.
    """

    searched: list[Candidate]
    chosen: list[Candidate] | None = None
    gcv: tuple[Array, int] | None = None

    def select(self, which: Array) -> "Candidates":
        """For the responses at these places."""
        return (
            self if self.chosen is None else replace(self, chosen=[self.chosen[j] for j in which])
        )

    def by_response(self, count: int) -> list[tuple[list[Candidate], Array]]:
        """The candidates whose p-values count, and the places of the responses that they serve."""
        if self.chosen is None:
            return [(self.searched, np.arange(count))]
        return [([one], np.array([j])) for j, one in enumerate(self.chosen)]
