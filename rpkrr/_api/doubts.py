"""Warn of values and labels that can be read in two ways. Only the caller can know which is meant.

All of it is found from the survey's ranges, levels and pilot, without a pass over the rows.
"""

import numpy as np

from rpkrr._input import text
from rpkrr._input.encoding import Encoding
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn
from rpkrr._sweep.survey import Survey

#: The arguments whose values enter a model's mean.
_MODELLED = "x", "given", "covariates", "y"
#: Sizes that files use for a missing value: runs of one digit; the codes of surveys for a refusal
#: and for "don't know"; nines with decimals; and the largest integers of 16 and 32 bits.
_SIZES = [
    *(int(digit * length) for digit in "789" for length in range(3, 13)),
    *(10**length - less for length in range(2, 10) for less in (1, 2, 3)),
    *(10**length - less for length in range(3, 7) for less in (0.1, 0.01)),
    *(2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1),
]
_SIGNED = [*_SIZES, *(-size for size in _SIZES), -7, -8, -9, -77, -88, -99.9, -99.99]
#: A column of float32 holds those with decimals only nearly.
_CODES = frozenset([*_SIGNED, *(float(np.float32(code)) for code in _SIGNED if code % 1)])
#: A code lies further from the other values than this many times their range. A long tail may end
#: at 99 by chance, but then seldom so far from the next value.
_APART = 2.0
#: A wild response has this many times the sum of squares of all the other rows. It then hides any
#: effect, and tails as long as t's with 3 degrees of freedom hardly ever reach it.
_DWARFS = 100.0
#: Fewer other rows than this do not show what is ordinary.
_LEAST_ROWS = 20
#: So many rows give a rough spread, by which nearly all responses are cleared at once.
_GLANCE = 32
#: A standard deviation is at least this share of the distance between the quartiles, even where
#: those come from so few rows.
_LEAST_DEVIATION = 0.25


def _is_apart(code: float, others: Array) -> bool:
    """Whether a code lies far from the other values, or is negative while they are not."""
    if len(others) < _LEAST_ROWS:
        return False
    low = others.min()
    high = others.max()
    if low == high:  # A flag may have any two values.
        return False
    return bool(code < 0 <= low or max(low - code, code - high) > _APART * (high - low))


def _codes(data: Survey, argument: str) -> dict[int, list[float]]:
    """For some columns, the ends of their range that look like codes for a missing value."""
    encoding = data.encodings[argument]
    ends = data.ranges[argument][:, : len(encoding.own_labels)]
    found: dict[int, list[float]] = {}
    for j, bounds in enumerate(ends.T.tolist()):
        suspects = [end for end in bounds if end in _CODES]
        if not suspects or encoding.codes[j].kind != "number" or encoding.codes[j].origin:
            continue
        values = np.append(data.pilot.values[argument][:, j], bounds)
        for code in suspects:
            # Codes come in families, such as 997, 998 and 999, or -9 and -99.
            kin = [one for one in _CODES if abs(one - code) < 3 or max(one, code) < 0]
            as_far = [end for end in suspects if abs(end) >= abs(code)]
            if _is_apart(code, values[~np.isin(values, kin + as_far)]):
                found.setdefault(j, []).append(code)
    return found


def _wild_responses(data: Survey) -> dict[int, float]:
    """For some columns of y, the one value that holds nearly all of their sum of squares."""
    y = data.pilot.values["y"]
    ends = data.ranges["y"]
    glance = np.sort(y[:: len(y) // _GLANCE or 1], axis=0)
    quarter = len(glance) // 4
    spreads = glance[-1 - quarter] - glance[quarter]
    # A rare event has no spread, and its few rows rightly hold all the squares.
    reach = np.sqrt(_DWARFS * data.n) * _LEAST_DEVIATION * spreads
    suspects = (spreads > 0) & (ends[1] - ends[0] > reach)
    found = {}
    for j in np.flatnonzero(suspects).tolist():
        distances = np.abs(ends[:, j] - glance[len(glance) // 2, j])
        furthest = ends[distances.argmax(), j]
        others = y[y[:, j] != furthest, j]
        square = (furthest - others.mean()) ** 2
        if len(others) >= _LEAST_ROWS and square > _DWARFS * data.n * others.var():
            found[j] = float(furthest)
    return found


def _warn_of_codes(encoding: Encoding, codes: dict[int, list[float]]) -> None:
    held = [
        f"{encoding.where(j)} holds {' and '.join(f'{code:.12g}' for code in np.round(own, 2))}"
        for j, own in codes.items()
    ]
    warn(
        f"{listed(held)}, far from the other values. If that is a code for a missing value, "
        "replace it by NaN; it is now fitted as a number"
    )


def _warn_of_wild(encoding: Encoding, wild: dict[int, float]) -> None:
    held = [f"{encoding.where(j)} holds {value:.10g}" for j, value in wild.items()]
    warn(
        f"{listed(held)}, which outweighs all its other rows and can hide any effect. If that is "
        "a mistake, correct it or replace it by NaN; if not, model a logarithm or the ranks"
    )


def _warn_of_labels(encoding: Encoding, j: int) -> None:
    code = encoding.codes[j]
    if alike := text.lookalikes(code.levels):
        shown = listed([" and ".join(map(repr, levels)) for levels in alike])
        warn(
            f"{encoding.where(j)} has labels that differ only by case or spaces: {shown}. They are "
            "taken as different levels; if they mean the same, spell them alike"
        )
    # A formula says where it wants a curve, and covariates are often meant as fixed effects.
    wants_curve = encoding.argument != "covariates" and encoding.recipe is None
    if wants_curve and code.kind == "text" and (dates := text.as_dates(code.levels)):
        warn(
            f"{encoding.where(j)} holds {dates}, which are taken as labels in no order; convert it "
            "to dates, or to a categorical type if they are labels"
        )


def warn_of_doubts(data: Survey, is_least_squares: bool) -> None:
    """Under least squares, one wild response outweighs all the other rows."""
    for argument in _MODELLED:
        if argument not in data.ranges or argument in data.rows.sparse:
            continue
        encoding = data.encodings[argument]
        for j in encoding.labelled:
            _warn_of_labels(encoding, j)
        may_hold_codes = not _CODES.isdisjoint(data.ranges[argument].ravel().tolist())
        if codes := _codes(data, argument) if may_hold_codes else {}:
            _warn_of_codes(encoding, codes)
        if argument == "y" and is_least_squares and not encoding.labelled:
            wild = _wild_responses(data)
            for j in codes:
                wild.pop(j, None)
            if wild:
                _warn_of_wild(encoding, wild)
