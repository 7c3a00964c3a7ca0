"""Type aliases shared by the package."""

from typing import Any, Literal, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
#: An array, a list, or a pandas, Polars, PyArrow or Dask column or table.
Data: TypeAlias = Any
#: One value for a one-dimensional y, else an array with one entry for each response.
PerResponse: TypeAlias = Any
Seed: TypeAlias = Any
Progress: TypeAlias = bool | Literal["auto"]
FamilyName: TypeAlias = Literal[
    "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "tweedie"
]
LinkName: TypeAlias = Literal["identity", "log", "logit", "probit", "cloglog"]
Scale: TypeAlias = Literal["response", "link"]
EffectScale: TypeAlias = Literal["link", "ratio"]
BandKind: TypeAlias = Literal["pointwise", "simultaneous"]
ResidualKind: TypeAlias = Literal["response", "pearson", "deviance", "quantile"]
IntervalKind: TypeAlias = Literal["pointwise", "simultaneous", "prediction"]
Errors: TypeAlias = Literal["auto", "iid", "robust", "cluster", "hac"]
Method: TypeAlias = Literal["exact", "asymptotic"]
NanPolicy: TypeAlias = Literal["raise", "omit"]
#: The name of a kind of sketch, or a dense or SciPy sparse matrix.
Sketch: TypeAlias = Any
RandomMode: TypeAlias = Literal["levels", "zero", "average"]
ShapeNull: TypeAlias = Literal["increasing", "decreasing", "monotone", "convex", "concave"]
Unknown: TypeAlias = Literal["raise", "nan", "average"]
SqlDialect: TypeAlias = Literal["duckdb", "sqlite", "postgres"]
