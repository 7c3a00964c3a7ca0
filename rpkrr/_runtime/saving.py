"""The `save` of every result and fit."""

import copyreg
import os
from typing import Any

from rpkrr._runtime import archive


class Saveable:
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, which `rpkrr.load` opens without running any code.

        The write is atomic. A result that holds a callable kernel is refused.
        """
        # `_storage.py` has told pickle how to describe each result, and the file holds the same.
        reduced: Any = copyreg.dispatch_table[type(self)](self)
        version, description = reduced[1]
        archive.write(path, version, description)
