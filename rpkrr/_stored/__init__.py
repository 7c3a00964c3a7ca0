"""The stored form of results and fits, which is apart from the objects that fit.

A description holds dicts with string keys, lists, text, numbers, booleans, None and NumPy arrays
that hold no objects. The one exception is {"type": "object", "value": …}, for a callable kernel or
a label of a class that `values.py` does not know. Only pickle can hold that.
"""

from typing import Any

from rpkrr._stored.results import RESULT


def describe(result: object) -> dict[str, Any]:
    """A public result or fit as plain data, in the current format. It shares the arrays."""
    return RESULT.write(result)


def restore(description: dict[str, Any]) -> Any:
    """The result or fit of a description in the current format."""
    return RESULT.read(description)
