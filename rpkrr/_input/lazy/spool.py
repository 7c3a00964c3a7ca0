"""A temporary file of byte strings, which threads may share.

It has no name in any folder, so it is gone once it is closed or the program ends, however that is.
"""

import tempfile
import threading
from typing import Any


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="rpkrr-")  # noqa: SIM115
        self._lock = threading.Lock()
        self._end = 0

    def append(self, data: Any) -> range:
        """Return the places of its bytes."""
        with self._lock:
            self._file.seek(self._end)
            start = self._end
            self._end += self._file.write(data)
            return range(start, self._end)

    def read(self, places: range) -> bytes:
        with self._lock:
            self._file.seek(places.start)
            return self._file.read(len(places))

    def close(self) -> None:
        with self._lock:
            self._file.close()
