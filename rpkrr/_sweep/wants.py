"""What can be wanted of the rows: sums that add over blocks, which is all that threads, memory maps
and Dask need. A want must pickle, since Dask ships it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from rpkrr._bases.design import Design, DesignRows
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array
from rpkrr._sweep.lanes import LaneResiduals, Lanes
from rpkrr._sweep.points import Point, SparseResiduals, WeightedResiduals

Sums = TypeVar("Sums", covariant=True)


class CodedBlock:
    """A block, and its rows of a design. Those are found once, when some want first needs them."""

    def __init__(self, block: Block, design: Design | None) -> None:
        self.block = block
        self._design = design
        self.groups: dict[Hashable, Array] = {}

    @cached_property
    def rows(self) -> DesignRows:
        assert self._design is not None
        return self._design.rows(self.block)


class Reading:
    """A coded block at one point. Its residuals are found once for all the wants there."""

    def __init__(self, coded: CodedBlock, point: Any) -> None:
        self.block = coded.block
        self.point = point
        self._coded = coded

    rows = forwarded[DesignRows]("_coded.rows")

    def groups(self, grouping: Any) -> Array:
        """Each row's group, which is found once for all the points."""
        if grouping not in self._coded.groups:
            self._coded.groups[grouping] = grouping.at(self.block)
        return self._coded.groups[grouping]

    @cached_property
    def residuals(self) -> WeightedResiduals:
        return self.point.at(self.block, self.rows)

    @cached_property
    def sparse(self) -> SparseResiduals:
        return self.point.sparse_at(self.block)


class LaneReading:
    """A coded block at a vector's lanes of points."""

    def __init__(self, coded: CodedBlock, lanes: Lanes) -> None:
        self.coded = coded
        self._lanes = lanes

    @cached_property
    def residuals(self) -> LaneResiduals:
        return self._lanes.at(self.coded.block, self.coded.rows)

    def lane(self, j: int) -> Reading:
        reading = Reading(self.coded, self._lanes.points[j])
        reading.residuals = self.residuals.lane(j)
        return reading


@dataclass(frozen=True)
class Want(ABC, Generic[Sums]):
    """Some sums over the rows `at` a point, or of the rows alone."""

    at: Point | None
    #: What a progress bar calls the sweep.
    label: ClassVar[str] = "summarising"

    @property
    def step(self) -> int | None:
        """The most rows in a block, if any fewer than the input's own."""
        return None if self.at is None else self.at.design.step

    @property
    def numbers(self) -> int:
        """About how many its sums hold, if that is enough to cost more than the rows' work."""
        return 0

    @property
    def ordered(self) -> bool:
        """Whether the sums depend on the order of the rows."""
        return False

    @property
    def takes_a_lane(self) -> bool:
        """Whether it reads its point's dense residuals."""
        return self.at is not None

    @abstractmethod
    def zeros(self) -> Any:
        """The sums of no rows."""

    @abstractmethod
    def add(self, sums: Any, reading: Reading) -> Any:
        """The sums with those of a block. They may be changed in place."""

    def closed(self, sums: Any) -> Any:
        """The sums of a part, after its last block."""
        return sums

    def combined(self, first: Any, second: Any) -> Any:
        """The sums of two parts. Neither changes, since a scheduler may retry."""
        return first + second

    def finish(self, sums: Any) -> Sums:
        return sums

    @classmethod
    def in_lanes(cls, design: Design) -> "LaneWant | None":
        """What serves this want for all the lanes of a vector at once, if anything does."""
        return None

    @property
    def shared(self) -> Hashable | None:
        """Wants that have this in common may be `joined`, since some of their sums are the same."""
        return None

    def joined(self, others: "Sequence[Any]") -> "Want[Any]":
        """A want whose sums are a list of this one's and of the others'."""
        raise NotImplementedError


class LaneWant(ABC):
    """A `Want` of every lane. Its sums add, and it finishes with a result for each lane."""

    @abstractmethod
    def zeros(self) -> Any: ...

    @abstractmethod
    def add(self, sums: Any, reading: LaneReading) -> Any: ...

    def closed(self, sums: Any) -> Any:
        return sums

    def combined(self, first: Any, second: Any) -> Any:
        return first + second

    @abstractmethod
    def finish(self, sums: Any) -> list[Any]: ...


@dataclass(frozen=True)
class Total(Want[Array]):
    """Σ `function`(reading), for sums that are small and seldom wanted."""

    function: Callable[[Reading], Array]
    most_rows: int | None = None

    @property
    def step(self) -> int | None:
        return self.most_rows or super().step

    @property
    def takes_a_lane(self) -> bool:
        return False

    def zeros(self) -> Array:
        return np.zeros(1)

    def add(self, sums: Array, reading: Reading) -> Array:
        return sums + self.function(reading)


@dataclass(frozen=True)
class Collected(Want[list[Array]]):
    """`function`(reading) of each block in turn."""

    function: Callable[[Reading], Array]

    def zeros(self) -> list[Array]:
        return []

    def add(self, sums: list[Array], reading: Reading) -> list[Array]:
        return [*sums, self.function(reading)]
