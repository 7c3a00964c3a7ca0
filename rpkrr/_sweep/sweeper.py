"""The one place where a sweep over the rows is started."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from rpkrr._bases.coded import CodedBasis
from rpkrr._input.held import HELD_BYTES
from rpkrr._input.rows import SUMS_BYTES, Rows
from rpkrr._input.table import Part
from rpkrr._runtime import memory
from rpkrr._sweep.asking import Request, Work
from rpkrr._sweep.plan import Plan
from rpkrr._sweep.points import Point, WorkingResiduals
from rpkrr._sweep.wants import Want

Value = TypeVar("Value")

memory.reuse_freed_blocks()


def _of_part(plan: Plan, holds: bool, part: Part) -> list[Any]:
    return plan.sums((part if holds else replace(part, held=None)).blocks())


def _repays_holding(point: Point | None, length: int) -> bool:
    """Fresh memory for the coded rows costs as much as to code them twice. So it repays only a
    family's many sweeps, and only if a fair share of the rows fit."""
    if not isinstance(point, WorkingResiduals) or point.shared:
        return False
    basis = point.design.basis
    return 8 * length * (basis.touched if isinstance(basis, CodedBasis) else 1) <= 4 * HELD_BYTES


def _in_turns(wants: Sequence[Want[Any]]) -> Iterator[Sequence[Want[Any]]]:
    start = numbers = 0
    for stop, want in enumerate(wants):
        if numbers and 8 * (numbers + want.numbers) > SUMS_BYTES:
            yield wants[start:stop]
            start, numbers = stop, 0
        numbers += want.numbers
    yield wants[start:]


def sweep(rows: Rows, wants: Sequence[Want[Any]]) -> list[Any]:
    """The sums of all the wants. Those whose running sums are very large take turns."""
    return [sums for some in _in_turns(wants) for sums in _joined(rows, some)]


def _joined(rows: Rows, wants: Sequence[Want[Any]]) -> list[Any]:
    """From one pass, in which the wants that share some sums make those once."""
    alike: dict[Hashable, list[int]] = {}
    for place, want in enumerate(wants):
        alike.setdefault(want.shared or place, []).append(place)
    asked = [
        wants[first].joined([wants[j] for j in others]) if others else wants[first]
        for first, *others in alike.values()
    ]
    found: dict[int, Any] = {}
    for places, sums in zip(alike.values(), _of_one_pass(rows, asked), strict=True):
        found.update(zip(places, sums if places[1:] else [sums], strict=True))
    return [found[place] for place in range(len(wants))]


def _of_one_pass(rows: Rows, wants: Sequence[Want[Any]]) -> list[Any]:
    plan = Plan(wants)
    sizes = [8 * want.numbers for want in wants]
    ordered = [want for want in wants if want.ordered]
    holds = any(_repays_holding(want.at, rows.length) for want in wants)
    sums = rows.reduce(
        partial(_of_part, plan, holds),
        plan.combined,
        (ordered or wants)[0].label,
        # The mere number of the wants never leaves a single part, and so a single thread.
        sum_bytes=min(sum(sizes), max(SUMS_BYTES, *sizes)),
        ordered=bool(ordered),
    )
    return plan.answers(sums, rows.workers.map)


def _served(requests: Sequence[Request]) -> list[Any]:
    """One sweep serves all, unless some read only certain columns of a sparse y."""
    by_rows: dict[Rows, list[int]] = {}
    for place, request in enumerate(requests):
        by_rows.setdefault(request.survey.rows, []).append(place)
    found: dict[int, Any] = {}
    for rows, places in by_rows.items():
        found.update(zip(places, sweep(rows, [requests[j].want for j in places]), strict=True))
    return [found[place] for place in range(len(requests))]


def complete(work: Work[Value]) -> Value:
    """Do the work, with a sweep each time that it waits for sums."""
    try:
        requests = work.send(None)
        while True:
            requests = work.send(_served(requests))
    except StopIteration as stop:
        return stop.value
