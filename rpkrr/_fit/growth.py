"""The one loop that grows terms: fit them, look for what they miss, and fit finer ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from rpkrr._fit import adequacy, estimation
from rpkrr._fit.adequacy import LackOfFit
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.types import Array
from rpkrr._solve.penalties import Smoothing
from rpkrr._sweep.asking import Work
from rpkrr._terms.base import Base
from rpkrr._terms.terms import Term

Fitted = TypeVar("Fitted")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Checked(Generic[Fitted]):
    """What a fit has `missed`, and its terms' `dfs`, with a column for each response.

    `select` gives the fit of the responses at some places.
    """

    missed: LackOfFit
    dfs: Array
    select: Callable[[Array], Fitted]


@dataclass(frozen=True)
class Growth(ABC, Generic[Fitted]):
    """A model on a `base`, in a design that also holds the terms `beside`."""

    base: Base
    beside: Sequence[Term]
    smoothing: Smoothing

    @abstractmethod
    async def checked(self, working: WorkingModel) -> Checked[Fitted]: ...

    async def adequate(
        self,
        outcome: Outcome,
        terms: Sequence[Term],
        responses: Array,
        then: Callable[[Fitted], Work[Value]],
        neighbour: WorkingModel | None = None,
    ) -> list[Value]:
        """What `then` makes of each fit of these terms, or of finer ones where they are needed.

        A `neighbour` may have the sums already, or be a start.
        """

        async def grown(working: WorkingModel) -> list[Value]:
            checked = await self.checked(working)
            values = []
            for wanted, places in adequacy.regrouped(terms, checked.missed, checked.dfs).items():
                if wanted == tuple(terms):
                    estimation.warn_if_unconverged(working)
                    values.append(await then(checked.select(places)))
                else:
                    start = working.select(places)
                    values += await self.adequate(
                        working.outcome, wanted, start.responses, then, start
                    )
            return values

        model = estimation.model_near(neighbour, self.base, terms, self.beside)
        return await estimation.with_working_models(
            outcome, model, responses, self.smoothing, neighbour, grown
        )


async def itself(fitted: Fitted) -> Fitted:
    """For `then`, if the fits are wanted as they are."""
    return fitted
