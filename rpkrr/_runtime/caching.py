"""`functools.cached_property`, without the lock that it has before Python 3.12.

That lock is shared by all the instances of a class, so threads wait for each other's objects.
"""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        def __init__(self, method: Callable[[Any], Any]) -> None:
            self.method, self.__doc__ = method, method.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.method.__name__] = self.method(instance)
            return value


def without_caches(instance: object) -> dict[str, Any]:
    """A `__getstate__` for a class whose cached values cannot be pickled, or are large."""
    cls = type(instance)
    return {
        name: value
        for name, value in vars(instance).copy().items()
        if not isinstance(getattr(cls, name, None), cached_property)
    }


__all__ = ["cached_property", "without_caches"]
