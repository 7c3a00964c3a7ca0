"""From each format to the next, as plain data. Nothing here knows the classes that fit."""

from typing import Any

from rpkrr._stored.migrations import from_1, from_2, from_3

_STEPS = (from_1.migrated, from_2.migrated, from_3.migrated)
FORMAT = len(_STEPS) + 1


class LaterFormatError(ValueError):
    pass


def require_known(version: int) -> None:
    if version > FORMAT:
        raise LaterFormatError(
            f"this object was stored in format {version}, and this release reads formats up to "
            f"{FORMAT}; upgrade rpkrr"
        )


def current(version: int, stored: Any) -> Any:
    """What was stored in any format, in the current one."""
    require_known(version)
    for step in _STEPS[version - 1 :]:
        stored = step(stored)
    return stored
