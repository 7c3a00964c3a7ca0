"""Pick the columns of a pandas, Polars, Arrow or Dask table, by labels of any kind."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from rpkrr._input import labels
from rpkrr._input.columns import Frame, as_frame, is_dask, require_distinct, text_of
from rpkrr._runtime.types import Data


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
        self.is_lazy = is_dask(data) and hasattr(data, "columns")
        frame = None if is_dask(data) else as_frame(data, "data")
        if not self.is_lazy and (frame is None or frame.flat):
            raise TypeError(
                f"data must be a pandas, Polars, PyArrow or Dask table; got {type(data).__name__}"
            )
        self._data, self._frame = data, frame
        self.labels = frame.labels if frame else list(data.columns)
        require_distinct(self.labels, "data")
        self.names = list(map(text_of, self.labels))
        self._positions = {labels.plain(label): j for j, label in enumerate(self.labels)}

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
        if self._frame is None:
            return self._data[chosen[0] if flat else chosen]
        series = [self._frame.series[j] for j in positions]
        return Frame(series, chosen, flat, self._frame.index)

    def column(self, position: int) -> Data:
        """One column, as an argument of one dimension."""
        return self._part([position], flat=True)

    def select(self, positions: Sequence[int]) -> Data:
        """Some columns, as an argument of two dimensions."""
        return self._part(positions, flat=False)

    @property
    def booleans(self) -> list[str]:
        """The names of the columns whose type is boolean."""
        types = (
            self._data.dtypes
            if self._frame is None
            else [one.dtype if hasattr(one, "dtype") else one.type for one in self._frame.series]
        )
        return [
            name
            for name, one in zip(self.names, types, strict=True)
            if str(one).lower().startswith("bool")
        ]

    def needed(self, names: Sequence[str], advice: str = "") -> Data:
        """The columns that a fit used, by their names."""
        if missing := [name for name in names if name not in self.names]:
            raise ValueError(f"data lacks the column {missing[0]!r}, which the fit uses{advice}")
        return self.select([self.names.index(name) for name in names])

    @property
    def library(self) -> str:
        """The module whose tables a result should use: the data's own, or pandas for Dask."""
        import narwhals as nw

        pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
        if pandas and (self.is_lazy or isinstance(self._data, pandas.DataFrame)):
            return "pandas"
        if arrow and isinstance(self._data, arrow.Table | arrow.RecordBatch):
            return "pyarrow"
        return nw.get_native_namespace(self._data).__name__
