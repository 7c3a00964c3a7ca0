"""How code gets sums of the rows: it says what it wants, and awaits them.

A fit or a test is a coroutine. While it waits, the others that run `side_by_side` with it advance
to their own next wants, and then one sweep serves them all. So the number of sweeps is that of the
longest chain of steps, for as many models as may wait at once. No event loop or clock is involved.
"""

import types
from collections.abc import Callable, Coroutine, Generator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from rpkrr._bases.design import Design
from rpkrr._runtime.warnings import collected, warn
from rpkrr._sweep.plan import Plan
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Want

Item = TypeVar("Item")
Value = TypeVar("Value")

#: Work that gives a value, once it has been given the sums that it wants.
Work: TypeAlias = Coroutine[Any, Any, Value]


#: The models that wait for one sweep may hold this many numbers together: 256 MB.
_WAITING_NUMBERS = 2**25
#: Whatever else it holds, a waiting model has about so many functions of the design.
_FUNCTIONS = 64


def models_at_once(design: Design, groups: int = 0, squares: int = 4) -> int:
    """How many models of a design may wait for a sweep. There are two at least, for two threads.

    Each has so many square matrices of its own, and about four with a row for each of any `groups`.
    """
    numbers = design.width * (squares * design.width + 4 * groups + _FUNCTIONS)
    return max(_WAITING_NUMBERS // numbers, 2)


class Request(NamedTuple):
    """A `want` of the rows of a `survey`."""

    survey: Survey
    want: Want[Any]


@types.coroutine
def _answers(requests: list[Request]) -> Generator[list[Request], list[Any], list[Any]]:
    return (yield requests)


async def all_sums(survey: Survey, *wants: Want[Any] | None) -> list[Any]:
    """The sums of several wants, from one sweep. None gets None."""
    asked = list(filter(None, wants))
    if not asked:
        return [None] * len(wants)
    if survey.in_pilot:  # The rows are at hand, so there is nothing to wait for.
        plan = Plan(asked)
        ordered = [want.label for want in asked if want.ordered]
        found = plan.answers(plan.sums(survey.pilot_blocks(ordered)))
    else:
        found = await _answers([Request(survey, want) for want in asked])
    return [None if want is None else found.pop(0) for want in wants]


async def sums_of(survey: Survey, want: Want[Value]) -> Value:
    return (await all_sums(survey, want))[0]


class _Running(Generic[Value]):
    """Work that has been asked to `start`. It keeps its warnings, and at last has a `value`."""

    value: Value

    def __init__(self, start: Callable[[], Work[Value]]) -> None:
        self.messages: list[str] = []
        self.answers: list[Any] | None = None
        self._start = start
        self._work: Work[Value] | None = None

    def advance(self) -> list[Request]:
        """Give it the `answers` to its last requests, and return its next; or none, at its end."""
        self._work = self._work or self._start()
        answers, self.answers = self.answers, None
        with collected() as messages:
            try:
                requests = self._work.send(answers)
            except StopIteration as stop:
                self.value, requests = stop.value, []
        self.messages += messages
        return requests


async def quietly(start: Callable[[], Work[Value]]) -> tuple[Value, list[str]]:
    """The value of some work, and the warnings that it would have given."""
    running = _Running(start)
    while requests := running.advance():
        running.answers = await _answers(requests)
    return running.value, running.messages


async def side_by_side(
    survey: Survey,
    step: Callable[[Item], Work[Value]],
    items: Sequence[Item],
    at_once: int | None = None,
    label: str = "",
) -> list[Value]:
    """The step's value for each item. They share their sweeps, and between those the threads.

    No more than `at_once` wait for a sweep, which bounds their memory.
    """
    if len(items) == 1:
        return [await step(items[0])]
    everyone = [_Running(partial(step, item)) for item in items]
    room = len(items) if at_once is None or survey.in_pilot else at_once
    waiting: list[_Running[Value]] = []
    started = 0
    while waiting or started < len(everyone):
        more = everyone[started : started + room - len(waiting)]
        started += len(more)
        live = waiting + more
        asked = list(survey.map(_Running.advance, live, label))
        waiting = [one for one, requests in zip(live, asked, strict=True) if requests]
        answers = await _answers([r for requests in asked for r in requests]) if waiting else []
        for one, requests in zip(live, asked, strict=True):
            one.answers = answers[: len(requests)]
            del answers[: len(requests)]
    for one in everyone:
        for message in one.messages:
            warn(message)
    return [one.value for one in everyone]


async def all_of(survey: Survey, *starts: Callable[[], Work[Any]]) -> list[Any]:
    """The values of several different pieces of work, side by side."""
    return await side_by_side(survey, lambda start: start(), starts)
