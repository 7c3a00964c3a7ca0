"""How one sweep serves many wants: which share the coded rows, a point, or a vector."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from rpkrr._bases.design import Design
from rpkrr._ext import loops
from rpkrr._input.table import Block
from rpkrr._sweep.lanes import Lanes, fewest_points, lane_key
from rpkrr._sweep.wants import CodedBlock, LaneReading, LaneWant, Reading, Want


@dataclass(frozen=True)
class _Task:
    """One set of sums, which answers the wants at some `places`, each by its lane."""

    want: Want[Any] | LaneWant
    places: dict[int, int]

    def add(self, sums: Any, reading: Any) -> Any:
        if isinstance(self.want, Want) and isinstance(reading, LaneReading):
            (lane,) = self.places.values()
            reading = reading.lane(lane)
        return self.want.add(sums, reading)

    def answers(self, sums: Any) -> dict[int, Any]:
        finished = self.want.finish(sums)
        if isinstance(self.want, Want):
            return dict.fromkeys(self.places, finished)
        return {place: finished[lane] for place, lane in self.places.items()}


@dataclass(frozen=True)
class _Batch:
    """The `tasks` at one point, or at one vector of them. Each is known by its number."""

    at: Any
    tasks: list[int] = field(default_factory=list)


class Plan:
    """For each design and length of block, the batches that share its coded rows."""

    def __init__(self, wants: Sequence[Want[Any]]) -> None:
        self.tasks: list[_Task] = []
        self._batches: dict[tuple[Design | None, int | None], list[_Batch]] = {}
        # The places of the wants at each point. Points are equal only if they are one object.
        by_point: dict[tuple[int, int | None], list[int]] = {}
        for place, want in enumerate(wants):
            by_point.setdefault((id(want.at), want.step), []).append(place)
        alike: dict[Hashable, list[list[int]]] = {}
        for (_, step), places in by_point.items():
            point = wants[places[0]].at
            takes_a_lane = len(by_point) > 1 and any(wants[j].takes_a_lane for j in places)
            key = lane_key(point) if point is not None and takes_a_lane else None
            alike.setdefault(key and (key, step), []).append(places)
        for key, points in alike.items():
            points.sort(key=lambda places: [type(wants[j]).__name__ for j in places])
            while key and len(points) >= fewest_points():
                self._add_vector(wants, points[: loops.lanes()])
                del points[: loops.lanes()]
            for places in points:
                first = wants[places[0]]
                self._add(first.at, first.step, [_Task(wants[j], {j: 0}) for j in places])

    def _add(self, at: Any, step: int | None, tasks: list[_Task]) -> None:
        numbers = list(range(len(self.tasks), len(self.tasks) + len(tasks)))
        design = None if at is None else at.design
        self._batches.setdefault((design, step), []).append(_Batch(at, numbers))
        self.tasks += tasks

    def _add_vector(self, wants: Sequence[Any], points: list[list[int]]) -> None:
        lanes = Lanes([wants[places[0]].at for places in points])
        by_kind: dict[type[Want[Any]], dict[int, int]] = {}
        for lane, places in enumerate(points):
            for j in places:
                by_kind.setdefault(type(wants[j]), {})[j] = lane
        tasks = []
        for kind, lane_of in by_kind.items():
            of_all = kind.in_lanes(lanes.design) if len(lane_of) >= fewest_points() else None
            if of_all is None:
                tasks += [_Task(wants[j], {j: lane}) for j, lane in lane_of.items()]
            else:
                tasks.append(_Task(of_all, lane_of))
        self._add(lanes, wants[points[0][0]].step, tasks)

    def sums(self, blocks: Iterable[Block]) -> list[Any]:
        """Each task's, over these rows."""
        sums = [task.want.zeros() for task in self.tasks]
        for whole in blocks:
            for (design, step), batches in self._batches.items():
                for block in whole.split(step or len(whole) or 1):
                    coded = CodedBlock(block, design)
                    for batch in batches:
                        reader = LaneReading if isinstance(batch.at, Lanes) else Reading
                        reading = reader(coded, batch.at)
                        for j in batch.tasks:
                            sums[j] = self.tasks[j].add(sums[j], reading)
        return [task.want.closed(own) for task, own in zip(self.tasks, sums, strict=True)]

    def combined(self, first: list[Any], second: list[Any]) -> list[Any]:
        """The sums of two parts."""
        each = zip(self.tasks, first, second, strict=True)
        return [task.want.combined(a, b) for task, a, b in each]

    def answers(self, sums: list[Any], each: Any = map) -> list[Any]:
        """One for each want, in their order. `each` is a way to map."""
        found: dict[int, Any] = {}
        for some in each(lambda j: self.tasks[j].answers(sums[j]), range(len(sums))):
            found |= some
        return [found[place] for place in range(len(found))]
