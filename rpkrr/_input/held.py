"""Work on a block of rows that one pass keeps for the next."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from rpkrr._runtime.types import Array

Arrays = TypeVar("Arrays", bound=Sequence[Array])

#: The most that a call holds. It serves one or two million rows of a table, and leaves an additive
#: model well within 300 MB however many rows there are. The rows beyond are worked on anew.
HELD_BYTES = 2**27


class Held:
    """Arrays by their owner and their rows. The owner that was last used longest ago gives way."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._arrays: dict[Hashable, dict[Hashable, Sequence[Array]]] = {}
        self._bytes: dict[Hashable, int] = {}

    def recall(self, owner: Hashable, rows: Hashable, make: Callable[[], Arrays]) -> Arrays:
        """What `make` returns. It must depend on the owner and the rows alone, and not change."""
        with self._lock:
            own = self._arrays[owner] = self._arrays.pop(owner, {})
        if rows in own:
            return own[rows]  # type: ignore[return-value]
        made = make()
        size = sum(array.nbytes for array in made)
        with self._lock:
            if own is self._arrays.get(owner) and rows not in own and self._has_room(owner, size):
                own[rows], self._bytes[owner] = made, self._bytes.get(owner, 0) + size
        return made

    def _has_room(self, owner: Hashable, size: int) -> bool:
        others = [one for one in self._arrays if one is not owner]
        while others and sum(self._bytes.values()) + size > HELD_BYTES:
            oldest = others.pop(0)
            del self._arrays[oldest]
            self._bytes.pop(oldest, None)
        return sum(self._bytes.values()) + size <= HELD_BYTES

    def release(self) -> None:
        with self._lock:
            self._arrays.clear()
            self._bytes.clear()
