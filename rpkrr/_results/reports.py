"""What every fit of one response reports: effects, contrasts, coefficients and its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from rpkrr._input.columns import as_frame, from_dict, is_dask
from rpkrr._input.dataframe import DataTable
from rpkrr._input.queries import query_of
from rpkrr._input.table import Block
from rpkrr._results import contrasts, display, effects, residuals, shapes, tables
from rpkrr._results.estimates import Estimates
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.linear_coefficients import linear_coefficients
from rpkrr._results.prediction import Fitted, NewRows, Predictor
from rpkrr._runtime import checks
from rpkrr._runtime.errors import earlier_release
from rpkrr._runtime.saving import Saveable
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import (
    Array,
    BandKind,
    Data,
    EffectScale,
    PerResponse,
    RandomMode,
    ResidualKind,
    Scale,
    Seed,
    ShapeNull,
    SqlDialect,
)
from rpkrr._runtime.warnings import warn

#: Stands for an argument that the fit had, and that a prediction does not need.
UNREAD: Any = object()


def _design(curve: FittedFunction, blocks: Sequence[Block]) -> Array:
    curve.design.basis.require_inside(blocks[0])
    return curve.matrix(blocks[0])


def is_table(data: Data) -> bool:
    """Whether it has columns by name, as an array or a series has not."""
    if query_of(data) is not None:
        return True
    if is_dask(data):
        return hasattr(data, "columns")
    frame = as_frame(data, "data")
    return frame is not None and not frame.flat


def _column(argument: str, data: Data, name: str) -> Data:
    """The weights of an average, from the table that was given as this `argument`."""
    if is_table(data) and name in DataTable(data).names:
        return DataTable(data).needed([name])
    raise ValueError(
        f"{argument} lacks the column {name!r}, which holds the weights of the average; add it, "
        "or pass weights=1 to count every row alike"
    )


class Reports(Saveable, ABC):
    """Tables are of the fitted data's library; of pandas, if that was Dask or NumPy.

    Those of estimates say where each is, and then give `estimate`, `std_error`, `lower`, `upper`
    and `pvalue`. They all obey the fit's `errors`. If the fit left out any rows, an incomplete one
    has a residual and a contrast of NaN, and is no part of an average.
    """

    n: int
    df: PerResponse
    noise_var: PerResponse
    errors: str
    _predictor: Predictor
    _likelihoods: Array | None
    _omitted: int

    @abstractmethod
    def _new_rows(self, data: Data, **given: Data) -> NewRows:
        """The arguments of a prediction and the others `given`, from `data` where they are None."""

    @abstractmethod
    def _summary(self, whole: bool) -> display.Summary: ...

    @property
    def _fitted(self) -> Fitted:
        if (count := len(self._predictor.inputs["y"].codes)) > 1:
            raise ValueError(
                f"this needs a fit of one response, and y has {count:,}; fit one alone"
            )
        return self._predictor.parts[-1]

    @property
    def _weights_name(self) -> str | None:
        """That of the table's column which the call gave as its weights."""
        return None

    def _unread(self, predictor: Predictor) -> dict[str, Data]:
        """Marks the arguments that this form of the fit's predictor does without."""
        return dict.fromkeys(self._predictor.inputs.keys() - predictor.inputs.keys(), UNREAD)

    def _coefficients(self, level: float) -> tuple[list[str], Estimates]:
        return linear_coefficients(self._fitted, level)

    def _table_of(self, columns: dict[str, Any]) -> Any:
        return tables.table_of(self._fitted.library or "pandas", columns)

    def effect(
        self,
        term: Any,
        at: Any = None,
        *,
        by: Any = None,
        reference: Any = None,
        scale: EffectScale = "link",
        level: float = 0.95,
        kind: BandKind = "pointwise",
    ) -> Any:
        """Return a table of the whole effect of a column, or of a tuple of two.

        Parameters
        ----------
        at : values, optional
            By default a grid, or the levels. For two columns it is a pair or a dict of values,
            which are crossed; or a table, whose rows are the points.
        by : column, or dict from a column to its values, optional
            The effect is given at each value, with its interaction with that column. It is averaged
            over any other column that it interacts with.
        reference : value, optional
            The effect is a contrast with this value. Without one it is centred on the data.
        scale : "link" or "ratio"
            "ratio" gives odds ratios, rate ratios or hazard ratios, as the link has them.
        kind : "pointwise" or "simultaneous"
            Simultaneous bounds hold all the rows at once. P-values are always pointwise.

        Examples
        --------
        >>> import pandas as pd
        >>> rng = np.random.default_rng(1)
        >>> data = pd.DataFrame({"dose": rng.random(20_000), "arm": ["drug", "placebo"] * 10_000})
        >>> data["y"] = data["dose"] ** 2 * (data["arm"] == "drug") + rng.normal(0, 0.3, 20_000)
        >>> fit = rpkrr.additive_model(data, "y", interactions=[("dose", "arm")])
        >>> gap = fit.effect("arm", "drug", by={"dose": [0.3, 0.9]}, reference="placebo")
        >>> gap["estimate"].round(1).tolist()
        [0.1, 0.8]
        """
        fitted = self._fitted
        targets = effects.targets_of(fitted, term)
        settings = effects.settings_of(fitted, targets, at, by)
        reference = effects.reference_of(targets, reference)
        found = effects.effect(fitted, targets, settings, reference, scale, level, kind)
        effects.warn_if_outside(fitted, settings, reference)
        return self._table_of(found.columns)

    def slope(
        self,
        column: Any,
        at: Any = None,
        *,
        by: Any = None,
        level: float = 0.95,
        kind: BandKind = "pointwise",
    ) -> Any:
        """Return a table of the derivative of a column's `effect`, on the link's scale.

        If the column is a time, the slope is per second. Where a formula jumps or bends, it is the
        slope on the right; or on the left, at the column's greatest value.
        """
        found = effects.slope(self._fitted, column, at, by, level, kind)
        effects.warn_if_outside(self._fitted, found.settings, {})
        return self._table_of(found.columns)

    def shape_test(
        self,
        column: Any,
        null: ShapeNull,
        *,
        by: Any = None,
        between: tuple[Any, Any] | None = None,
        tolerance: float = 0.0,
    ) -> Any:
        """Test whether a column's `effect` has a shape, given the fit's other terms.

        Parameters
        ----------
        null : "increasing", "decreasing", "monotone", "convex" or "concave"
            On the link's scale. Flat stretches belong to each, and "monotone" is either direction.
        by : column, or dict from a column to its values, optional
            There is a test for each value.
        between : pair of values, optional
            Only this part of the column's range is tested. Either end may be None.
        tolerance : float
            The null is that the `distance` is truly at most this.

        Returns
        -------
        table
            `pvalue` and `log_pvalue`; the `distance` to the nearest curve of that shape, with the
            `_lower` and `_upper` ends of its 95% interval; and the `start` and `end` of the stretch
            that holds the strongest evidence.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> x = rng.random(5000)
        >>> fit = rpkrr.kernel_ridge(x, rng.normal(6 * (x - 0.35) ** 2))
        >>> float(fit.shape_test("x", "monotone")["pvalue"][0]) < 1e-4
        True
        >>> float(fit.shape_test("x", "convex")["pvalue"][0]) > 0.05
        True
        """
        return self._table_of(shapes.shape_test(self._fitted, column, null, by, between, tolerance))

    def trends(self, column: Any, *, by: Any = None, level: float = 0.95) -> Any:
        """Return a table of the stretches over which a column's `effect` is shown to rise or fall.

        All its rows hold at once, at this level. Each has a `start`, an `end` and a `direction`,
        which is "rises" or "falls". `estimate`, `lower` and `upper` are of the effect's mean about
        the end, less its mean about the start. Elsewhere the data show no change, which is not to
        say that there is none.
        """
        return self._table_of(shapes.trends_table(self._fitted, column, by, level))

    def maximum(
        self,
        column: Any,
        *,
        by: Any = None,
        between: tuple[Any, Any] | None = None,
        level: float = 0.95,
    ) -> Any:
        """Return a table of where a column's `effect` is highest: `estimate`, `lower` and `upper`.

        The interval holds every value that no other is shown to beat. So it reaches an end of the
        data, or of the range `between` two values, if a plateau cannot be excluded. Where the
        curve is shown to have turned, the outer 0.5% of the rows beyond are left out, unless they
        are shown to be higher or `between` includes them.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> x = rng.random(20_000)
        >>> fit = rpkrr.kernel_ridge(x, rng.normal(10 * x * np.exp(1 - 5 * x)))
        >>> peak = fit.maximum("x").iloc[0]
        >>> bool(0.1 < peak["lower"] < 0.2 < peak["upper"] < 0.3)
        True
        """
        return self._table_of(shapes.turning_table(self._fitted, column, 1.0, by, between, level))

    def minimum(
        self,
        column: Any,
        *,
        by: Any = None,
        between: tuple[Any, Any] | None = None,
        level: float = 0.95,
    ) -> Any:
        """Return a table of where a column's `effect` is lowest, as `maximum` does."""
        return self._table_of(shapes.turning_table(self._fitted, column, -1.0, by, between, level))

    def contrast(
        self,
        a: Data,
        b: Data,
        *,
        average: bool = False,
        weights: Data = None,
        scale: Literal["response", "link", "ratio"] = "response",
        level: float = 0.95,
        random: RandomMode = "levels",
        **given: Data,
    ) -> Any:
        """Return a table of the predictions for `a` less those for `b`, row by row.

        Their `average` is an average marginal effect. Rows are paired by position, and a table of
        one row is paired with every row. scale="ratio" is the exponential of the difference on the
        link's scale. `random`, `covariates`, `given` and `offset` are as in `predict`, and serve
        both tables.

        `weights` are those of the average: a column's name, an array, or 1 for equal weights. By
        default they are the column that the fit named as its weights, if the tables hold it.
        """
        _ = self._fitted
        predictor, given = self._predictor.with_random(random), _only(given, _PREDICTING)
        given |= self._unread(predictor)
        data = {
            k: from_dict(v, k) if isinstance(v, Mapping) else v for k, v in (("a", a), ("b", b))
        }
        rows = {
            name: replace(self._new_rows(table, **given), omits=self._omitted > 0, name=name)
            for name, table in data.items()
        }
        if checks.flag("average", average):
            rows |= self._weighted(data, rows, weights)
        elif weights is not None:
            raise ValueError("weights are those of an average, so they need average=True")
        found = contrasts.contrast(predictor, rows["a"], rows["b"], average, scale, level)
        return self._table_of(found.columns)

    def _weighted(
        self, data: dict[str, Data], rows: dict[str, NewRows], weights: Data
    ) -> dict[str, NewRows]:
        """The tables of an average that need weights, with them. A single row needs none."""
        if weights is None and not self._fitted.weighted:
            return {}
        several = [name for name in rows if not self._predictor.is_one_row(rows[name])]
        if weights is None and self._weights_name is not None:
            holds = (self._weights_name in DataTable(data[name]).names for name in several)
            weights = self._weights_name if any(holds) else None
        if weights is None and several:
            warn(
                "the fit had weights, but this average counts every row alike; pass weights, or "
                "weights=1 to mean so"
            )
        found = {}
        for name in several:
            own = _column(name, data[name], weights) if isinstance(weights, str) else weights
            found[name] = replace(rows[name], arguments=rows[name].arguments | {"weights": own})
        return found

    @property
    def _columns_read(self) -> dict[str, Sequence[str]]:
        """The names of the table's columns that each argument of a prediction reads."""
        inputs = self._predictor.inputs
        return {k: one.labels for k, one in inputs.items() if k in ("x", "given") or one.names}

    def to_sql(self, dialect: SqlDialect = "duckdb", *, scale: Scale = "response") -> str:
        """Return `predict` as one SQL expression over the table's own columns.

        It needs the `sql` extra. `dialect` is "duckdb", "sqlite" or "postgres". The expression is
        NULL at a gap, at a level that the fit never saw, and where a transform is not defined. A
        new level of a random factor has the effect 0, as in `predict`. A term that cannot be
        written is refused by its name.

        Examples
        --------
        >>> import sqlite3, pandas as pd
        >>> rng = np.random.default_rng(1)
        >>> data = pd.DataFrame({"age": rng.uniform(20, 80, 2000)})
        >>> data["claims"] = rng.poisson(np.exp(np.cos(data["age"] / 10)))
        >>> fit = rpkrr.gam("claims ~ s(age)", data, family="poisson")
        >>> query = f"SELECT {fit.to_sql('sqlite')} FROM (SELECT 45 AS age)"
        >>> (rate,) = sqlite3.connect(":memory:").execute(query).fetchone()
        >>> bool(abs(rate - fit.predict({"age": 45})[0]) < 1e-9)
        True
        """
        from rpkrr._results.sql.expression import to_sql

        with serial_blas():
            return to_sql(self._fitted, self._columns_read, dialect, scale)

    def coefficients(self, level: float = 0.95) -> Any:
        """Return a table with a row, named in `term`, for each linear term and each level.

        A level is against its factor's first. The intercept is where the curves are at their means.
        Absorbed levels are left out.
        """
        names, estimates = self._coefficients(level)
        return self._table_of({"term": names} | estimates.columns)

    def design(self, data: Data, **given: Data) -> Array:
        """Return X at these rows. X @ `params` is the predictor, less offsets and absorbed levels.

        Its columns are not independent, so it is contrasts of its rows that have a meaning.
        """
        curve, new = (
            self._fitted.curve,
            self._new_rows(data, **_only(given, _PREDICTING[:2]), offset=0),
        )
        return self._predictor.evaluate(
            [new], partial(_design, curve), np.empty((0, curve.design.width))
        )

    @property
    def params(self) -> Array:
        """The coefficients of `design`'s columns."""
        curve = self._fitted.curve
        return curve.coef[:, 0] + curve.origin[0] * (
            np.arange(len(curve.coef)) == curve.design.constant
        )

    @property
    def covariance(self) -> Array:
        """That of `params`, with an allowance for smoothing bias."""
        curve = self._fitted.curve
        inner, outer = curve.uncertainty.covariance[0], curve.to_coordinates
        with serial_blas():
            matrix = (outer * inner if inner.ndim == 1 else outer @ inner) @ outer.T
        if (levels := curve.uncertainty.levels) is not None:
            matrix[levels.columns, levels.columns] += np.diag(levels.variances[:, 0])
        return (matrix + matrix.T) / 2

    def residuals(
        self, data: Data, kind: ResidualKind = "response", *, rng: Seed = 0, **given: Data
    ) -> Array:
        """Return the residual of each row: "response", "pearson", "deviance" or "quantile".

        The first three are as in R, and are not divided by the dispersion. Quantile residuals are
        normal if the model is right; `rng` spreads those of counts. `y`, `weights`, `offset`,
        `covariates` and `given` are read from `data` if the fit named them, or may be passed.
        """
        wanted = {"y": None} | ({"weights": None} if kind != "response" else {})
        fitted, new = (
            self._fitted,
            self._new_rows(data, **wanted | _only(given, (*_PREDICTING, "y", "weights"))),
        )
        new = replace(new, omits=self._omitted > 0)
        needs = {
            "y": True,
            "offset": fitted.has_offset,
            "weights": fitted.weighted and "weights" in wanted,
        }
        for name, needed in needs.items():
            if needed and new.arguments.get(name) is None:
                raise ValueError(
                    f"{name} must be passed as {name}=..., since it is no column of data"
                )
        return residuals.residuals(
            self._predictor, new, kind, np.asarray(self.noise_var).item(), rng
        )

    def _likelihood(self, row: int) -> PerResponse:
        if self._likelihoods is None:
            raise earlier_release("deviance or likelihood")
        values = self._likelihoods[row]
        return values if values.ndim else values.item()

    @property
    def deviance(self) -> PerResponse:
        """For a Gaussian y, the weighted residual sum of squares."""
        return self._likelihood(0)

    @property
    def deviance_explained(self) -> PerResponse:
        """The share by which the deviance is less than that of a constant beside the offset."""
        return self._likelihood(1)

    @property
    def log_likelihood(self) -> PerResponse:
        """That of independent rows of the family. Counts have a dispersion of 1 in it."""
        return self._likelihood(2)

    @property
    def aic(self) -> PerResponse:
        """−2 log likelihood + 2 df; with 2 more for each of σ² or φ, θ and the power, as in R."""
        return self._likelihood(3)

    def _coefficient_tables(self, whole: bool) -> list[display.Table]:
        names, found = self._coefficients(0.95)
        shown = slice(None if whole else display.ROWS)
        columns = {
            "coefficient": names[shown],
            "estimate": [
                "aliased" if cell == "-" else cell
                for cell in display.figures(found.estimate[shown])
            ],
            "std. error": display.figures(found.std_error[shown], 3),
            "95% interval": display.intervals(found.lower[shown], found.upper[shown], 4),
            "p-value": list(map(display.probability, found.log_pvalue[shown])),
        }
        more = len(names) - len(names[shown])
        return [display.Table(columns, more, "coefficients; see summary()")] if names else []

    def _notes(self) -> list[str]:
        """Those of a fit of one response."""
        curve = self._fitted.curve
        family, df, phi = (
            curve.family,
            np.asarray(self.df).item(),
            np.asarray(self.noise_var).item(),
        )
        figures = [
            f"df {df:,.1f}",
            f"{'noise variance' if family.linear else 'dispersion'} {phi:.4g}",
        ]
        if family.distribution.shape:
            figures.append(f"{family.distribution.shape} {family.shape:.4g}")
        if self._likelihoods is not None:
            deviance, share, _, aic = self._likelihoods.ravel()[:4]
            figures += [f"deviance {deviance:.7g} ({share:.1%} explained)", f"AIC {aic:.7g}"]
        notes = [
            display.setting(self.n, self._omitted, self.errors, family.description),
            ", ".join(figures),
        ]
        factors = curve.design.factors
        if factors.fixed:
            labels = curve.inputs[factors.argument].labels
            counted = (
                f"{labels[factors.columns[f]]} ({factors.counts[f]:,} levels)"
                for f in factors.fixed
            )
            notes.append(f"absorbed: {', '.join(counted)}")
        return notes

    def summary(self) -> str:
        """Return the fit as it prints, with every coefficient."""
        return display.Report.of(self._summary(whole=True))

    def __repr__(self) -> str:
        return self._summary(whole=False).text()

    def _repr_html_(self) -> str:
        return self._summary(whole=False).html()


_PREDICTING = "covariates", "given", "offset"


def _only(given: dict[str, Data], allowed: Sequence[str]) -> dict[str, Data]:
    if unknown := set(given) - set(allowed):
        raise TypeError(f"{unknown.pop()} is not an argument here; these are: {', '.join(allowed)}")
    return given
