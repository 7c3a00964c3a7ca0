"""The `save` of every result and fit."""

import copyreg
import os

from rpkrr._runtime import archive


class Saveable:
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, which `rpkrr.load` opens without running any code.

        The write is atomic. A result that holds a callable kernel is refused.
        """
        # `_storage.py` has told pickle how to describe each result, and the file holds the same.
        _, (version, description) = copyreg.dispatch_table[type(self)](self)  # type: ignore[misc]
        archive.write(path, version, description)
