"""A fitted curve: predictions and pointwise intervals at any rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.special

from rpkrr import _display
from rpkrr._bases.basis import Basis
from rpkrr._bases.bound import Bernoulli, Bound
from rpkrr._input.encoding import Encoding
from rpkrr._input.rows import concatenate, open_rows
from rpkrr._input.table import Block, Part
from rpkrr._passes.survey import count_bad
from rpkrr._runtime import checks, limits
from rpkrr._runtime.types import Array, Data, PerResponse, Progress
from rpkrr._runtime.workers import start_workers
from rpkrr._stats.side import Side
from rpkrr._storage import Stored


@dataclass(frozen=True, eq=False)
class Curve(Stored, tag="curve"):
    """f = offset + F @ on_basis + [1, Z] @ on_side, with a last axis over the responses.

    [F, 1, Z] @ `to_coordinates` are coordinates in which the estimate's covariance is
    `covariance`: a matrix for each response, or just its diagonal. `null_side` is the null
    model's own fit, and `dof` that of the intervals' t law.
    """

    encodings: tuple[Encoding, ...]
    kernel: Bound
    basis: Basis
    side: Side
    offset: Array
    on_basis: Array
    on_side: Array
    null_side: Array
    to_coordinates: Array
    covariance: Array
    dof: Array

    @property
    def inputs(self) -> dict[str, Encoding]:
        return {encoding.argument: encoding for encoding in self.encodings}

    def linear(self, block: Block, coef: Array) -> Array:
        return self.side.columns(block) @ coef[1:] + coef[0] + self.offset

    def deviation(self, coordinates: Array) -> Array:
        if self.covariance.ndim == 2:
            return np.sqrt(coordinates**2 @ self.covariance.T)
        variances = [np.einsum("ij,ij->i", coordinates @ c, coordinates) for c in self.covariance]
        return np.sqrt(np.maximum(np.column_stack(variances), 0.0))

    def at(self, block: Block, spread: bool) -> Array:
        """The values, and if asked their standard errors, stacked."""
        basis, width = self.basis, self.basis.width
        out = np.empty((1 + spread, len(block), len(self.offset)))
        step = min(basis.step, 16 * basis.matrix_step) if spread else basis.step
        folded = basis.fold(self.on_basis)
        for part in Block(block.values).split(step):
            rows, located = slice(part.position, part.position + len(part)), basis.locate(part)
            out[0, rows] = basis.apply(located, folded) + self.linear(part, self.on_side)
            if spread:
                coordinates = basis.matrix(located) @ self.to_coordinates[:width]
                coordinates += self.side.columns(part) @ self.to_coordinates[width + 1 :]
                out[1, rows] = self.deviation(coordinates + self.to_coordinates[width])
        return out


def _evaluate(curve: Curve, spread: bool, part: Part) -> list[Any]:
    """Each block's values, or the counts of its bad entries."""
    results: list[Any] = []
    for block in part.raw():
        bad = {k: v.size - np.count_nonzero(np.isfinite(v)) for k, v in block.values.items()}
        if any(bad.values()):
            results.append(bad)
            continue
        if isinstance(curve.kernel, Bernoulli):
            curve.kernel.require_inside(block.x.min(), block.x.max())
        for piece in block.split(curve.side.step(curve.basis.step)):
            part.check()
            with np.errstate(over="ignore", invalid="ignore"):
                results.append(curve.at(piece, spread))
            if not np.isfinite(results[-1]).all() or np.abs(piece.x).max() > limits.MAGNITUDE:
                raise ValueError("x or covariates lie too far from the fitted rows to predict")
    return results


@dataclass(frozen=True, eq=False)
class Outline(Stored, tag="outline"):
    """What a plot needs of the data, as the fit reads them (times in seconds from an origin).

    `quantiles` are each column's minimum, 0.5%, median, 99.5% and maximum. For one column, a
    row of `means` is a bin's mean x, then its mean residuals; one of `known` is x, then f₀.
    For several columns a known f₀ is recorded as NaN, and is not drawn.
    """

    quantiles: Array
    covariates: Array
    means: Array
    known: Array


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
    _outline: Outline

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._curve.inputs["x"].labels

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._curve.inputs["y"].labels

    def _at(
        self, x: Data, covariates: Data, spread: bool, n_threads: int | None, progress: Progress
    ) -> Array:
        curve = self._curve
        if (covariates is None) == ("covariates" in curve.inputs):
            state = "must be given, as" if covariates is None else "cannot be used, as none"
            raise ValueError(f"covariates {state} were given to the fit")
        arguments = {"x": x} if covariates is None else {"x": x, "covariates": covariates}
        with start_workers(n_threads, progress) as workers:
            rows = open_rows(arguments, workers, fitted={k: curve.inputs[k] for k in arguments})
            job = partial(_evaluate, curve, spread)
            parts = rows.reduce(job, concatenate, "predicting", ordered=True) if rows.length else []
        bad = [part for part in parts if isinstance(part, dict)]
        if bad:
            raise ValueError(count_bad({k: sum(part[k] for part in bad) for k in arguments}))
        values = np.concatenate([np.empty((1 + spread, 0, len(curve.offset))), *parts], axis=1)
        return values[..., 0] if curve.inputs["y"].flat else values

    def predict(
        self,
        x: Data,
        covariates: Data = None,
        *,
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the fitted mean at each row: shape (m,), or (m, k) for k responses."""
        return self._at(x, covariates, False, n_threads, progress)[0]

    def standard_error(
        self,
        x: Data,
        covariates: Data = None,
        *,
        n_threads: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Return the standard error of `predict`, with an allowance for smoothing bias."""
        return self._at(x, covariates, True, n_threads, progress)[1]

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
        centre, deviation = self._at(x, covariates, True, n_threads, progress)
        reach = deviation * self._critical(level)
        return centre - reach, centre + reach

    def _critical(self, level: float) -> Array:
        return -scipy.special.stdtrit(self._curve.dof, (1 - level) / 2)

    def plot(self, column: int | str = 0, response: int | str = 0, **options: Any) -> Any:
        """Draw the curve with its band; see `rpkrr.plot.curve`."""
        from rpkrr import plot

        return plot.curve(self, column, response, **options)

    def _summary(self) -> _display.Summary:
        title = f"Kernel ridge fit of {_display.names(self.y_names)}"
        fields = {"lam": self.lam, "df": self.df, "noise_var": self.noise_var}
        notes = [self._setting()]
        if np.ndim(self.lam) == 0:
            terms = zip(self.coef_names[:8], self.coef, self.coef_stderr, strict=False)
            notes += [f"{name}: {value:.4g} ± {error:.2g}" for name, value, error in terms]
        title += f" on {_display.names(self.x_names)}"
        return _display.Summary(title, self.y_names, _display.numbers(fields), notes)

    def _setting(self) -> str:
        kernel = self._curve.kernel.describe()
        return (
            f"n = {self.n:,}, sketch size {self.sketch_size}, {kernel} kernel, {self.errors} errors"
        )

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
