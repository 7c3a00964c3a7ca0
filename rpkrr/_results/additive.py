"""What `additive_model` and `gam` return."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any, ClassVar, Protocol, get_args

import numpy as np

from rpkrr._input.columns import from_dict, text_of
from rpkrr._input.dataframe import DataTable
from rpkrr._input.table import Block
from rpkrr._results import display, effects, multiplicity, one_row, pictures, tables
from rpkrr._results.estimates import Estimates
from rpkrr._results.prediction import NewRows, Predictor
from rpkrr._results.reports import UNREAD, Reports
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._results.transformed import transformed_axis
from rpkrr._results.variables import Variable
from rpkrr._runtime import checks
from rpkrr._runtime.errors import earlier_release
from rpkrr._runtime.types import (
    Array,
    BandKind,
    Data,
    EffectScale,
    IntervalKind,
    Progress,
    RandomMode,
    Scale,
    Unknown,
)


@dataclass(frozen=True)
class TableSource:
    """The `library` of the fitted table, and the names of the columns that each argument named."""

    OPTIONS: ClassVar = "covariates", "offset", "y", "weights", "groups"
    library: str
    covariates: tuple[str, ...]
    offset: tuple[str, ...]
    y: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()


class Call(Protocol):
    """The call that made a fit."""

    @property
    def adjust(self) -> str: ...

    @property
    def tolerance(self) -> float: ...

    @property
    def errors(self) -> str: ...

    def check(
        self, arguments: dict[str, Data], n_threads: int | None, progress: Progress
    ) -> list[tables.Row]: ...


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveFit(Reports):
    """An additive model. It prints as its `table` and its `coefficients`.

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
        Under a formula they are those of its linear terms.
    random_sd
        The standard deviation of each random effect, on the link's scale: "g" for an intercept, and
        "x | g" for a slope.
    random_covariance
        For each random factor, the covariance of a level's effects, in the formula's order.
    marginal_log_likelihood
        That at the fit, with the random effects integrated out.
    max_lag, theta, power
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
    _source: TableSource
    _predictor: Predictor
    theta: float | None = None
    power: float | None = None
    _likelihoods: Array | None = None
    _omitted: int = 0
    _call: Call | None = None
    _random_sd: tuple[tuple[str, float], ...] = ()
    _log_pvalues: tuple[tuple[str, float], ...] = ()
    _random_covariance: tuple[tuple[str, Array], ...] = ()

    @property
    def table(self) -> Any:
        return tables.table_of(self._source.library, dict(self._table))

    @property
    def random_sd(self) -> dict[str, float]:
        return dict(self._random_sd)

    @property
    def random_covariance(self) -> dict[str, Array]:
        return {name: matrix.copy() for name, matrix in self._random_covariance}

    @property
    def marginal_log_likelihood(self) -> float:
        if not self._random_sd:
            return float(np.asarray(self.log_likelihood).item())
        if self._fitted.curve.design.factors.fixed:
            raise ValueError("beside absorbed factors there is no marginal_log_likelihood")
        if self._likelihoods is None or len(self._likelihoods) < 5:
            raise earlier_release("marginal likelihood")
        return float(self._likelihoods[4].item())

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["x"].own_labels

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["y"].labels

    @property
    def _columns_read(self) -> dict[str, Sequence[str]]:
        source = self._source
        return {"x": self.x_names, "covariates": source.covariates, "offset": source.offset}

    @property
    def _weights_name(self) -> str | None:
        return next(iter(self._source.weights), None)

    def _coefficients(self, level: float) -> tuple[list[str], Estimates]:
        """Those that are a row of the table have its p-value."""
        names, found = super()._coefficients(level)
        of_table = dict(self._log_pvalues)
        logs = [of_table.get(name, own) for name, own in zip(names, found.log_pvalue, strict=True)]
        return names, replace(found, log_pvalue=np.array(logs))

    def _arguments(self, data: Data, **given: Data) -> dict[str, Data]:
        """Each argument that is None is read from the columns that the fit named, if any."""
        if isinstance(data, Mapping):  # Its other entries may be of any kind.
            named = [getattr(self._source, option) for option in TableSource.OPTIONS]
            wanted = {
                *self.x_names,
                *chain(*named),
                *(v for v in given.values() if isinstance(v, str)),
            }
            data = from_dict({k: v for k, v in data.items() if text_of(k) in wanted}, "data")
        table = DataTable(data)
        arguments = {"x": table.needed(self.x_names)}
        for name, value in ({"covariates": None, "offset": None} | given).items():
            if value is UNREAD:
                continue
            if value is None and (names := getattr(self._source, name, ())):
                is_optional = name == "offset" and "y" not in given  # Else it is part of the fit.
                value = table.needed(names, "; pass offset=0 to leave it out" * is_optional)
            elif isinstance(value, str):
                value = table.select([table.position(name, value)])
            arguments[name] = value
        return arguments

    def _new_rows(self, data: Data, **given: Data) -> NewRows:
        offset = self._predictor.inputs.get("offset")
        makes_offset = given.get("offset") is None and bool(offset and offset.recipe)
        return NewRows(self._arguments(data, **given), None, "auto", makes_offset)

    def _predicting(self, data: Data, random: str, **given: Data) -> tuple[Predictor, NewRows]:
        predictor = self._predictor.with_random(random)
        return predictor, self._new_rows(data, **given | self._unread(predictor))

    def _one_row(self, data: Data) -> Block | None:
        """None, unless the data are one row of plain values."""
        if (row := one_row.values_by_name(data)) is None:
            return None
        inputs, read, values = self._predictor.inputs, self._columns_read, {}
        for argument in inputs.keys() & read.keys():
            names = read[argument]
            own = [row.get(name) for name in names]
            values[argument] = one_row.encoded(inputs[argument], own) if names else None
        return None if any(one is None for one in values.values()) else Block(values)  # type: ignore[arg-type]

    def predict(
        self,
        data: Data,
        *,
        covariates: Data = None,
        offset: Data = None,
        scale: Scale = "response",
        random: RandomMode = "levels",
        unknown: Unknown = "raise",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the fitted mean at each row of a table, or with scale="link" the linear predictor.

        `data` may also be a lazy source, or a dict of columns or of one row's values.

        `unknown` is for a row that has a gap, or a level that the fit never saw: "raise" an error,
        give "nan", or "average" each term that needs the value over the fitted rows. An offset has
        no average, so a gap in it gives NaN.

        Covariates and an offset that the fit named are read from `data`. `offset` may also be a
        column's name, an array or a number. If the fit's was an array, it is 0 by default.

        `random` takes any random effects at each row's own "levels", of which a new one predicts 0;
        at "zero", for a typical level; or on "average", for the population's mean. The last two
        need no column of levels, unless others are absorbed.

        Outside its column's range a curve goes on as the line through its values at the middle of
        that range and at the nearer end. Rows far outside bring a warning.
        """
        is_plain = covariates is offset is n_threads is None and progress == "auto"
        if is_plain and random == "levels" and unknown in get_args(Unknown):
            block = self._one_row(data)
            if block is not None and (mean := self._predictor.of_one_row(block, scale)) is not None:
                return mean
        predictor, new = self._predicting(data, random, covariates=covariates, offset=offset)
        new = replace(new, n_threads=n_threads, progress=progress)
        return predictor.predict(new, scale, unknown)

    def standard_error(
        self,
        data: Data,
        *,
        covariates: Data = None,
        offset: Data = None,
        scale: Scale = "response",
        random: RandomMode = "levels",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the standard error of `predict`, with an allowance for smoothing bias."""
        predictor, new = self._predicting(data, random, covariates=covariates, offset=offset)
        return predictor.standard_error(replace(new, n_threads=n_threads, progress=progress), scale)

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
        random: RandomMode = "levels",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> tuple[Array, Array]:
        """Return lower and upper bounds, as `KernelRidgeFit.interval` does."""
        given = {} if weights is None else {"weights": weights}
        predictor, new = self._predicting(
            data, random, covariates=covariates, offset=offset, **given
        )
        return predictor.interval(
            replace(new, n_threads=n_threads, progress=progress), scale, level, kind, self.noise_var
        )

    def check(
        self,
        data: Data,
        *,
        covariates: Data = None,
        offset: Data = None,
        groups: Data = None,
        weights: Data = None,
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """Test each pair of columns whose interaction the model leaves out, strongest first.

        The model is fitted to `data` again, with the same options. Those that were arrays, and not
        names of columns, must be given again. The table has `column`, `pvalue`, `adjusted`,
        `log_pvalue`, `distance` and `note`.
        """
        if self._call is None:
            raise earlier_release("record of its call")
        arguments = self._arguments(
            data, covariates=covariates, offset=offset, groups=groups, weights=weights, y=None
        )
        fitted, had = self._fitted, {"covariates": "covariates" in self._predictor.inputs}
        had |= {
            "offset": fitted.has_offset,
            "weights": fitted.weighted,
            "groups": self._call.errors == "cluster",
        }
        for name in had:
            if had[name] and arguments[name] is None:
                raise ValueError(
                    f"{name} must be passed as {name}=..., since it is no column of data"
                )
        rows = self._call.check(
            {k: v for k, v in arguments.items() if v is not None}, n_threads, progress
        )
        return tables.table_of(
            self._source.library, tables.columns_of_pairs(rows, self._call.adjust)
        )

    def _title(self, term: StoredTerm) -> str:
        table = dict(self._table)
        row, kinds = table["column"].index(term.name), ("effect", "linearity")
        logs = {kind: table[f"{kind}_log_pvalue"][row] for kind in kinds}
        title = "\n".join(
            f"{kind} p = {display.probability(log)}"
            for kind, log in logs.items()
            if not math.isnan(log)
        )
        return (
            title.replace("effect", "interaction")
            if term.name.startswith("ti(") or (":" in term.name and len(term.columns) > 1)
            else title
        )

    def plot(
        self,
        term: int | str | tuple[Any, Any] | None = None,
        *,
        by: Any = None,
        reference: Any = None,
        scale: EffectScale = "link",
        kind: BandKind = "pointwise",
        level: float = 0.95,
        trim: bool = True,
        trends: bool = False,
        transformed: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw the `effect` of each term's columns, and return the figure.

        With `term`, draws that one and returns its axes. It is a row of the table, by name or by
        position; a column; or a tuple of two. A number beside a factor is a line for each level,
        and `plot("arm", by="dose", reference="placebo")` is their difference. Two numbers are a
        surface, which is grey where there are no data. `trim` leaves out the outer 0.5% of a column
        where they would take up more than a tenth of the axis. `trends` marks where a curve is
        shown to rise and to fall, and each turn between those with its interval. With
        `transformed`, a term such as `s(log(income))` is drawn against `log(income)`.
        """
        from rpkrr._results import drawing

        fitted = self._fitted
        options: dict[str, Any] = {"by": by, "reference": reference, "scale": scale, "kind": kind}
        terms = [one for one in fitted.terms or () if len(one.columns) <= 2 and one.argument == "x"]
        held = {
            one.columns: [Variable(one.argument, j, fitted) for j in one.columns] for one in terms
        }
        if term is None and (ax is not None or by is not None or reference is not None):
            raise ValueError("ax, by and reference are for one term; say which with term")
        chosen = list(held.values())
        if isinstance(term, int) and str(term) not in self.x_names:
            chosen = [held[terms[checks.integer("term", term, 0, len(terms) - 1)].columns]]
        elif term is not None:
            chosen = [effects.targets_of(fitted, term)]
        if not chosen:
            raise ValueError("no term of this fit can be drawn alone; say which columns with term")
        found = []
        for targets in chosen:
            # Among all the terms' panels, only the curves are marked.
            is_curve = len(targets) == 1 and targets[0].values(2) is None
            options["trends"] = trends and (term is not None or is_curve)
            own = [one for one in terms if set(held[one.columns]) == set(targets)]
            if checks.flag("transformed", transformed):
                options["axis"] = transformed_axis(fitted, targets, required=term is not None)
            title = self._title(own[0]) if len(own) == 1 and by is None else ""
            found.append(
                pictures.effect_picture(
                    fitted, targets, title=title, level=level, trim=trim, **options
                )
            )
        return drawing.effects(found) if term is None else drawing.effect(found[0], ax)

    def _tests(self, kind: str) -> display.Table:
        """Every term's effect; or the linearity of those that have that test."""
        table, adjust = dict(self._table), self._call.adjust if self._call else "holm"
        logs = np.array(table[f"{kind}_log_pvalue"])
        with np.errstate(divide="ignore"):
            adjusted = np.log(table[f"{kind}_adjusted"])
        adjusted = np.where(adjusted < -700, multiplicity.log_adjusted(logs, adjust), adjusted)
        columns = {kind: table["column"]}
        if kind == "effect":
            columns["df"] = [f"{df:.2f}" for df in table["df"]]
        columns["p-value"] = list(map(display.probability, logs))
        columns["adjusted"] = list(map(display.probability, adjusted))
        if (name := f"{kind}_distance") in table:
            columns["distance"] = display.figures(table[name], 3)
            columns["95% interval"] = display.intervals(
                table[f"{name}_lower"], table[f"{name}_upper"]
            )
        shown = ~np.isnan(logs) | (kind == "effect")
        return display.Table({k: list(compress(v, shown)) for k, v in columns.items()})

    def _summary(self, whole: bool) -> display.Summary:
        table, reasons = dict(self._table), dict[str, list[str]]()
        for name, note in zip(table["column"], table["note"], strict=True):
            if note and " has no line" not in note:
                reasons.setdefault(note, []).append(name)
        notes = self._notes() + [f"{', '.join(names)}: {note}" for note, names in reasons.items()]
        if self._random_sd:
            notes.append(
                "standard deviations: " + ", ".join(f"{k} {sd:.4g}" for k, sd in self._random_sd)
            )
        within = (
            f", to within {self._call.tolerance:g}" if self._call and self._call.tolerance else ""
        )
        title = f"Additive model of {self.y_names[0]}; each term is tested given the others{within}"
        tests = [one for one in map(self._tests, ("effect", "linearity")) if len(one.rows) > 1]
        return display.Summary(title, [*tests, *self._coefficient_tables(whole)], notes)
