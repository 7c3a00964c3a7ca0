"""The rows of a lazy source, which one of `queries.py` reads. See docs/large.md."""
