"""Take an array, a list or a dataframe apart into typed NumPy columns."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._runtime.types import Array, Data


@dataclass(frozen=True)
class Labels:
    """A column of text or categories; code -1 is missing."""

    codes: Array
    levels: tuple[Any, ...]
    declared: bool


@dataclass(frozen=True)
class Columns:
    """One argument. A piece is a column of labels, or a matrix of any number of columns."""

    pieces: list[Array | Labels]
    length: int
    flat: bool
    names: tuple[str, ...] | None = None
    index: Any = None


def _missing(item: Any) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    unordered = float | np.floating | decimal.Decimal | np.datetime64 | np.timedelta64
    return isinstance(item, unordered) and bool(item != item)


def to_labels(items: Iterable[Any], name: str, declared: bool = False) -> Labels:
    seen: dict[Any, int] = {}
    try:
        codes = np.fromiter((seen.setdefault(item, len(seen)) for item in items), np.intp)
    except TypeError:
        raise TypeError(f"{name} holds nested values, such as lists, in its cells") from None
    present = np.array([not _missing(level) for level in seen], bool)
    renumbered = np.where(present, np.cumsum(present) - 1, -1)
    levels = tuple(level for level in seen if not _missing(level))
    return Labels(renumbered[codes], levels, declared)


def _instant(item: Any) -> Any:
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return item.to_numpy() if hasattr(item, "to_numpy") else np.datetime64(item)


def _from_objects(items: list[Any], name: str) -> Array | Labels:
    """Find the type that a column of Python objects really has."""
    absent = [_missing(item) for item in items]
    present = [item for item, gone in zip(items, absent, strict=True) if not gone]
    types = set(map(type, present))

    def all_are(kind: Any) -> bool:
        return all(issubclass(found, kind) for found in types)

    if types and all_are(datetime.date | np.datetime64):
        values = np.array([_instant(item) for item in present])
    elif types and all_are(datetime.timedelta | np.timedelta64):
        values = np.array([np.timedelta64(item) for item in present])
    elif all_are(numbers.Integral) and all(abs(int(item)) < 2**63 for item in present):
        values = np.array(present, np.int64)
    elif all_are(numbers.Real | decimal.Decimal | np.bool_):
        try:
            values = np.array(present, np.float64)
        except OverflowError:
            raise ValueError(f"{name} holds an integer too large for a float") from None
    elif all_are(numbers.Complex):
        raise TypeError(f"{name} is complex; give its real part or its modulus")
    else:
        return to_labels(items, name)
    column = np.ma.masked_array(np.zeros(len(items), values.dtype), absent)
    column.data[~column.mask] = values
    return column[:, None]


def _from_matrix(matrix: Array, name: str) -> list[Array | Labels]:
    if matrix.dtype.kind in "biufMm":
        return [matrix]
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} is complex; give its real part or its modulus")
    if matrix.dtype.kind == "V":
        raise TypeError(f"{name} is a structured array; pick its fields or make a dataframe")
    return [_from_objects(column.tolist(), name) for column in matrix.T]


def _from_series(series: Any, name: str) -> Array | Labels:
    import narwhals as nw

    dtype = series.dtype
    if dtype in (nw.Categorical, nw.Enum, nw.String):
        return to_labels(series.to_list(), name, declared=dtype != nw.String)
    if dtype.is_nested():
        raise TypeError(f"{name} holds nested values, such as lists, in its cells")
    if (dtype.is_integer() or dtype == nw.Boolean) and series.null_count():
        filled = series.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        if filled.dtype != object:
            return np.ma.masked_array(filled, series.is_null().to_numpy())[:, None]
    if dtype == nw.Datetime and dtype.time_zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return _from_matrix(np.asarray(series.to_numpy())[:, None], name)[0]


def as_frame(value: Data, name: str) -> Any:
    """Wrap a dataframe or series in narwhals; return None for anything else."""
    if isinstance(value, np.ndarray | list | tuple):
        return None
    import narwhals as nw

    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        value = pandas.Series(value)
    elif arrow and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    elif arrow and isinstance(value, arrow.RecordBatch):
        value = arrow.Table.from_batches([value])
    try:
        frame = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise ValueError(f"{name} has more than one column of the same name") from None
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame; collect it first")
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def _from_frame(frame: Any, name: str, index: Any) -> Columns:
    flat = not hasattr(frame, "columns")
    series = [frame] if flat else list(frame.iter_columns())
    if not series:
        raise ValueError(f"{name} has no columns")
    named = all(one.name not in (None, "") for one in series)
    names = tuple(str(one.name) for one in series) if named else None
    return Columns([_from_series(one, name) for one in series], len(frame), flat, names, index)


def parse(value: Data, name: str) -> Columns:
    """Take one argument apart. Plain numbers, of any width or layout, are not copied."""
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} is a sparse matrix; give a dense array")
    frame = as_frame(value, name)
    if frame is not None:
        pandas = sys.modules.get("pandas")
        indexed = pandas and isinstance(value, pandas.Series | pandas.DataFrame)
        return _from_frame(frame, name, value.index if indexed else None)
    try:
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length") from None
    if array.dtype.kind == "U" and not isinstance(value, np.ndarray):
        array = np.asarray(value, object)  # NumPy would turn the numbers among text into text.
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array or a column; got {type(value).__name__}")
    if array.ndim > 2:
        raise ValueError(f"{name} must have one or two dimensions; got shape {array.shape}")
    matrix = array[:, None] if array.ndim == 1 else array
    if matrix.shape[1] == 0:
        raise ValueError(f"{name} has no columns")
    return Columns(_from_matrix(matrix, name), len(array), array.ndim == 1)


def require_same_index(indexes: dict[str, Any]) -> None:
    """Rows are matched by position, which is wrong if pandas would match them otherwise."""
    given = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in given[1:]:
        if not index.equals(given[0][1]):
            raise ValueError(
                f"{name} and {given[0][0]} have different pandas indexes; align them, or pass "
                "their values to match rows by position"
            )
