"""Convert any rows of one argument to float64, with NaN for missing values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._ext import reading
from rpkrr._input import groups, labels
from rpkrr._input.columns import Columns
from rpkrr._input.encoding import Encoding
from rpkrr._input.labels import Labels
from rpkrr._input.objects import Cells
from rpkrr._runtime.errors import UnknownValueError, in_row
from rpkrr._runtime.types import Array

_SECOND = np.timedelta64(1, "s")


def _seconds(times: Array, origins: list[int]) -> Array:
    origin = np.array(origins, "M8[s]")
    unit, multiple = np.datetime_data(times.dtype)
    if unit != "ns":
        return (times - origin) / _SECOND
    # Two times can lie further apart than the 292 years that a count of nanoseconds can hold.
    seconds, nanoseconds = (multiple * part for part in np.divmod(times.astype(np.int64), 10**9))
    return np.where(np.isnat(times), np.nan, seconds - origin.astype(np.int64) + nanoseconds / 1e9)


def _numbers(origins: list[int], matrix: Array) -> Array:
    """Numbers or times, less each column's origin."""
    if isinstance(matrix, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(matrix), np.nan, _numbers(origins, matrix.data))
    kind = matrix.dtype.kind
    if kind == "M":
        matrix = _seconds(matrix, origins)
    elif kind == "m":
        matrix = matrix / _SECOND
    elif any(origins) and kind in "iu" and matrix.itemsize == 8:
        # In halves, so that no difference overflows.
        high, low = np.array([divmod(origin, 2**32) for origin in origins], float).T
        matrix = ((matrix >> 32) - high) * 2.0**32 + ((matrix & 0xFFFFFFFF) - low)
    elif any(origins):
        matrix = matrix - np.array(origins, float)
    return matrix


@dataclass(frozen=True)
class _Source:
    """Some columns as they are held, and the function that converts rows of them.

    If they are `plain`, `reading.side_by_side` can convert them as it joins them to others.
    """

    values: Array
    convert: Callable[[Array], Array]
    plain: bool = False

    def unconverted(self, rows: slice | Array) -> Array:
        """Codes have one dimension, and become a column."""
        chosen = self.values[rows]
        return chosen[:, None] if chosen.ndim == 1 else chosen

    def read(self, rows: slice | Array) -> Array:
        """As float64, in any layout that compiled code may read."""
        if (
            isinstance(rows, slice)
            or not isinstance(self.values, np.ndarray)
            or not self.values.flags.c_contiguous
            or not self.values.flags.aligned
        ):
            chosen = self.values[rows]
        else:  # Faster than indexing, but it would copy the whole of any other array.
            chosen = self.values.take(rows, axis=0)
        matrix = np.asarray(self.convert(chosen), float)
        return matrix if matrix.flags.aligned else matrix.copy()


def _is_int64(values: Array) -> bool:
    return type(values) is np.ndarray and values.dtype == np.int64 and values.flags.aligned


def _looked_up(column: Labels, values: Array) -> _Source:
    """Give each row its level's value. The code for a missing label finds the NaN at the end."""
    return _Source(column.codes[:, None], np.append(values, np.nan).take)


def _level_positions(column: Labels, encoding: Encoding, j: int, first: int | None) -> Array:
    """The position of each of the column's levels among the encoding's."""
    code = encoding.codes[j]
    positions = np.array([code.positions.get(level, np.nan) for level in column.levels], float)
    if encoding.is_open(j):
        return np.nan_to_num(positions, nan=len(code.levels))
    if np.isnan(positions).any() and not encoding.forgiving:
        # A type may declare levels that no row holds.
        unknown = np.append(np.isnan(positions), False)[column.codes]
        if unknown.any():
            row = int(unknown.argmax())
            level = column.levels[column.codes[row]]
            message = f"{encoding.where(j)} has {level!r}, which the fit never saw"
            place = "" if first is None else f", first {in_row(first + row)}"
            raise UnknownValueError(encoding.argument, message + place)
    return positions


def _sources(cells: Cells, encoding: Encoding, j: int, first: int | None) -> list[_Source]:
    """Read the cells that start at column j."""
    if encoding.argument == "groups":
        if isinstance(cells, Labels):
            return [_looked_up(cells, groups.level_keys(cells.levels))]
        return [_Source(cells, groups.array_keys)]
    if isinstance(cells, Labels) and cells.levels == encoding.codes[j].levels:
        return [_Source(cells.codes, reading.codes_as_floats, _is_int64(cells.codes))]
    if isinstance(cells, Labels):
        return [_looked_up(cells, _level_positions(cells, encoding, j, first))]
    if type(cells) is np.ndarray and cells.dtype.kind == "f" and encoding.are_plain_numbers:
        return [_Source(cells, np.asarray)]
    codes = encoding.codes[j : j + cells.shape[1]]
    if not any(code.labelled for code in codes):
        origins = [code.origin for code in codes]
        return [_Source(cells, partial(_numbers, origins), _is_int64(cells) and not any(origins))]
    # Categories that were fitted as such are now given as plain numbers or times.
    sources = []
    for i, code in enumerate(codes):
        column = labels.from_array(cells[:, i]) if code.labelled else cells[:, i : i + 1]
        sources += _sources(column, encoding, j + i, first)
    return sources


class Reader:
    """Gives labels as positions among the encoding's levels, and groups as keys."""

    def __init__(self, columns: Columns, encoding: Encoding, first: int | None = None) -> None:
        """Its rows begin at the `first` of the input, if errors are to say where they are."""
        self._sources: list[_Source] = []
        self._pairs_groups, j = encoding.argument == "groups" and len(encoding.codes) > 1, 0
        for cells in columns.cells:
            self._sources += _sources(cells, encoding, j, first)
            j += 1 if isinstance(cells, Labels) else cells.shape[1]

    def read(self, rows: slice | Array) -> Array:
        """The result may be a view of the caller's array, and must not be written to."""
        if len(self._sources) == 1:
            matrix = self._sources[0].read(rows)
            matrix = matrix if matrix.flags.c_contiguous else reading.side_by_side([matrix])
        else:
            parts = [
                one.unconverted(rows) if one.plain else one.read(rows) for one in self._sources
            ]
            matrix = reading.side_by_side(
                parts, [one.convert is reading.codes_as_floats for one in self._sources]
            )
        return (
            np.column_stack([matrix, groups.pair_keys(*matrix.T)]) if self._pairs_groups else matrix
        )
