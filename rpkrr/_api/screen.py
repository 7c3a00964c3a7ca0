"""Test every column of a table against one response."""

from collections.abc import Sequence
from typing import Any

from rpkrr._api.column_tests import test_columns
from rpkrr._input.dataframe import DataTable
from rpkrr._results import multiplicity, tables
from rpkrr._runtime.types import Data, NanPolicy, Progress


def screen(
    data: Data,
    response: str,
    *,
    columns: Sequence[str] | None = None,
    adjust: multiplicity.Adjustment = "holm",
    nan_policy: NanPolicy = "raise",
    progress: Progress = "auto",
    **options: Any,
) -> Any:
    """Test each column of a table for an effect on the response, and for linearity.

    Parameters
    ----------
    data : pandas, Polars, PyArrow or Dask table
    response : str, or a column label of any other type
    columns : sequence of labels, optional
        By default, all that are not otherwise used. One of labels gets the classical test of a
        factor, and no test of linearity.
    adjust : "holm" or "fdr"
        Control the chance of any false alarm (Holm), or the false discovery rate (Benjamini
        and Hochberg), among the effect tests and among the linearity tests.
    nan_policy : "raise" or "omit"
        With "omit", each column is tested on the rows where it and the response are present.
    **options
        Passed to `distance_test`. `covariates`, `given`, `offset`, `groups` and `weights` may name
        columns.

    Returns
    -------
    A table of data's library (pandas for Dask), with a row for each column: `column`; `n`, the
    rows used; `effect_size`, the adjusted share of variance that the curve explains;
    `effect_pvalue`, `effect_adjusted`, `linearity_pvalue`, `linearity_adjusted`;
    `effect_log_pvalue`, `linearity_log_pvalue`; `effect_distance` and `linearity_distance`, each
    with the `_lower` and `_upper` ends of its 95% interval; and `note`, why any test is missing.

    Examples
    --------
    >>> import pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> data = pd.DataFrame(rng.standard_normal((2000, 4)), columns=["a", "b", "c", "y"])
    >>> data["y"] += data["a"] + data["b"] ** 2 / 2
    >>> table = rpkrr.screen(data, "y")
    >>> (table["effect_adjusted"] < 0.01).tolist(), (table["linearity_adjusted"] < 0.01).tolist()
    ([True, True, False], [False, True, False])
    """
    multiplicity.check_adjustment(adjust)
    table = DataTable(data)
    found = test_columns(table, response, columns, progress, options | {"nan_policy": nan_policy})
    return tables.table_of(table.library, tables.columns_of([one.row() for one in found], adjust))
