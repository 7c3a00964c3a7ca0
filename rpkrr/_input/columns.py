"""Take an array, a list or a dataframe apart into typed NumPy columns."""

import itertools
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._input import labels, objects, series
from rpkrr._input.objects import Cells, ColumnReading
from rpkrr._input.queries import query_of
from rpkrr._input.sparse import SparseRows, sparse_rows
from rpkrr._runtime.errors import DataTypeError, DataValueError
from rpkrr._runtime.types import Data


@dataclass(frozen=True)
class Columns:
    """One argument. It is `flat` if it has one dimension; `index` is its pandas index.

    A `sparse` matrix takes the place of the cells. `zones` has the time zone of each of the cells
    that hold times, unless they came as a NumPy array, which has none.
    """

    cells: list[Cells]
    length: int
    flat: bool
    names: tuple[str, ...] | None = None
    index: Any = None
    sparse: SparseRows | None = None
    zones: dict[int, str] = field(default_factory=dict)


def where(name: str, names: Sequence[str] | None, flat: bool, j: int) -> str:
    """Name column j of an argument in an error."""
    if names:
        return f"{name} column {names[j]!r}"
    return name if flat else f"{name} column {j}"


def text_of(label: Any) -> str:
    """A column's label as results and messages show it."""
    return str(tuple(map(labels.plain, label)) if isinstance(label, tuple) else label)


@dataclass(frozen=True)
class Frame:
    """The columns of a table, or one alone, each in its own library's type, and their labels."""

    series: list[Any]
    labels: list[Any]
    flat: bool
    index: Any = None


@cache
def is_dask_type(kind: type) -> bool:
    return hasattr(kind, "__dask_graph__") and hasattr(kind, "to_delayed")


def is_dask(value: Any) -> bool:
    kind: type = type(value)
    return is_dask_type(kind)


def _other_frame(value: Data) -> Frame | None:
    import narwhals as nw

    frame = nw.from_native(value, allow_series=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.Series):
        return None
    flat = isinstance(frame, nw.Series)
    columns = [frame] if isinstance(frame, nw.Series) else list(frame.iter_columns())
    convert = nw.Series.to_pandas if frame.implementation.is_pandas_like() else nw.Series.to_native
    return Frame([convert(one) for one in columns], [one.name for one in columns], flat)


def from_dict(values: Mapping[Any, Any], name: str) -> Frame:
    """A table from its columns by name. A single value is repeated for every row."""
    columns = {}
    for label, value in values.items():
        frame = None if labels.is_single(value) else as_frame(value, name)
        if frame is not None and frame.flat:
            columns[label] = frame.series[0]
        elif isinstance(value, np.ndarray) and value.ndim == 1:
            columns[label] = value
        elif not labels.is_single(value):
            columns[label] = np.fromiter(value, object)
    lengths = {label: len(column) for label, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{name} has columns of different lengths: {lengths}")
    rows = next(iter(lengths.values()), 1)
    repeated = {k: np.fromiter([values[k]] * rows, object) for k in values.keys() - columns.keys()}
    return Frame([(columns | repeated)[label] for label in values], list(values), False)


def as_frame(value: Data, name: str) -> Frame | None:
    """Split a dataframe or series into its columns; return None for anything else."""
    if isinstance(value, np.ndarray | list | tuple):
        return None
    if isinstance(value, Frame):
        return value
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas and isinstance(value, pandas.MultiIndex):
        value = value.to_flat_index()
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        return Frame([pandas.Series(value, copy=False)], [getattr(value, "name", None)], True)
    if pandas and isinstance(value, pandas.Series):
        return Frame([value], [value.name], True, value.index)
    if pandas and isinstance(value, pandas.DataFrame):
        return Frame([one for _, one in value.items()], list(value.columns), False, value.index)
    if arrow and isinstance(value, arrow.Array | arrow.ChunkedArray):
        return Frame([value], [None], True)
    if arrow and isinstance(value, arrow.Table | arrow.RecordBatch):
        return Frame(value.columns, value.schema.names, False)
    import narwhals as nw

    is_lazy = query_of(value) is not None
    if is_lazy or isinstance(
        nw.from_native(value, allow_series=True, pass_through=True), nw.LazyFrame
    ):
        way_out = ", or give it as the data of gam, additive_model or screen" * is_lazy
        raise TypeError(f"{name} is a lazy frame; collect it first{way_out}")
    return _other_frame(value)


def without_index(value: Data) -> Data:
    """The same argument, whose rows are then matched with others' by position alone."""
    frame = as_frame(value, "data")
    return value if frame is None else replace(frame, index=None)


def require_distinct(column_labels: Sequence[Any], name: str) -> None:
    seen = set()
    for label in column_labels:
        if (value := labels.plain(label)) in seen:
            raise ValueError(f"{name} has more than one column of the same name, {label!r}")
        seen.add(value)


def _from_series(values: Any, column: ColumnReading) -> Cells:
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if isinstance(values, np.ndarray):
        return objects.from_array(values[:, None], column)
    if pandas and isinstance(values, pandas.Series):
        return series.from_pandas(values, column)
    if arrow and isinstance(values, arrow.Array):
        return series.from_arrow(arrow.chunked_array([values]), column)
    if arrow and isinstance(values, arrow.ChunkedArray):
        return series.from_arrow(values, column)
    return series.from_polars(values, column)


def _from_frame(frame: Frame, argument: str, name: str, as_labels: Collection[int]) -> Columns:
    if not frame.series:
        raise DataValueError(argument, f"{name} has no columns")
    if len(frame.labels) > 1:
        require_distinct(frame.labels, name)
    names, texts = None, tuple(map(text_of, frame.labels))
    for label, text in zip(frame.labels, texts, strict=True):
        if label is not None and text:
            names = texts
    cells = []
    zones = {}
    for j, values in enumerate(frame.series):
        column = ColumnReading(argument, where(name, names, frame.flat, j), j in as_labels)
        cells.append(_from_series(values, column))
        if objects.holds_times(cells[j]):
            zones[j] = series.zone_of(values, column)
    return Columns(cells, len(frame.series[0]), frame.flat, names, frame.index, zones=zones)


def _unwrapped(items: Any) -> Any:
    """A list without what NumPy misreads: it drops masks, and takes Arrow's text for bytes."""
    arrow, types = sys.modules.get("pyarrow"), set(map(type, items))
    if types <= {list, tuple}:
        types = set(map(type, itertools.chain.from_iterable(items)))
    scalar: Any = arrow.Scalar if arrow else ()
    if not any(issubclass(found, (np.ma.MaskedArray, scalar)) for found in types):
        return items

    def plain(item: Any) -> Any:
        if isinstance(item, list | tuple) or (np.ma.isMaskedArray(item) and item.ndim):
            return list(map(plain, item))
        return item.as_py() if isinstance(item, scalar) else None if np.ma.is_masked(item) else item

    return list(map(plain, items))


def _as_array(value: Data, argument: str, name: str, exact: bool) -> Any:
    if np.ma.isMaskedArray(value):
        return value
    if isinstance(value, list | tuple):
        value = _unwrapped(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise DataValueError(argument, f"{name} has rows of unequal length") from None
    # To give a list one type, NumPy turns numbers among text into text, and rounds long integers.
    coerced = array.dtype.kind in ("USf" if exact else "US")
    return np.asarray(value, object) if coerced and isinstance(value, list | tuple) else array


def parse_sparse(matrix: Any, argument: str, name: str) -> Columns:
    if matrix.ndim > 2:
        message = f"{name} must have one or two dimensions; got shape {matrix.shape}"
        raise DataValueError(argument, message)
    if matrix.dtype.kind == "c":
        raise ColumnReading(argument, name).refusal(objects.COMPLEX)
    flat = matrix.ndim == 1
    rows = sparse_rows(matrix.reshape((matrix.shape[0], 1)) if flat else matrix)
    if not rows.shape[1]:
        raise DataValueError(argument, f"{name} has no columns")
    return Columns([], rows.shape[0], flat, sparse=rows)


def parse(value: Data, argument: str, name: str, as_labels: Collection[int] = ()) -> Columns:
    """Take one argument apart. Plain numbers, of any width or layout, are not copied.

    Errors call it `name`. The values in the columns `as_labels` are kept exactly. A value that
    has been parsed already, to serve several calls, is returned as it is.
    """
    if isinstance(value, Columns):
        return value
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.ndim == 1:
        return Columns([value[:, None]], len(value), flat=True)
    if scipy.sparse.issparse(value):
        raise DataTypeError(argument, f"{name} is a sparse matrix; give a dense array")
    frame = as_frame(value, name)
    if frame is not None:
        return _from_frame(frame, argument, name, as_labels)
    array = _as_array(value, argument, name, exact=bool(as_labels))
    if array.ndim == 0:
        kind = type(value).__name__
        raise DataTypeError(argument, f"{name} must be an array or a column; got {kind}")
    if array.ndim > 2:
        message = f"{name} must have one or two dimensions; got shape {array.shape}"
        raise DataValueError(argument, message)
    flat = array.ndim == 1
    matrix = array[:, None] if flat else array
    if matrix.shape[1] == 0:
        raise DataValueError(argument, f"{name} has no columns")
    if matrix.dtype.kind not in "OSUT":  # Neither objects nor text, so all columns are alike.
        return Columns(
            [objects.from_array(matrix, ColumnReading(argument, name))], len(array), flat
        )
    cells = []
    zones = {}
    for j, values in enumerate(matrix.T):
        column = ColumnReading(argument, where(name, None, flat, j), j in as_labels)
        cells.append(objects.from_objects(values.tolist(), column))
        if objects.holds_times(cells[j]):
            zones[j] = objects.zone_of(values.tolist(), column)
    return Columns(cells, len(array), flat, zones=zones)
