"""`functools.cached_property`, for objects that threads share.

Before Python 3.12 that has one lock for all of a class's instances, so threads wait for each other.
From then on, two threads that compute a value together each keep their own. Here the first value
stands for both, since terms and bases are known by their identity.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:
        def __init__(self, method: Callable[[Any], Any]) -> None:
            self.method, self.__doc__ = method, method.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.method.__name__, self.method(instance))


def without_caches(instance: object) -> dict[str, Any]:
    """A `__getstate__` for a class whose cached values cannot be pickled, or are large."""
    cls = type(instance)
    return {
        name: value
        for name, value in vars(instance).copy().items()
        if not isinstance(getattr(cls, name, None), cached_property)
    }


__all__ = ["cached_property", "without_caches"]
