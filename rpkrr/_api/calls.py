"""What every call does first and last: read the caller's data, and issue the warnings."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from rpkrr._api.doubts import warn_of_doubts
from rpkrr._families.families import GAUSSIAN, Family
from rpkrr._input.dataframe import library_of
from rpkrr._input.opening import open_rows
from rpkrr._input.recipes import Recipe
from rpkrr._runtime.types import Data
from rpkrr._runtime.warnings import collected, listed, warn
from rpkrr._runtime.workers import Workers
from rpkrr._sweep.asking import Work
from rpkrr._sweep.survey import Survey, survey
from rpkrr._sweep.sweeper import complete
from rpkrr._terms.hypotheses import Hypothesis

Value = TypeVar("Value")

#: With no more rows than this LAPACK returns within a second, so Ctrl-C needs no other thread,
#: which would add a sixth to the time of the default test.
_BRIEF_ROWS = 1024


def read(
    workers: Workers,
    nan_policy: str,
    intercept: bool,
    required: dict[str, Data],
    aliases: Mapping[str, str] | None = None,
    family: Family = GAUSSIAN,
    categorical: Sequence[str] = ("x", "given", "covariates"),
    sparse: Sequence[str] = (),
    recipes: Mapping[str, Recipe] | None = None,
    **optional: Data,
) -> Survey:
    """Open the arguments and check every row.

    Only with an intercept may a Gaussian y and the covariates be read from an origin of their own.
    """
    arguments = dict(required)
    for name, value in optional.items():
        if value is not None:
            arguments[name] = value
    shiftable = ["x", "given", "groups"]
    if intercept:
        shiftable += ["covariates", "y"] if family.linear else ["covariates"]
    if recipes and "covariates" in recipes:  # A formula's absorbed and random factors.
        aliases = {**(aliases or {}), "covariates": "data"}
    rows = open_rows(
        arguments,
        workers,
        shiftable,
        categorical=categorical,
        sparse=sparse,
        aliases=aliases,
        recipes=recipes,
    )
    data = survey(rows, nan_policy, library_of(required["x"]))
    # A y that may hold labels is only ranked, and weights may already discount a far row.
    warn_of_doubts(data, family.linear and "y" not in categorical and "weights" not in arguments)
    return data


def check_link(data: Survey, null: Hypothesis, family: Family) -> None:
    """A straight line cannot be the mean of 0/1 data for long, so its test asks the wrong thing."""
    if not family.linear or null.degree < 1:
        return
    low, high = data.ranges["y"]
    suspects = np.flatnonzero((low == 0) & (high == 1))
    binary: list[int] = []
    for some in data.batches(suspects) if len(suspects) else ():
        pilot = data.narrowed(some).pilot if data.has_sparse_y else data.pilot
        binary += some[np.isin(pilot.responses(some), [0, 1]).all(axis=0)].tolist()
    if len(binary):
        names = listed([data.encodings["y"].labels[j] for j in binary])
        warn(
            f"{names} is 0 or 1, and this null is a polynomial in the probability itself, which a "
            'true logistic model fails; use family="binomial" to test on the scale of the logit'
        )


def run(data: Survey, steps: Callable[[Survey], Work[Value]]) -> Value:
    """Do the steps where Ctrl-C can abandon them, then issue each of their warnings once."""

    def with_messages() -> tuple[Value, list[str]]:
        with collected() as messages:
            return complete(steps(data)), messages

    rows = data.rows
    on_this_thread = rows.distributed or data.n <= _BRIEF_ROWS
    try:
        result, messages = (
            with_messages() if on_this_thread else rows.workers.interruptible(with_messages)
        )
    finally:
        rows.held.release()
    for message in dict.fromkeys(messages):
        warn(message)
    return result
