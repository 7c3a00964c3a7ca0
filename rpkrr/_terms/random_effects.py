"""Random intercepts and slopes."""

from dataclasses import dataclass, field

import numpy as np

from rpkrr._bases.factors import Multipliers
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.regressors import Column
from rpkrr._terms.terms import Functions, Term


def is_constant_within(values: Array, labels: Array) -> bool:
    one_of_each = np.empty(int(labels.max()) + 1)
    one_of_each[labels.astype(np.intp)] = values
    return bool((one_of_each[labels.astype(np.intp)] == values).all())


@dataclass(frozen=True, eq=False)
class RandomEffects(Term):
    """In each level of a factor, an `intercept` or none and some `slopes`, which are correlated.

    Their penalty is the inverse of their covariance. The solver always eliminates them.
    """

    slopes: tuple[Column, ...] = ()
    intercept: bool = True
    eliminated: bool = field(default=True, kw_only=True)
    random = True

    @cached_property
    def multipliers(self) -> Multipliers:
        """Beside an intercept a number is centred, which changes only the covariance's form."""
        numbers = [
            one.scaled(one.weighted_sample.mean() if self.intercept else one.zero)
            for one in self.slopes
        ]
        return (*[None] * self.intercept, *numbers)

    @property
    def effect_names(self) -> list[str]:
        return [self.name] * self.intercept + [f"{one.name} | {self.name}" for one in self.slopes]

    @property
    def to_callers(self) -> Array:
        """From a level's effects to its intercept where the numbers are 0, and its slopes for 1."""
        found = np.diag([1.0 if one is None else one.scale for one in self.multipliers])
        for j, column in enumerate(self.slopes if self.intercept else (), 1):
            number = self.multipliers[j]
            assert number is not None
            found[0, j] = (column.zero - number.centre) * number.scale
        return found

    @property
    def sketch_size(self) -> int:
        return self.columns[0].levels * len(self.multipliers)

    def is_constant(self, term: Term) -> bool:
        """Whether, in the pilot, another term's columns are constant in each level."""
        return all(is_constant_within(one.sample, self.columns[0].sample) for one in term.columns)

    def build(self) -> Functions:
        raise NotImplementedError("random effects have no columns")

    @cached_property
    def line(self) -> None:
        return None
