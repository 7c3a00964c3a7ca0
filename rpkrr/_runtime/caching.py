"""Attributes that cost next to nothing to read, since one test reads them by the thousand.

`cached_property` is that of `functools`, for objects that threads share. Before Python 3.12 that
has one lock for all of a class's instances, so threads wait for each other. From then on, two
threads that compute a value together each keep their own. Here the first value stands for both,
since terms and bases are known by their identity.
"""

from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, TypeVar

if TYPE_CHECKING:
    from functools import cached_property
else:
    from rpkrr._ext.attributes import cached_property

Value = TypeVar("Value")


class forwarded(Generic[Value], object if TYPE_CHECKING else property):  # type: ignore[misc]
    """A property that is the instance's attribute at a dotted `path`."""

    def __init__(self, path: str) -> None:
        super().__init__(attrgetter(path))

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> Value: ...


def without_caches(instance: object) -> dict[str, Any]:
    """A `__getstate__` for a class whose cached values cannot be pickled, or are large."""
    cls = type(instance)
    return {
        name: value
        for name, value in vars(instance).copy().items()
        if not isinstance(getattr(cls, name, None), cached_property)
    }


__all__ = ["cached_property", "forwarded", "without_caches"]
