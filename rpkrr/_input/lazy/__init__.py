"""Lazy sources: a Polars LazyFrame, a DuckDB relation or a PyArrow dataset. See docs/lazy.md."""
