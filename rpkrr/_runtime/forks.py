"""Remember a Dask client that a forked child inherits. Its threads stay behind in the parent."""

import os
import sys
from contextlib import suppress
from typing import Any

inherited_client: Any = None


def _after_fork() -> None:
    global inherited_client
    if "distributed" in sys.modules:
        # There may be no client, or another thread may have been importing the module.
        with suppress(ValueError, AttributeError):
            inherited_client = sys.modules["distributed"].default_client()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
