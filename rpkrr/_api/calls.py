"""What every call does first and last: read the caller's data, and issue the warnings."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from rpkrr._input.opening import open_rows
from rpkrr._passes.survey import Survey, survey
from rpkrr._runtime.types import Data
from rpkrr._runtime.warnings import collected, warn
from rpkrr._runtime.workers import Workers

Value = TypeVar("Value")


def read(
    workers: Workers,
    nan_policy: str,
    intercept: bool,
    required: dict[str, Data],
    aliases: Mapping[str, str] | None = None,
    **optional: Data,
) -> Survey:
    """Open the arguments and check every row.

    Only with an intercept may y and the covariates be read from an origin of their own.
    """
    arguments = required | {name: value for name, value in optional.items() if value is not None}
    shiftable = ["x", "groups", *(["y", "covariates"] if intercept else [])]
    return survey(open_rows(arguments, workers, shiftable, aliases=aliases), nan_policy)


def run(data: Survey, steps: Callable[[Survey], Value]) -> Value:
    """Do the steps where Ctrl-C can abandon them, then issue each of their warnings once."""

    def quietly() -> tuple[Value, list[str]]:
        with collected() as messages:
            return steps(data), messages

    rows = data.rows
    result, messages = quietly() if rows.distributed else rows.workers.interruptible(quietly)
    for message in dict.fromkeys(messages):
        warn(message)
    return result
