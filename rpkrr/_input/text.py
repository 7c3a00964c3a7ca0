"""What a column of text may really hold: numbers, dates, or one label under two spellings."""

import re
from collections.abc import Sequence
from typing import Any

#: So many levels are enough to tell what most of a column looks like.
INSPECTED_LEVELS = 2000
#: More levels than this are identifiers, in which case may well matter, and take long to compare.
COMPARED_LEVELS = 10_000

_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[\d.,' ]*\d[\d.,' ]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_YEAR_LAST = r"\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{4}|\d\d?/\d\d?/\d\d"
_DATE = re.compile(rf"\s*({_YEAR_FIRST}|{_YEAR_LAST})([ T]\d\d?:\d\d.*)?\s*")


def _inspected(levels: Sequence[Any]) -> Sequence[Any]:
    return levels[:: -(-len(levels) // INSPECTED_LEVELS) or 1]


def _is_number(level: Any) -> bool:
    if isinstance(level, str):
        return bool(_NUMBER.fullmatch(level))
    return isinstance(level, int | float)


def as_numbers(levels: Sequence[Any]) -> str | None:
    """If half of the levels look like numbers, say so, and show what else keeps them as text."""
    inspected = _inspected(levels)
    numbers = list(filter(_is_number, inspected))
    if not numbers or 2 * len(numbers) < len(inspected):
        return None
    example = next((one for one in numbers if isinstance(one, str)), numbers[0])
    other = next((level for level in levels if not _is_number(level)), None)
    beside = "" if other is None else f", beside entries that are no numbers, such as {other!r}"
    return f"numbers as text, such as {example!r}{beside}"


def as_dates(levels: Sequence[Any]) -> str | None:
    """If half of the levels look like dates, say so."""
    inspected = _inspected(levels)
    dates = [level for level in inspected if isinstance(level, str) and _DATE.fullmatch(level)]
    if not dates or 2 * len(dates) < len(inspected):
        return None
    return f"dates as text, such as {dates[0]!r}"


def _folded(level: Any) -> Any:
    if isinstance(level, tuple):
        return tuple(map(_folded, level))
    return "".join(level.split()).casefold() if isinstance(level, str) else level


def lookalikes(levels: Sequence[Any]) -> list[list[Any]]:
    """The sets of levels that differ only by case or spaces."""
    if len(levels) > COMPARED_LEVELS:
        return []
    spellings: dict[Any, list[Any]] = {}
    for level in levels:
        spellings.setdefault(_folded(level), []).append(level)
    return [alike for alike in spellings.values() if len(alike) > 1]
