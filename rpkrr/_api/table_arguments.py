"""The part that each column of a table plays, for the functions whose options may name columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rpkrr._input.dataframe import DataTable
from rpkrr._results.additive import TableSource
from rpkrr._runtime.types import Data

#: The options that have a value for each row, and so may name columns instead.
ROW_OPTIONS = ("covariates", "given", "offset", "groups", "weights")


@dataclass(frozen=True)
class TableArguments:
    """The positions of the `tested` columns, and "y" and the row options as `arguments`.

    `named` has the positions of the columns that each of those named.
    """

    tested: list[int]
    arguments: dict[str, Data]
    named: dict[str, list[int]]

    def source(self, table: DataTable) -> TableSource:
        names = (
            tuple(table.names[j] for j in self.named.get(option, ()))
            for option in TableSource.OPTIONS
        )
        return TableSource(table.library, *names)


def row_options(table: DataTable, options: dict[str, Any]) -> TableArguments:
    """Those options alone, with no column tested."""
    arguments, named = {}, {}
    for option in ROW_OPTIONS:
        positions = table.named(option, options.get(option))
        if positions:
            arguments[option], named[option] = table.select(positions), positions
        elif positions is None and options.get(option) is not None:
            arguments[option] = options[option]
    return TableArguments([], arguments, named)


def table_arguments(
    table: DataTable, response: Any, columns: Sequence[Any] | None, options: dict[str, Any]
) -> TableArguments:
    """By default, the columns that are not otherwise used are tested."""
    position, found = table.position("response", response), row_options(table, options)
    arguments, named = (
        {"y": table.column(position)} | found.arguments,
        {"y": [position]} | found.named,
    )
    if columns is None:
        used = set().union(*named.values())
        tested = [j for j in range(len(table.labels)) if j not in used]
    else:
        tested = table.positions("columns", columns)
    if not tested or len(set(tested)) < len(tested):
        raise ValueError("columns must hold at least one column besides response, and none twice")
    return TableArguments(tested, arguments, named)
