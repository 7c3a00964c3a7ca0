"""The statistics that a test may try: each is one quadratic form in the scores z."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Candidates:
    """Each is nT = ‖d z‖² at one of the `lams`, for one of the `components`.

    Its d is a row of the `shrinkages`, which is 0 for the other components' scores. So the values
    are the `coefficients` d² times z². A search looks for the least p-value over prior, so greater
    `priors` favour a candidate.
    """

    lams: Array
    priors: Array
    components: Array
    shrinkages: Array
    coefficients: Array = field(init=False)
    #: The traces of Δ.
    dfs: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(coefficients=self.shrinkages**2, dfs=self.shrinkages.sum(axis=1))

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        each = ((one.lams, one.priors, one.components, one.shrinkages) for one in parts)
        return cls(*map(np.concatenate, zip(*each, strict=True)))

    def select(self, which: Array | slice) -> "Candidates":
        return Candidates(
            self.lams[which], self.priors[which], self.components[which], self.shrinkages[which]
        )


class Selection(NamedTuple):
    """GCV as a simulation repeats it: minimise (total − gains @ z²) / denominators.

    The total is `rest` + ‖z‖², or if that is None, a sum of `dof` squared normals.
    """

    gains: Array
    denominators: Array
    dof: int
    rest: float | None = None

    def pick(self, squares: Array, total: Array) -> Array:
        """The index of the candidate that is chosen for each column of z²."""
        if self.rest is not None:
            total = self.rest + squares.sum(axis=0)
        return ((total - self.gains @ squares) / self.denominators[:, None]).argmin(axis=0)


@dataclass(frozen=True)
class Choice:
    """The candidates that are `searched`, among which each response may have `chosen` one.

    A simulation can repeat GCV's choice from its `selection`.
    """

    searched: Candidates
    chosen: Candidates | None = None
    selection: Selection | None = None

    def tried_by(self, response: int) -> Candidates:
        """Those whose p-values count."""
        if self.chosen is None:
            return self.searched
        return self.chosen.select(slice(response, response + 1))
