"""The statistics that a test may try: each is one quadratic form in the scores z."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Candidate:
    """nT = ‖d z‖² at one λ, over the `block` of z that belongs to one tested `term`.

    A search looks for the least p-value over `prior`, so a greater prior favours the candidate.
    """

    lam: float
    block: slice
    d: Array
    prior: float = 1.0
    term: int = 0

    @property
    def handicap(self) -> float:
        """What a search adds to the candidate's log p-value."""
        return -math.log(self.prior)

    @cached_property
    def df(self) -> float:
        """The trace of Δ."""
        return float(self.d.sum())

    def value(self, z: Array) -> Array:
        return self.d**2 @ z[self.block] ** 2


def coefficients_of(candidates: Sequence[Candidate], scores: int) -> Array:
    """d² among all the scores, in a row for each candidate: the values are this times z²."""
    d = np.zeros((len(candidates), scores))
    for j, one in enumerate(candidates):
        d[j, one.block] = one.d
    return d * d


@dataclass(frozen=True)
class GcvChoice:
    """GCV's candidate for each response, and what a simulation needs to repeat that choice.

    `variances` are those of the scores under unit noise, and `dof` is the null model's residual
    degrees of freedom.
    """

    chosen: list[Candidate]
    variances: Array
    dof: int


@dataclass(frozen=True)
class Candidates:
    """The candidates that are `searched`. With `gcv`, they are the grid from which it chose."""

    searched: list[Candidate]
    gcv: GcvChoice | None = None

    def of(self, response: int) -> list[Candidate]:
        """The candidates whose p-values count for this response."""
        return self.searched if self.gcv is None else [self.gcv.chosen[response]]

    @property
    def shrinkages(self) -> Array:
        return np.array([one.d for one in self.searched])
