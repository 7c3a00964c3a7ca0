"""What `kernel_ridge` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rpkrr._input.columns import from_dict
from rpkrr._input.dataframe import DataTable
from rpkrr._results import display, pictures
from rpkrr._results.pictures import EVERY_COLUMN
from rpkrr._results.prediction import NewRows, Predictor
from rpkrr._results.reports import Reports, is_table
from rpkrr._results.variables import Variable
from rpkrr._runtime.types import Array, Data, IntervalKind, PerResponse, Progress, Scale, Unknown


@dataclass(frozen=True, eq=False, repr=False)
class KernelRidgeFit(Reports):
    """A sketched kernel ridge fit. With k responses, the fields marked * have a last axis of k.

    With one response it has `effect`, `contrast` and the like. Their `data` is x; or a table that
    holds the fit's columns under their names.

    Attributes
    ----------
    lam : *
        The penalty λ, or 0 if nothing is penalised. scikit-learn's alpha is nλ.
    df : *
        The trace of the smoother, counting the unpenalised terms.
    noise_var : *
        As given, or else the residual sum of squares over n − df. Under a family, the dispersion.
    explained : *
        The share of the null model's residual variance that the curve removes, adjusted for df.
        Under a family, that is the variance of the working residuals.
    coef, coef_stderr : *
        The covariates' coefficients and standard errors, in the order of `coef_names`. One that
        is aliased is NaN.
    gcv_lams, gcv_scores : *
        The GCV criterion along a grid of λ, which all responses share.
    max_lag : *
        The last lag that errors="hac" used, else None.
    theta : *
        The negative binomial's size, else None. It is infinite if y is not overdispersed.
    power : *
        Tweedie's power, else None.
    """

    __module__ = "rpkrr"
    lam: PerResponse
    df: PerResponse
    noise_var: PerResponse
    explained: PerResponse
    n: int
    sketch_size: int
    errors: str
    max_lag: PerResponse
    coef: Array
    coef_stderr: Array
    coef_names: tuple[str, ...]
    gcv_lams: Array
    gcv_scores: Array
    _predictor: Predictor
    family: str = field(default="gaussian", kw_only=True)
    theta: PerResponse = field(default=None, kw_only=True)
    power: PerResponse = field(default=None, kw_only=True)
    _likelihoods: Array | None = field(default=None, kw_only=True)
    _omitted: int = field(default=0, kw_only=True)

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["x"].labels

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["y"].labels

    def _new_rows(self, data: Data, **given: Data) -> NewRows:
        arguments = {"x": data, "covariates": None, "given": None} | given
        if is_table(data):
            table, inputs = DataTable(data), self._predictor.inputs
            for name, value in arguments.items():
                names = inputs[name].names if name in inputs else None
                if isinstance(value, str):
                    arguments[name] = table.select([table.position(name, value)])
                elif names and (name == "x" or value is None) and set(names) <= set(table.names):
                    arguments[name] = table.needed(names)
        return NewRows(arguments, None, "auto")

    def predict(
        self,
        x: Data,
        covariates: Data = None,
        *,
        given: Data = None,
        offset: Data = None,
        scale: Scale = "response",
        unknown: Unknown = "raise",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the fitted mean at each row: shape (m,), or (m, k) for k responses.

        `x` may be a dict that holds the fit's columns by name. `given` is for the fit of a test
        that had it. Without `offset`, that is taken as 0. scale="link" gives the linear predictor
        instead. `unknown` is as in `AdditiveFit.predict`.

        Outside its column's range the default curve goes on as the line through its values at the
        middle of that range and at the nearer end. Rows far outside bring a warning.
        """
        arguments = {"x": x, "covariates": covariates, "given": given, "offset": offset}
        new = NewRows(arguments, n_threads, progress)
        if isinstance(x, Mapping):
            table = from_dict(x, "x")
            new = self._new_rows(table, covariates=covariates, given=given, offset=offset)
            new = replace(new, n_threads=n_threads, progress=progress)
        return self._predictor.predict(new, scale, unknown)

    def standard_error(
        self,
        x: Data,
        covariates: Data = None,
        *,
        given: Data = None,
        offset: Data = None,
        scale: Scale = "response",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the standard error of `predict`, with an allowance for smoothing bias."""
        arguments = {"x": x, "covariates": covariates, "given": given, "offset": offset}
        new = NewRows(arguments, n_threads, progress)
        return self._predictor.standard_error(new, scale)

    def interval(
        self,
        x: Data,
        covariates: Data = None,
        *,
        level: float = 0.95,
        kind: IntervalKind = "pointwise",
        given: Data = None,
        offset: Data = None,
        weights: Data = None,
        scale: Scale = "response",
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> tuple[Array, Array]:
        """Return lower and upper bounds for the mean, under the fit's error model.

        "pointwise" coverage is close to `level` on average over x, and lower at sharp peaks. A
        "simultaneous" band holds the whole curve, over the range of x. A "prediction" interval
        holds a new Gaussian y, whose row has these `weights`. Where the fit's residuals showed
        unequal variance, its width follows that.
        """
        arguments = {"x": x, "covariates": covariates, "given": given, "offset": offset}
        new = NewRows(arguments | {"weights": weights}, n_threads, progress)
        return self._predictor.interval(new, scale, level, kind, self.noise_var)

    def derivative(
        self, x: Data, *, n_threads: int | None = None, progress: Progress = "auto"
    ) -> tuple[Array, Array]:
        """Return the slope in x's one column and its standard error, on the link's scale.

        If x is a time, the slope is per second.
        """
        return self._predictor.derivative(NewRows({"x": x}, n_threads, progress))

    def plot(
        self, column: int | str = EVERY_COLUMN, response: int | str = 0, **options: Any
    ) -> Any:
        """Draw the curve with its band; see `rpkrr.plot.curve`."""
        return self._draw(column, pictures.index("response", response, self.y_names), **options)

    def _draw(self, column: int | str, k: int, ax: Any = None, **options: Any) -> Any:
        from rpkrr._results import drawing

        j = pictures.index("column", column, self.x_names)
        (part, place), of_pair = (
            self._predictor.part_of(k),
            column is EVERY_COLUMN and len(self.x_names) == 2,
        )
        as_effect = options.get("scale") == "ratio" or bool({"by", "reference"} & set(options))
        if as_effect or (of_pair and part.terms is not None):
            alone, shown = (
                part.of_response(place),
                [0, 1] if of_pair and "by" not in options else [j],
            )
            options = {
                k: v for k, v in options.items() if k != "null" and (k, v) != ("scale", "response")
            }
            picture = pictures.effect_picture(
                alone, [Variable("x", j, alone) for j in shown], **options
            )
            return drawing.effect(picture, ax)
        return drawing.curve(pictures.curve_picture(part, j, place, **options), ax)

    def _summary(self, whole: bool) -> display.Summary:
        title = (
            f"Kernel ridge fit of {display.names(self.y_names)} on {display.names(self.x_names)}"
        )
        fields = {
            "lam": self.lam,
            "df": self.df,
            "noise_var": self.noise_var,
            "explained": self.explained,
        }
        fields |= {k: v for k in ("theta", "power") if (v := getattr(self, k)) is not None}
        columns = {k: display.figures(np.atleast_1d(v)[: display.ROWS]) for k, v in fields.items()}
        tables, kernel = (
            [display.by_response(self.y_names, columns)],
            f"{self._kernel} kernel, sketch size {self.sketch_size}",
        )
        if len(self.y_names) > 1:
            return display.Summary(
                title,
                tables,
                [display.setting(self.n, self._omitted, self.errors, self.family), kernel],
            )
        return display.Summary(
            title, tables + self._coefficient_tables(whole), [*self._notes(), kernel]
        )

    @property
    def _kernel(self) -> str:
        return " or ".join(dict.fromkeys(part.curve.kernel for part in self._predictor.parts))
