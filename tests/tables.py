"""One small table of many column types, in each library."""

import pandas as pd
import polars as pl
import pyarrow as pa

N = 300
LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas-arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


def mixed(rng):
    a, b, hours = rng.normal(size=N), rng.normal(size=N), rng.integers(9000, size=N)
    return pd.DataFrame(
        {
            "y": a + b**2 + rng.normal(size=N),
            "a": a,
            "b": b,
            "count": pd.array([None, *hours[1:]], "Int64"),
            "flag": pd.array([None, *(hours[1:] % 2 == 0)], "boolean"),
            "when": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(hours, "h"),
            "wait": pd.to_timedelta(hours, "h"),
            "site": pd.Categorical(rng.choice(["n", "s", "e"], N)),
            "label": [f"unit {i % 50}" for i in range(N)],
            "one": 1.0,
        }
    )
