"""What `additive_model` returns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._input.dataframe import DataTable
from rpkrr._results import display, pictures, tables
from rpkrr._results.prediction import NewRows, Predictor
from rpkrr._runtime.types import Array, Data, IntervalKind, Progress, Scale
from rpkrr._storage import Stored


@dataclass(frozen=True)
class TableSource(Stored, tag="source"):
    """The `library` of the fitted table, and the names of the columns that options named."""

    library: str
    covariates: tuple[str, ...]
    offset: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class StoredTerm(Stored, tag="term"):
    """A function of these `columns` of x. Its part of X begins at `start`, with mean `centre`."""

    name: str
    columns: tuple[int, ...]
    start: int
    centre: Array


def _select(table: DataTable, names: tuple[str, ...], advice: str = "") -> Data:
    if missing := [name for name in names if name not in table.names]:
        raise ValueError(f"data lacks the column {missing[0]!r}, which the fit uses{advice}")
    return table.select([table.names.index(name) for name in names])


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveFit(Stored, tag="additive"):
    """An additive model. It prints as its `table`.

    Attributes
    ----------
    table
        `screen`'s columns and each term's `df`, with a row for each term, tested given all the
        others. `effect_size` is the share that it removes of the variance that they leave.
    df
        The trace of the smoother, counting the unpenalised terms.
    noise_var
        As given, or else the residual sum of squares over n − df. Under a family, the dispersion.
    explained
        The share of the residual variance that the curves remove beyond their lines.
    coef, coef_stderr
        The covariates' coefficients and standard errors, in the order of `coef_names`.
    max_lag, theta
        As in `KernelRidgeFit`.
    """

    __module__ = "rpkrr"
    df: float
    noise_var: float
    explained: float
    n: int
    family: str
    errors: str
    max_lag: int | None
    coef: Array
    coef_stderr: Array
    coef_names: tuple[str, ...]
    _table: tuple[tuple[str, list[Any]], ...]
    _terms: tuple[StoredTerm, ...]
    _source: TableSource
    _predictor: Predictor
    theta: float | None = None

    @property
    def table(self) -> Any:
        return tables.table_of(self._source.library, dict(self._table))

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["x"].labels

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["y"].labels

    def _arguments(self, data: Data, covariates: Data, offset: Data) -> dict[str, Data]:
        table, source = DataTable(data), self._source
        if covariates is None and source.covariates:
            covariates = _select(table, source.covariates)
        if offset is None and source.offset:
            offset = _select(table, source.offset, "; pass offset=0 to leave it out")
        elif isinstance(offset, str):
            offset = table.select([table.position("offset", offset)])
        return {"x": _select(table, self.x_names), "covariates": covariates, "offset": offset}

    def predict(
        self,
        data: Data,
        *,
        covariates: Data = None,
        offset: Data = None,
        scale: Scale = "response",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the fitted mean at each row of a table, or with scale="link" the linear predictor.

        Covariates and an offset that the fit named are read from `data`. `offset` may also be a
        column's name, an array or a number. If the fit's was an array, it is 0 by default.
        """
        new = NewRows(self._arguments(data, covariates, offset), n_threads, progress)
        return self._predictor.predict(new, scale)

    def standard_error(
        self,
        data: Data,
        *,
        covariates: Data = None,
        offset: Data = None,
        scale: Scale = "response",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the standard error of `predict`, with an allowance for smoothing bias."""
        new = NewRows(self._arguments(data, covariates, offset), n_threads, progress)
        return self._predictor.standard_error(new, scale)

    def interval(
        self,
        data: Data,
        *,
        level: float = 0.95,
        kind: IntervalKind = "pointwise",
        covariates: Data = None,
        offset: Data = None,
        weights: Data = None,
        scale: Scale = "response",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> tuple[Array, Array]:
        """Return lower and upper bounds, as `KernelRidgeFit.interval` does."""
        if isinstance(weights, str):
            table = DataTable(data)
            weights = table.select([table.position("weights", weights)])
        arguments = self._arguments(data, covariates, offset) | {"weights": weights}
        new = NewRows(arguments, n_threads, progress)
        return self._predictor.interval(new, scale, level, kind, self.noise_var)

    def plot(
        self,
        term: int | str | None = None,
        *,
        level: float = 0.95,
        trim: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw each term's partial effect on the link's scale, centred on the data.

        Returns the figure. With `term`, a name or a position, draws that one and returns its axes.
        """
        from rpkrr._results import drawing

        (fitted,), table = self._predictor.parts, dict(self._table)
        chosen = self._terms
        if term is not None:
            chosen = (chosen[pictures.index("term", term, [one.name for one in chosen])],)
        elif ax is not None:
            raise ValueError("ax holds one term; say which with term")
        found = []
        for one in chosen:
            row = table["column"].index(one.name)
            title = f"effect p = {display.probability(table['effect_log_pvalue'][row])}"
            if not math.isnan(linearity := table["linearity_log_pvalue"][row]):
                title += f"\nlinearity p = {display.probability(linearity)}"
            partial = pictures.PartialEffect(fitted, one.columns, one.start, one.centre)
            found.append(partial.picture(title, level, trim))
        return drawing.effects(found) if term is None else drawing.effect(found[0], ax)

    def _summary(self) -> display.Summary:
        table = dict(self._table)
        columns = {
            "df": [f"{df:.2f}" for df in table["df"]],
            "effect_size": [f"{size:.3g}" for size in table["effect_size"]],
        }
        for kind in ("effect", "linearity"):
            logs = np.array(table[f"{kind}_log_pvalue"])
            columns[f"{kind}_pvalue"] = list(map(display.probability, logs))
            columns[f"{kind}_adjusted"] = [f"{p:.3g}" for p in table[f"{kind}_adjusted"]]
        columns = {"column": table["column"]} | {
            name: ["" if cell == "nan" else cell for cell in cells]
            for name, cells in columns.items()
        }
        notes = [f"n = {self.n:,}, df = {self.df:.1f}, {self.family} family, {self.errors} errors"]
        notes += display.coefficients(self.coef_names, self.coef, self.coef_stderr)
        return display.Summary(
            f"Additive model of {self.y_names[0]}", (), columns, notes, len(table["column"])
        )

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
