"""Results and fits pickle as a format's number and a plain description."""

import copyreg
from typing import Any

from rpkrr._stored import describe, migrations, restore
from rpkrr._stored.results import RESULT


def load(version: int, description: Any) -> Any:
    """Rebuild a stored result. Every pickle names this function, so it must stay here."""
    return restore(migrations.current(version, description))


def _reduce(result: Any) -> tuple[Any, ...]:
    return load, (migrations.FORMAT, describe(result))


def register() -> None:
    """Have pickle, and all that is built on it, store results in this way."""
    for result in RESULT.types:
        copyreg.pickle(result, _reduce)
