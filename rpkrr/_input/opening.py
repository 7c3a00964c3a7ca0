"""Open the arguments of a call, in memory, in Dask or from a lazy source."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import scipy.sparse

from rpkrr._input.columns import is_dask, is_dask_type
from rpkrr._input.dask.lockstep import Shared
from rpkrr._input.encoding import Encoding
from rpkrr._input.lazy.source import Selection
from rpkrr._input.lazy.spooled_rows import SpooledRows
from rpkrr._input.recipes import Recipe
from rpkrr._input.rows import Rows, RowsInMemory, Rules
from rpkrr._runtime.errors import DataTypeError
from rpkrr._runtime.types import Data
from rpkrr._runtime.workers import Workers


def open_rows(
    arguments: dict[str, Data],
    workers: Workers,
    shiftable: Collection[str] = ("x",),
    fitted: dict[str, Encoding] | None = None,
    *,
    categorical: Sequence[str] = ("covariates",),
    sparse: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
    recipes: Mapping[str, Recipe] | None = None,
) -> Rows:
    """Open the arguments of a call, one of which is "x".

    Those in `shiftable` may lose an origin, those in `categorical` may hold labels, and those in
    `sparse` may be SciPy sparse matrices. With `fitted`, they are read as an earlier call read
    its own. `aliases` renames them in messages, and `recipes` make them from their columns.
    """
    rules = Rules(shiftable, fitted, categorical, sparse, aliases or {}, recipes or {})
    types = set(map(type, arguments.values()))
    if Selection in types:
        for argument in (name for name, value in arguments.items() if is_dask(value)):
            message = "is in Dask, which cannot go with a lazy source; make it a column of data"
            raise DataTypeError(argument, f"{rules.name(argument)} {message}")
        return SpooledRows(arguments, workers, rules)
    if Shared in types or any(map(is_dask_type, types)):
        from rpkrr._input.dask.distributed import DaskRows

        for argument in sparse:
            if scipy.sparse.issparse(arguments.get(argument)):
                message = "is a sparse matrix, which cannot go with Dask; compute the others first"
                raise DataTypeError(argument, f"{rules.name(argument)} {message}")
        return DaskRows(arguments, workers, replace(rules, sparse=()))
    return RowsInMemory(arguments, workers, rules)


def parsed_once(arguments: dict[str, Data]) -> dict[str, Data]:
    """Arguments in memory, taken apart, so that many calls of `open_rows` can share that work."""
    rules = Rules((), None, (), (), {})
    each = arguments.items()
    return {
        k: value if isinstance(value, Selection) else rules.parse(k, value) for k, value in each
    }
