"""Pick the columns of a table or of a lazy source, by labels of any kind."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from rpkrr._input import column_types, labels, series
from rpkrr._input.column_types import ColumnType
from rpkrr._input.columns import Columns, Frame, as_frame, is_dask, parse, require_distinct, text_of
from rpkrr._input.labels import Labels
from rpkrr._input.lazy.source import Selection, Source, frame_of
from rpkrr._input.queries import query_of
from rpkrr._runtime.types import Data

#: So many rows show what a column's values are like, and take no time to read.
_SOME_ROWS = 64


def _is_label(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_label, value))
    if isinstance(value, str | bytes | np.generic):
        return True
    return isinstance(value, Hashable) and not hasattr(value, "__len__") and not is_dask(value)


def _is_index(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Index)


def library_of(value: Data) -> str:
    """The value's library, if that has tables and is not pandas."""
    module = type(value).__module__.partition(".")[0]
    return module if module in ("polars", "pyarrow") else ""


class DataTable:
    """A table whose columns are known by their positions; `names` are their labels as text."""

    def __init__(self, data: Data) -> None:
        self.is_dask = is_dask(data) and hasattr(data, "columns")
        query = query_of(data)
        self.source = query and Source(query)
        frame = None if query or is_dask(data) else as_frame(data, "data")
        if not (query or self.is_dask) and (frame is None or frame.flat):
            raise TypeError(
                "data must be a pandas, Polars, PyArrow or Dask table, a Polars LazyFrame, a "
                f"DuckDB relation or a PyArrow dataset; got {type(data).__name__}"
            )
        self._data, self._frame = data, frame
        self.labels = frame.labels if frame else query.names() if query else list(data.columns)
        require_distinct(self.labels, "data")
        self.names = list(map(text_of, self.labels))
        self._positions = {labels.plain(label): j for j, label in enumerate(self.labels)}
        self._types: dict[str, ColumnType] = {}

    @property
    def length(self) -> int | None:
        """The number of rows, if that is known without computing them."""
        return len(self._frame.series[0]) if self._frame and self._frame.series else None

    def _has(self, label: Any) -> bool:
        return _is_label(label) and labels.plain(label) in self._positions

    def position(self, argument: str, label: Any) -> int:
        """The column that an argument names."""
        if not _is_label(label):
            raise TypeError(f"{argument} must name a column of data; got {type(label).__name__}")
        if not self._has(label):
            raise ValueError(f"{argument} names {label!r}, which is not a column of data")
        return self._positions[labels.plain(label)]

    def positions(self, argument: str, value: Any) -> list[int]:
        """The columns that an argument names, by one label or by a collection of them."""
        is_one = self._has(value) or (_is_label(value) and not isinstance(value, tuple))
        return [self.position(argument, label) for label in ([value] if is_one else value)]

    def named(self, argument: str, value: Any) -> list[int] | None:
        """Like `positions`, but None if the argument holds a value for each row instead."""
        if value is None:
            return None
        if self._has(value) or (_is_label(value) and not isinstance(value, tuple)):
            return [self.position(argument, value)]
        is_sequence = isinstance(value, list | tuple | range) or _is_index(value)
        if not is_sequence and not (isinstance(value, np.ndarray) and value.ndim == 1):
            return None
        if self._frame and self._frame.series and len(value) == len(self._frame.series[0]):
            is_names = all(isinstance(item, str) and self._has(item) for item in value)
            is_names = is_names and len(set(value)) == len(value)
        else:
            is_names = len(value) <= len(self.labels)
        return self.positions(argument, value) if is_names else None

    def _part(self, positions: Sequence[int], flat: bool) -> Data:
        chosen = [self.labels[j] for j in positions]
        if self.source:
            return Selection(self.source, tuple(chosen), flat)
        if self._frame is None:
            return self._data[chosen[0] if flat else chosen]
        own = [self._frame.series[j] for j in positions]
        return Frame(own, chosen, flat, self._frame.index)

    def column(self, position: int) -> Data:
        """One column, as an argument of one dimension."""
        return self._part([position], flat=True)

    def select(self, positions: Sequence[int]) -> Data:
        """Some columns, as an argument of two dimensions."""
        return self._part(positions, flat=False)

    def _series(self, name: str) -> Any:
        """A lazy source's has no rows."""
        if self.source:
            return frame_of(self.source.query.head(name, 0), [name]).series[0]
        j = self.names.index(name)
        return self._frame.series[j] if self._frame else self._data[self.labels[j]]

    def _parsed(self, name: str, values: Any) -> Columns:
        return parse(Frame([values], [name], flat=True), "x", "data")

    def _some_values(self, name: str) -> Any:
        """Those that are present, since a column of objects may begin with gaps."""
        if self.source:
            return frame_of(self.source.query.head(name, _SOME_ROWS), [name]).series[0]
        values = self._series(name)
        if self.is_dask:
            return values.dropna().head(_SOME_ROWS, npartitions=-1, compute=False).compute()
        if hasattr(values, "dropna"):
            return values.dropna().iloc[:_SOME_ROWS]
        return values.drop_nulls()[:_SOME_ROWS] if hasattr(values, "drop_nulls") else values

    def _telling_rows(self, name: str) -> Any:
        """As few of a column's rows as show its type."""
        values = self._series(name)
        dtype = getattr(values, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind == "O":
            return self._some_values(name)
        if series.is_ordered(values):  # Each chunk or partition may bring categories.
            is_unread = self.is_dask or (self.source and self.library != "polars")
            return self._some_values(name) if is_unread else values
        if self.is_dask:
            return sys.modules["pandas"].Series([], dtype=dtype)
        return getattr(values, "iloc", values)[:_SOME_ROWS]

    def type_of(self, name: str) -> ColumnType:
        """The type of the column of this name."""
        if name not in self._types:
            rows = self._telling_rows(name)
            column = self._parsed(name, rows)
            self._types[name] = column_types.type_of(column, series.is_ordered(rows))
        return self._types[name]

    def some_labels(self, name: str) -> list[Any]:
        """Some of the levels of the column of this name, if it has any."""
        (cells,) = self._parsed(name, self._some_values(name)).cells
        return cells.levels if isinstance(cells, Labels) else []

    def needed(self, names: Sequence[str], advice: str = "") -> Data:
        """The columns that a fit used, by their names."""
        if missing := [name for name in names if name not in self.names]:
            raise ValueError(f"data lacks the column {missing[0]!r}, which the fit uses{advice}")
        return self.select([self.names.index(name) for name in names])

    @property
    def library(self) -> str:
        """The module whose tables a result should use: the data's own, or pandas for Dask."""
        import narwhals as nw

        if self.source:
            return self.source.query.library
        if isinstance(self._data, Frame):
            return library_of(self._data.series[0]) or "pandas"
        pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
        if pandas and (self.is_dask or isinstance(self._data, pandas.DataFrame)):
            return "pandas"
        if arrow and isinstance(self._data, arrow.Table | arrow.RecordBatch):
            return "pyarrow"
        return nw.get_native_namespace(self._data).__name__
