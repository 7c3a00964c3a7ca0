"""What `kernel_ridge` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpkrr._passes.survey import PILOT_ROWS
from rpkrr._results import display, pictures
from rpkrr._results.prediction import Fitted, NewRows, Predictor
from rpkrr._runtime.types import Array, Data, IntervalKind, PerResponse, Progress, Scale
from rpkrr._storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class KernelRidgeFit(Stored, tag="fit"):
    """A sketched kernel ridge fit. With k responses, the fields marked * have a last axis of k.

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

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        curve, digest = fields.pop("_curve"), fields.pop("_outline")
        return fields | {
            "_predictor": Predictor((Fitted(np.arange(len(curve.origin)), curve, digest),))
        }

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["x"].labels

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._predictor.inputs["y"].labels

    def predict(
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
        """Return the fitted mean at each row: shape (m,), or (m, k) for k responses.

        `given` is for the fit of a test that had it. Without `offset`, that is taken as 0.
        scale="link" gives the linear predictor instead.
        """
        arguments = {"x": x, "covariates": covariates, "given": given, "offset": offset}
        new = NewRows(arguments, n_threads, progress)
        return self._predictor.predict(new, scale)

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

    def plot(self, column: int | str = 0, response: int | str = 0, **options: Any) -> Any:
        """Draw the curve with its band; see `rpkrr.plot.curve`."""
        return self._draw(column, pictures.index("response", response, self.y_names), **options)

    def _draw(self, column: int | str, k: int, ax: Any = None, **options: Any) -> Any:
        from rpkrr._results import drawing

        j, sampled = pictures.index("column", column, self.x_names), self.n > PILOT_ROWS
        part, place = self._predictor.part_of(k)
        picture = pictures.curve_picture(part, j, place, sampled=sampled, **options)
        return drawing.curve(picture, ax)

    def _summary(self) -> display.Summary:
        title = f"Kernel ridge fit of {display.names(self.y_names)}"
        fields = {"lam": self.lam, "df": self.df, "noise_var": self.noise_var}
        notes = [display.setting(self.n, self.sketch_size, self._kernel, self.errors, self.family)]
        if np.ndim(self.lam) == 0:
            notes += display.coefficients(self.coef_names, self.coef, self.coef_stderr)
        title += f" on {display.names(self.x_names)}"
        return display.Summary(title, self.y_names, display.numbers(fields), notes)

    @property
    def _kernel(self) -> str:
        return " or ".join(dict.fromkeys(part.curve.kernel for part in self._predictor.parts))

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
