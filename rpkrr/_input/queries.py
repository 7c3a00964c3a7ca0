"""What each kind of lazy source can do: name its columns, and give some of them in batches.

None of the libraries is imported here before its source is seen.
"""

import io
import sys
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Any

#: Rows that a source is asked for at a time.
_BATCH_ROWS = 2**16


class Query(ABC):
    """Its batches are tables of the `library`, in which results are tabulated too."""

    library: str

    def __init__(self, native: Any) -> None:
        self.native = native

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def head(self, name: str, rows: int) -> Any:
        """A table of one column's first values that are present. With no rows, nothing is read."""

    @abstractmethod
    def batches(self, names: Sequence[str]) -> Generator[Any]:
        """There is at least one, which may be empty."""

    def joined(self, batches: Sequence[Any]) -> Any:
        return sys.modules["pyarrow"].concat_tables(batches)

    def size(self, batch: Any) -> int:
        return int(batch.nbytes)

    def packed(self, batch: Any) -> Any:
        """In Arrow's format for streams."""
        arrow = sys.modules["pyarrow"]
        sink = arrow.BufferOutputStream()
        with arrow.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_table(batch)
        return sink.getvalue()

    def unpacked(self, packed: bytes) -> Any:
        return sys.modules["pyarrow"].ipc.open_stream(packed).read_all()


def _as_tables(reader: Any) -> Generator[Any]:
    import pyarrow

    with reader:
        yield reader.schema.empty_table()
        for batch in reader:
            yield pyarrow.Table.from_batches([batch])


class _Dataset(Query):
    library = "pyarrow"

    def names(self) -> list[str]:
        return list(self.native.schema.names)

    def _columns(self, names: Sequence[str]) -> dict[str, Any]:
        """As fields, since a dot in a plain name would be taken for a path."""
        return {name: sys.modules["pyarrow.dataset"].field(name) for name in names}

    def head(self, name: str, rows: int) -> Any:
        if not rows:
            return self.native.schema.empty_table().select([name])
        columns = self._columns([name])
        return self.native.head(rows, columns=columns, filter=columns[name].is_valid())

    def batches(self, names: Sequence[str]) -> Generator[Any]:
        """To read far ahead would hold much of the data at once."""
        options = {"batch_size": _BATCH_ROWS, "batch_readahead": 2, "fragment_readahead": 1}
        if getattr(getattr(self.native, "format", None), "default_extname", "") == "parquet":
            unbuffered = sys.modules["pyarrow.dataset"].ParquetFragmentScanOptions(pre_buffer=False)
            options["fragment_scan_options"] = unbuffered
        return _as_tables(self.native.scanner(columns=self._columns(names), **options).to_reader())


class _Relation(Query):
    library = "pyarrow"

    def names(self) -> list[str]:
        return list(self.native.columns)

    @staticmethod
    def _quoted(name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def head(self, name: str, rows: int) -> Any:
        present = self.native.filter(f"{self._quoted(name)} IS NOT NULL")
        return present.project(self._quoted(name)).limit(rows).to_arrow_table()

    def batches(self, names: Sequence[str]) -> Generator[Any]:
        chosen = self.native.project(", ".join(map(self._quoted, names)))
        return _as_tables(chosen.to_arrow_reader(_BATCH_ROWS))


class _LazyFrame(Query):
    library = "polars"

    def names(self) -> list[str]:
        return list(self.native.collect_schema())

    def _chosen(self, names: Sequence[str]) -> Any:
        """By their places, since a name such as * or ^a$ would be taken for a pattern.

        They keep the source's order. Any other adds a step, whose buffers double the peak memory.
        """
        return self.native.select(sys.modules["polars"].nth(sorted(map(self.names().index, names))))

    def head(self, name: str, rows: int) -> Any:
        if not rows:
            return self._chosen([name]).collect_schema().to_frame()
        return self._chosen([name]).drop_nulls().head(rows).collect()

    def batches(self, names: Sequence[str]) -> Generator[Any]:
        chosen = self._chosen(names)
        yield chosen.collect_schema().to_frame()
        yield from chosen.collect_batches(chunk_size=_BATCH_ROWS, engine="streaming")

    def joined(self, batches: Sequence[Any]) -> Any:
        return sys.modules["polars"].concat(batches, rechunk=False)

    def size(self, batch: Any) -> int:
        """Each text has a view of 16 bytes, which Polars leaves out of its estimate."""
        texts = batch.dtypes.count(sys.modules["polars"].String)
        return int(batch.estimated_size() + 16 * texts * len(batch))

    def packed(self, batch: Any) -> Any:
        return batch.write_ipc_stream(None).getbuffer()

    def unpacked(self, packed: bytes) -> Any:
        return sys.modules["polars"].read_ipc_stream(io.BytesIO(packed))


_KINDS: list[tuple[str, str, type[Query]]] = [
    ("polars", "LazyFrame", _LazyFrame),
    ("duckdb", "DuckDBPyRelation", _Relation),
    ("pyarrow.dataset", "Dataset", _Dataset),
]


def query_of(value: Any) -> Query | None:
    """None, unless it is a lazy source."""
    for module, name, kind in _KINDS:
        if module in sys.modules and isinstance(value, getattr(sys.modules[module], name)):
            return kind(value)
    return None
