"""The columns of a fit as its caller names them, and X at any values of them."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpkrr._input import labels, times
from rpkrr._input.columns import parse, text_of
from rpkrr._input.encoding import Code, Encoding, describe, match
from rpkrr._input.reader import Reader
from rpkrr._input.table import Block
from rpkrr._results.digest import POINTS, Marginal
from rpkrr._results.prediction import Fitted
from rpkrr._runtime import checks
from rpkrr._runtime.errors import earlier_release
from rpkrr._runtime.types import Array

#: Points along a curve, and along each side of a surface.
CURVE_POINTS, SURFACE_POINTS = 100, 40
#: The outer 0.5% of a column are trimmed at an end where they take more than this share of it.
_TRIMMED = 0.1


@dataclass(frozen=True)
class Variable:
    """Column `index` of an `argument`. Its values are as the fit reads them, unless `shown`."""

    argument: str
    index: int
    fitted: Fitted = field(compare=False)

    @property
    def name(self) -> str:
        return self.fitted.curve.inputs[self.argument].labels[self.index]

    @property
    def code(self) -> Code:
        return self.fitted.curve.inputs[self.argument].codes[self.index]

    @property
    def _holds_times(self) -> bool:
        return self.code.kind == "datetime" or self.code.zone is not None

    @property
    def kept(self) -> Marginal | None:
        own = (self.argument, self.index)
        return next(
            (m for m in self.fitted.digest.marginals if (m.argument, m.column) == own), None
        )

    @property
    def marginal(self) -> Marginal:
        if self.kept is None:
            raise earlier_release(f"record of how {self.name} is spread")
        return self.kept

    @property
    def ends(self) -> Array:
        """The least value, the quantiles at 0.5% and 99.5%, and the greatest."""
        if self.kept is None and self.argument == "x":
            return self.fitted.digest.quantiles[[0, 1, 3, 4], self.index]
        return self.marginal.ends

    @property
    def zero(self) -> float:
        """Where the caller's 0 lies among the values as they are read. A date's is its earliest."""
        if self.code.kind == "datetime":
            return float(self.ends[0]) if self.kept else 0.0
        return -float(self.code.origin)

    def values(self, most: int) -> Array | None:
        """The levels; or the values of a number, if it has no more than so many."""
        if self.code.labelled:
            return np.arange(len(self.code.levels), dtype=float)
        are_values = self.kept is not None and len(self.kept.points) <= min(most, POINTS - 1)
        return self.marginal.points if are_values else None

    def grid(self, count: int, trim: bool = True) -> Array:
        """The levels, the two values of a flag, or evenly spaced points."""
        if (values := self.values(2)) is not None:
            return values
        least, low, high, most = self.ends
        spare = _TRIMMED * (most - least) if trim and high > low else np.inf
        return np.linspace(
            low if low - least > spare else least, high if most - high > spare else most, count
        )

    def read(self, option: str, values: Any) -> Array:
        """From the caller's values, which an error says were given as this `option`."""
        is_one = labels.is_single(values)
        is_one |= isinstance(values, tuple) and values in self.code.positions
        if is_one and self.code.labelled:
            values, one = np.empty(1, object), values
            values[0] = one
        elif is_one or isinstance(values, range):
            values = [values] if is_one else list(values)
        encoding = Encoding("x", (self.code,), None, True, f"{option} for {self.name}")
        if self._holds_times and all(isinstance(one, str) for one in values):
            try:
                values = [times.from_text(one, self.code.zone) for one in values]
            except ValueError as error:
                raise ValueError(f"{encoding.name}: {error}") from None
        columns = parse(values, "x", encoding.name, encoding.labelled)
        match(describe(columns, "x", encoding.name).encoding, encoding)
        found = Reader(columns, encoding).read(slice(None))[:, 0] if columns.length else np.empty(0)
        if not len(found) or not np.isfinite(found).all():
            raise ValueError(f"{encoding.name} must hold some values, none missing or infinite")
        return found

    def _on_its_clock(self, time: Any) -> Any:
        """A time in UTC, as a Python time in the column's own zone."""
        if not isinstance(time, datetime.date | np.datetime64):
            return time
        naive: Any = labels.instant(time).astype("M8[us]").item()
        if not self.code.zone:
            return naive
        return naive.replace(tzinfo=datetime.UTC).astimezone(times.clock(self.code.zone))

    def _shown_levels(self, values: Array) -> list[Any]:
        code = self.code
        levels = [code.levels[j] for j in values.astype(np.intp)]
        # A level at midnight is held as a date, but a column has one type.
        types = set(map(type, code.levels))
        if code.zone or (datetime.date in types and len(types) > 1):
            return list(map(self._on_its_clock, levels))
        return levels

    def shown(self, values: Array) -> Any:
        """As the caller knows them, but that times which are not levels are in UTC."""
        code = self.code
        if code.labelled:
            return self._shown_levels(values)
        return values + float(code.origin) if code.kind == "number" else code.times(values)

    def label(self, value: float) -> str:
        """One value, as text."""
        (shown,) = self.shown(np.array([value]))
        return f"{shown:.4g}" if self.code.kind == "number" else str(shown)

    def tabulated(self, values: Array) -> Any:
        """As `shown`, with all times in their own zone."""
        shown = self.shown(values)
        if self.code.kind == "datetime" and self.code.zone:
            return list(map(self._on_its_clock, shown))
        return shown


#: The values of some variables, in rows that are read across.
Settings = dict[Variable, Array]


def variable(fitted: Fitted, option: str, label: Any) -> Variable:
    """The column that an option names, or gives the place of in x."""
    inputs, factors = fitted.curve.inputs, fitted.curve.design.factors
    every = {
        name: Variable(argument, j, fitted)
        for argument in ("covariates", "given", "x")
        if argument in inputs
        for j, name in enumerate(inputs[argument].own_labels)
    }
    if text_of(label) not in every and isinstance(label, numbers.Integral):
        return Variable(
            "x", checks.integer(option, label, 0, len(inputs["x"].own_labels) - 1), fitted
        )
    found = every[checks.choice(option, text_of(label), every)]
    if found.argument == "covariates" and found.index in [
        factors.columns[f] for f in factors.fixed
    ]:
        raise ValueError(
            f"{option} names {found.name}, whose levels are absorbed; see `coef`, or `contrast`"
        )
    return found


def crossed(values: Mapping[Variable, Array]) -> dict[Variable, Array]:
    """Every combination, with the last variable changing fastest."""
    grids = np.meshgrid(*values.values(), indexing="ij")
    return {one: grid.ravel() for one, grid in zip(values, grids, strict=True)}


def rows_at(fitted: Fitted, settings: Mapping[Variable, Array], count: int) -> Block:
    """Rows that have these values, and typical ones otherwise."""
    block = fitted.digest.at(np.tile(fitted.digest.quantiles[2], (count, 1)))
    for one, values in settings.items():
        block.values[one.argument][:, one.index] = values
    fitted.curve.inputs["x"].derive(block.x)
    return block


def averaging_points(over: Sequence[Variable]) -> tuple[dict[Variable, Array], Array]:
    """Values of some variables, each spread as in the data but independently; and their shares."""
    if len(over) < 3:
        marginals = [one.marginal.thinned() for one in over]
        shares = np.ones(1)
        for one in marginals:
            shares = np.outer(shares, one.shares).ravel()
        return crossed({one: m.points for one, m in zip(over, marginals, strict=True)}), shares
    rng, places = np.random.default_rng(0), (np.arange(256) + 0.5) / 256  # A Latin hypercube.
    return {one: one.marginal.quantiles(rng.permutation(places)) for one in over}, np.full(
        256, 1 / 256
    )
