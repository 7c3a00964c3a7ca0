"""Read one column of pandas, Polars or Arrow by its declared type.

Numbers are not copied where the library allows it, and labels are encoded by the library itself.
None of the three is imported here: whoever made the column has done that.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from rpkrr._input import labels, objects, times
from rpkrr._input.labels import MISSING, Labels
from rpkrr._input.objects import (
    CALENDAR,
    NESTED,
    Cells,
    ColumnReading,
    from_array,
    from_objects,
    with_gaps,
)
from rpkrr._runtime.types import Array


def _declared_type(series: Any) -> Any:
    dtype = series.dtype if hasattr(series, "dtype") else series.type
    return getattr(dtype, "pyarrow_dtype", dtype)


def is_ordered(series: Any) -> bool:
    """Whether its type gives its categories an order, by which they compare."""
    dtype = _declared_type(series)
    polars = sys.modules.get("polars")
    return bool(getattr(dtype, "ordered", False) or (polars and isinstance(dtype, polars.Enum)))


def zone_of(series: Any, column: ColumnReading) -> str:
    """The time zone of a column of times."""
    dtype = _declared_type(series)
    if hasattr(dtype, "categories") and hasattr(dtype.categories, "dtype"):
        return zone_of(dtype.categories, column)
    if str(dtype).lower() == "object":
        return objects.zone_of(list(series), column)
    dtype = getattr(dtype, "value_type", dtype)
    return times.zone_name(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))


def _pandas_labels(codes: Array, levels: Any, categorical: bool) -> Labels:
    found = Labels(codes, levels.to_numpy(object).tolist(), categorical, declared=categorical)
    return found if labels.all_plain(found.levels) else labels.normalised(found)


def from_pandas(series: Any, column: ColumnReading) -> Cells:
    pandas, dtype = sys.modules["pandas"], series.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        return _pandas_labels(series.array.codes, dtype.categories, categorical=True)
    if isinstance(dtype, pandas.ArrowDtype):
        return from_arrow(series.array.__arrow_array__(), column)
    intervals = isinstance(dtype, pandas.IntervalDtype)
    periods = isinstance(dtype, pandas.PeriodDtype)
    if intervals or isinstance(dtype, pandas.StringDtype) or (periods and column.as_labels):
        codes, levels = series.factorize(sort=True)
        return _pandas_labels(codes, levels, categorical=intervals)
    if periods:
        series = series.dt.start_time
    elif isinstance(dtype, pandas.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    elif hasattr(dtype, "numpy_dtype"):  # The nullable numbers and booleans.
        zero = dtype.numpy_dtype.type(0)
        values = series.to_numpy(dtype.numpy_dtype, na_value=zero)
        return with_gaps(values, series.isna().to_numpy())
    return from_array(np.asarray(series)[:, None], column)


def _polars_codes(series: Any) -> Array:
    polars = sys.modules["polars"]
    return series.to_physical().cast(polars.Int32).fill_null(MISSING).to_numpy()


def _polars_categorical(series: Any) -> Labels:
    """Its codes are shared with other columns and follow no order, so they are renumbered."""
    polars, codes = sys.modules["polars"], _polars_codes(series)
    # The last place serves the code MISSING.
    example = np.full(codes.max(initial=0) + 2, MISSING)
    example[codes] = np.arange(len(codes), dtype=np.min_scalar_type(len(codes)))
    used = np.flatnonzero(example[:-1] != MISSING)
    text = series.gather(example[used]).cast(polars.String)
    order = text.arg_sort()
    position = np.full(len(example), MISSING, np.int32)
    position[used[order.to_numpy()]] = np.arange(len(used))
    return Labels(position[codes], text.gather(order).to_list(), categorical=True)


def from_polars(series: Any, column: ColumnReading) -> Cells:
    polars, dtype = sys.modules["polars"], series.dtype
    if isinstance(dtype, getattr(polars, "BaseExtension", ())):
        return from_polars(series.ext.storage(), column)
    if dtype.is_nested():
        raise column.refusal(NESTED)
    if dtype == polars.Enum:
        levels = dtype.categories.to_list()
        return Labels(_polars_codes(series), levels, categorical=True, declared=True)
    if dtype == polars.Categorical:
        return _polars_categorical(series)
    if dtype == polars.String:
        text = series.drop_nulls().unique().sort()
        return Labels(_polars_codes(series.cast(polars.Enum(text))), text.to_list())
    if dtype == polars.Boolean or (dtype.is_integer() and not str(dtype).endswith("128")):
        return with_gaps(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Time:
        series = series.cast(polars.Duration("ns"))
    if dtype.is_float() or dtype.is_temporal():
        return series.to_numpy()[:, None]
    if dtype == polars.Decimal and not column.as_labels:
        return series.cast(polars.Float64).to_numpy()[:, None]
    return from_objects(series.to_list(), column)


def _without_null_level(chunk: Any) -> Any:
    """Move nulls from the dictionary, where Arrow cannot unify them, to the indices."""
    arrow, is_null = sys.modules["pyarrow"], chunk.dictionary.is_null().to_numpy(False)
    positions = arrow.array(np.cumsum(~is_null) - 1, arrow.int32(), mask=is_null)
    indices = positions.take(chunk.indices)
    return arrow.DictionaryArray.from_arrays(indices, chunk.dictionary.drop_null())


def _arrow_labels(chunks: Any, categorical: bool) -> Labels:
    """Read a dictionary-encoded column. Each chunk may have a dictionary of its own."""
    arrow = sys.modules["pyarrow"]
    if chunks.num_chunks > 1 and any(chunk.dictionary.null_count for chunk in chunks.chunks):
        chunks = arrow.chunked_array(list(map(_without_null_level, chunks.chunks)))
    wide = arrow.dictionary(arrow.int32(), chunks.type.value_type)
    array = (chunks.cast(wide) if chunks.num_chunks > 1 else chunks).combine_chunks()
    codes = array.indices.cast(arrow.int32()).fill_null(MISSING).to_numpy()
    dictionary = array.dictionary
    is_text = arrow.types.is_string(dictionary.type) or arrow.types.is_large_string(dictionary.type)
    levels = (
        dictionary.to_numpy(zero_copy_only=False).tolist() if is_text else dictionary.to_pylist()
    )
    found = Labels(codes, levels, categorical, declared=categorical)
    # Arrow lets a dictionary repeat a value.
    if labels.all_plain(levels) and len(set(levels)) == len(levels):
        return found
    return labels.normalised(found)


def _from_arrow_extension(chunks: Any, column: ColumnReading) -> Cells:
    if chunks.type.extension_name.startswith("pandas."):
        return from_pandas(chunks.to_pandas(), column)
    storage = [chunk.storage for chunk in chunks.chunks]
    stored = sys.modules["pyarrow"].chunked_array(storage, chunks.type.storage_type)
    is_boolean = chunks.type.extension_name == "arrow.bool8"
    return from_arrow(stored.cast("bool") if is_boolean else stored, column)


def _from_extension_dictionary(chunks: Any, column: ColumnReading) -> Labels:
    """Arrow cannot join such dictionaries, of which the bins of `pandas.cut` make one."""
    arrow = sys.modules["pyarrow"]
    codes = [np.empty(0, np.intp)]
    levels: list[Any] = []
    for chunk in chunks.chunks:
        cells = from_arrow(arrow.chunked_array([chunk.dictionary]), replace(column, as_labels=True))
        own = cells if isinstance(cells, Labels) else labels.from_array(cells[:, 0])
        indices = chunk.indices.cast(arrow.int64()).fill_null(MISSING).to_numpy()
        codes.append(np.where(indices == MISSING, MISSING, indices + len(levels)))
        levels += [None if code == MISSING else own.levels[code] for code in own.codes]
    return labels.normalised(Labels(np.concatenate(codes), levels, categorical=True, declared=True))


def from_arrow(chunks: Any, column: ColumnReading) -> Cells:
    import pyarrow.compute

    arrow, dtype = pyarrow, chunks.type
    types = arrow.types
    if isinstance(dtype, arrow.BaseExtensionType):
        return _from_arrow_extension(chunks, column)
    if types.is_dictionary(dtype) and isinstance(dtype.value_type, arrow.BaseExtensionType):
        return _from_extension_dictionary(chunks, column)
    if types.is_run_end_encoded(dtype):
        return from_arrow(arrow.compute.run_end_decode(chunks), column)
    if types.is_nested(dtype.value_type if types.is_dictionary(dtype) else dtype):
        raise column.refusal(NESTED)
    if types.is_interval(dtype):
        raise column.refusal(CALENDAR)
    if types.is_dictionary(dtype):
        return _arrow_labels(chunks, categorical=True)
    if types.is_string(dtype) or types.is_large_string(dtype):
        return _arrow_labels(chunks.dictionary_encode(), categorical=False)
    if types.is_boolean(dtype) or types.is_integer(dtype):
        zero = False if types.is_boolean(dtype) else 0
        return with_gaps(chunks.fill_null(zero).to_numpy(), chunks.is_null().to_numpy())
    if types.is_floating(dtype):
        return chunks.to_numpy()[:, None]
    if types.is_time(dtype):
        chunks = chunks.cast(arrow.time64("ns")).cast("int64").cast(arrow.duration("ns"))
    if types.is_temporal(dtype):
        return chunks.to_numpy()[:, None]
    if types.is_decimal(dtype) and not column.as_labels:
        # Arrow's own cast misses the nearest float, which its reading of text finds.
        return chunks.cast("string").cast("float64").to_numpy()[:, None]
    return from_objects(chunks.to_pylist(), column)
