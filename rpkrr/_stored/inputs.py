"""The stored form of a fit's arguments, and the names by which the rest refers to their columns."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from rpkrr._input.column_types import ColumnType
from rpkrr._input.encoding import Code, Encoding
from rpkrr._input.recipes import Derived, Recipe
from rpkrr._stored.forms import LIST, Form, each, record

_COLUMN_TYPE = record(ColumnType, "kind labelled order zone")
_DERIVED = record(Derived, "name columns code open", types=each(_COLUMN_TYPE))
RECIPE = record(Recipe, "kept labelled", derived=each(_DERIVED))
_LEVELS = Form(LIST.write, lambda stored: LIST.read(stored) or ())
_CODE = record(Code, "kind origin zone", levels=_LEVELS)
INPUT = record(Encoding, "argument names flat alias", codes=each(_CODE), recipe=RECIPE)


def _swapped(stored: Any, swaps: Callable[[str], Mapping[Any, Any]]) -> Any:
    """A copy, with other entries for the columns that stand beside each "argument"."""
    if type(stored) is list:
        return [_swapped(item, swaps) for item in stored]
    if type(stored) is not dict:
        return stored
    stored = {key: _swapped(item, swaps) for key, item in stored.items()}
    if "argument" in stored and stored.get("columns") != []:
        swap = swaps(stored["argument"])
        for key in stored.keys() & {"column", "by"}:
            stored[key] = swap.get(stored[key], stored[key])
        if "columns" in stored:
            stored["columns"] = [swap.get(column, column) for column in stored["columns"]]
    return stored


def _places(encoding: Encoding) -> dict[str, int]:
    counts = Counter(encoding.labels)
    return {str(name): j for j, name in enumerate(encoding.labels) if counts[name] == 1}


def with_names(stored: Any, inputs: Mapping[str, Encoding]) -> Any:
    """Give columns by name. One that shares its name with another keeps its position."""

    @cache
    def names(argument: str) -> dict[int, str]:
        return {j: name for name, j in _places(inputs[argument]).items()}

    return _swapped(stored, names)


def with_positions(stored: Any, inputs: Mapping[str, Encoding]) -> Any:
    """Undo `with_names`."""
    return _swapped(stored, cache(lambda argument: _places(inputs[argument])))
