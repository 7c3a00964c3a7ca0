"""What `kernel_ridge` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._passes.survey import PILOT_ROWS
from rpkrr._results import display, pictures
from rpkrr._results.curve import Curve, Prediction
from rpkrr._results.digest import DataDigest
from rpkrr._runtime import checks
from rpkrr._runtime.types import Array, Data, PerResponse, Progress
from rpkrr._runtime.workers import start_workers
from rpkrr._storage import Stored, renamed


@dataclass(frozen=True, eq=False, repr=False)
class KernelRidgeFit(Stored, tag="fit"):
    """A sketched kernel ridge fit. With k responses, the fields marked * have a last axis of k.

    Attributes
    ----------
    lam : *
        The penalty λ; scikit-learn's alpha is nλ.
    df : *
        The trace of the smoother, counting the unpenalised terms.
    noise_var : *
        As given, or else the residual sum of squares over n − df.
    explained : *
        The share of the null model's residual variance that the curve removes, adjusted for df.
    coef, coef_stderr : *
        The covariates' coefficients and standard errors, in the order of `coef_names`.
    gcv_lams, gcv_scores : *
        The GCV criterion along a grid of λ, which all responses share.
    max_lag : *
        The last lag that errors="hac" used, else None.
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
    _curve: Curve
    _digest: DataDigest

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return renamed(fields, _outline="_digest")

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._curve.inputs["x"].labels

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._curve.inputs["y"].labels

    def _at(
        self,
        x: Data,
        covariates: Data,
        with_errors: bool,
        n_threads: int | None,
        progress: Progress,
    ) -> Prediction:
        if (covariates is None) == ("covariates" in self._curve.inputs):
            state = "must be given, as" if covariates is None else "cannot be used, as none"
            raise ValueError(f"covariates {state} were given to the fit")
        arguments = {"x": x} if covariates is None else {"x": x, "covariates": covariates}
        with start_workers(n_threads, progress) as workers:
            return self._curve.predict(arguments, with_errors, workers)

    def _shaped(self, values: Array) -> Array:
        return np.ascontiguousarray(values[:, 0] if self._curve.inputs["y"].flat else values)

    def predict(
        self,
        x: Data,
        covariates: Data = None,
        *,
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the fitted mean at each row: shape (m,), or (m, k) for k responses."""
        return self._shaped(self._at(x, covariates, False, n_threads, progress).values)

    def standard_error(
        self,
        x: Data,
        covariates: Data = None,
        *,
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the standard error of `predict`, with an allowance for smoothing bias."""
        return self._shaped(self._at(x, covariates, True, n_threads, progress).errors)

    def interval(
        self,
        x: Data,
        covariates: Data = None,
        *,
        level: float = 0.95,
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> tuple[Array, Array]:
        """Return lower and upper pointwise bounds for the mean, under the fit's error model.

        Coverage is close to `level` on average over x, and lower at sharp peaks.
        """
        level = checks.fraction("level", level)
        found = self._at(x, covariates, True, n_threads, progress)
        reach = found.errors * self._curve.uncertainty.critical_value(level)
        return self._shaped(found.values - reach), self._shaped(found.values + reach)

    def plot(self, column: int | str = 0, response: int | str = 0, **options: Any) -> Any:
        """Draw the curve with its band; see `rpkrr.plot.curve`."""
        return self._draw(column, pictures.index("response", response, self.y_names), **options)

    def _draw(self, column: int | str, k: int, ax: Any = None, **options: Any) -> Any:
        from rpkrr._results import drawing

        j, sampled = pictures.index("column", column, self.x_names), self.n > PILOT_ROWS
        picture = pictures.curve_picture(
            self._curve, self._digest, j, k, sampled=sampled, **options
        )
        return drawing.curve(picture, ax)

    def _summary(self) -> display.Summary:
        title = f"Kernel ridge fit of {display.names(self.y_names)}"
        fields = {"lam": self.lam, "df": self.df, "noise_var": self.noise_var}
        notes = [self._setting()]
        if np.ndim(self.lam) == 0:
            terms = zip(self.coef_names[:8], self.coef, self.coef_stderr, strict=False)
            notes += [f"{name}: {value:.4g} ± {error:.2g}" for name, value, error in terms]
        title += f" on {display.names(self.x_names)}"
        return display.Summary(title, self.y_names, display.numbers(fields), notes)

    def _setting(self) -> str:
        kernel = self._curve.kernel
        return (
            f"n = {self.n:,}, sketch size {self.sketch_size}, {kernel} kernel, {self.errors} errors"
        )

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
