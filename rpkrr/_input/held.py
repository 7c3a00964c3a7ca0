"""Work on a block of rows that one pass keeps for the next."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Value = TypeVar("Value", bound=Sized)

#: The most that a call holds. It serves one or two million rows of a table, and leaves an additive
#: model well within 300 MB however many rows there are. The rows beyond are worked on anew.
HELD_BYTES = 2**27


class Held:
    """Coded rows, by owner and by name. The owner that was last used longest ago gives way."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, dict[Hashable, Any]] = {}
        self._bytes: dict[Hashable, int] = {}

    def recall(self, owner: Hashable, rows: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` returns. It must depend on the owner and the rows alone, and not change."""
        with self._lock:
            own = self._values[owner] = self._values.pop(owner, {})
        if rows in own:
            return own[rows]
        made = make()
        size = made.nbytes
        with self._lock:
            if own is self._values.get(owner) and rows not in own and self._has_room(owner, size):
                own[rows], self._bytes[owner] = made, self._bytes.get(owner, 0) + size
        return made

    def _has_room(self, owner: Hashable, size: int) -> bool:
        others = list(self._values)
        others.remove(owner)
        while others and sum(self._bytes.values()) + size > HELD_BYTES:
            oldest = others.pop(0)
            del self._values[oldest]
            self._bytes.pop(oldest, None)
        return sum(self._bytes.values()) + size <= HELD_BYTES

    def release(self) -> None:
        with self._lock:
            self._values.clear()
            self._bytes.clear()


class Shelf(NamedTuple):
    """Where the work on some `rows` is `held`. Every pass must find the same rows by that name."""

    held: Held
    rows: Hashable

    def part(self, start: int, size: int) -> "Shelf":
        return Shelf(self.held, (self.rows, start, size))
