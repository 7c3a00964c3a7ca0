"""What the tests return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpkrr._families.distributions import DISTRIBUTIONS
from rpkrr._inference.distance import Distance
from rpkrr._results import display, multiplicity, pictures
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._runtime import checks
from rpkrr._runtime.saving import Saveable
from rpkrr._runtime.types import Array, PerResponse
from rpkrr._runtime.warnings import collected, warn


@dataclass(frozen=True, eq=False, repr=False)
class DistanceResult(Saveable):
    """The outcome of `distance_test`. With k responses, fields marked * have a last axis of k.

    Attributes
    ----------
    distance : *
        The root mean square, over the rows, of the true mean's departure from the nearest member of
        the null. It is in y's units; under a family it is that of (μ − μ₀) / (dμ₀/dη), which is on
        the link's scale, with the null's working weights. See `distance_interval`.
    tolerance
        The p-value is of the null that the distance is at most this.
    statistic : *
        T = ‖Δr‖² / n at the λ that was used.
    pvalue, log_pvalue : *
        The p-value, with any search paid for, and its natural logarithm, which stays finite
        where the p-value underflows.
    zscore : *
        T less its null mean, over its null standard deviation.
    lam, df : *
        The λ that was used, and the trace of Δ there.
    noise_var : *
        As given, or else the null model's residual sum of squares over its degrees of freedom.
    fit : KernelRidgeFit or None
        The curve at REML's λ, or GCV's under lam="gcv", with the null model's terms and the
        covariates unpenalised. It is None for a sparse y. Its own warnings come when it is read.
    component : *
        What won the search: a column's name, "ranks of" a column, "products of 2 columns"
        (or 3), or "all columns".
    components, lams, log_pvalues : *
        Every component and λ that was tried at this `sketch_size`, and the log p-value that each
        would have alone. Where responses tried different numbers of them, the rest are NaN.
    """

    __module__ = "rpkrr"
    statistic: PerResponse
    pvalue: PerResponse
    log_pvalue: PerResponse
    zscore: PerResponse
    lam: PerResponse
    df: PerResponse
    noise_var: PerResponse
    n: int
    sketch_size: PerResponse
    null: str
    method: str
    errors: str
    _fit: KernelRidgeFit | Callable[[], KernelRidgeFit] | None
    lams: Array
    log_pvalues: Array
    component: Any = field(kw_only=True)
    components: Array = field(kw_only=True)
    _x_names: tuple[str, ...] = field(kw_only=True)
    _y_names: tuple[str, ...] = field(kw_only=True)
    _kernel: str = field(kw_only=True)
    _family: str = field(kw_only=True)
    tolerance: float = field(default=0.0, kw_only=True)
    _distance: Distance | None = field(default=None, kw_only=True)
    _carriers: Any = field(default=None, kw_only=True)
    _shape: PerResponse = field(default=None, kw_only=True)
    _dispersion: PerResponse = field(default=None, kw_only=True)
    _omitted: int = field(default=0, kw_only=True)

    @property
    def fit(self) -> KernelRidgeFit | None:
        if not callable(make := self._fit):
            return make
        with collected() as messages:
            fit = make()
        object.__setattr__(self, "_fit", fit)
        for message in dict.fromkeys(messages):
            warn(message)
        return fit

    @property
    def x_names(self) -> tuple[str, ...]:
        return self._x_names

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._y_names

    def _measured(self) -> Distance:
        if self._distance is None:
            raise ValueError(
                "this result was stored by an earlier release, which kept no distance; test again"
            )
        return self._distance

    def _shaped(self, values: Array) -> PerResponse:
        return values if np.ndim(self.pvalue) else values.item()

    @property
    def distance(self) -> PerResponse:
        return self._shaped(self._measured().estimate)

    def distance_interval(self, level: float = 0.95) -> tuple[PerResponse, PerResponse]:
        """Return the lower and upper confidence bounds of `distance`, under the test's `errors`.

        A small upper bound shows that the null is near enough, which no large p-value can.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> x = rng.random(100_000)
        >>> result = rpkrr.distance_test(x, x + rng.standard_normal(x.size), null="linear")
        >>> result.distance_interval()[1] < 0.03
        True
        """
        lower, upper = self._measured().interval(checks.fraction("level", level))
        return self._shaped(lower), self._shaped(upper)

    def _drawable_fit(self) -> KernelRidgeFit:
        if self.fit is None:
            raise ValueError(
                "the test of a sparse y keeps no fit to draw; test one response as a dense array"
            )
        return self.fit

    def to_frame(self, adjust: multiplicity.Adjustment = "holm") -> Any:
        """Return a pandas table with a row for each response.

        Its columns are `response`, `pvalue`, `adjusted`, `log_pvalue`, `statistic`, `zscore`,
        `lam`, `df`, `noise_var`, `component`, and `distance` with the `_lower` and `_upper` ends
        of its 95% interval. `adjusted` controls the chance of any false alarm
        ("holm") or the false discovery rate ("fdr"), among the responses that could be tested.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> x, y = rng.random(500), rng.standard_normal((500, 3))
        >>> y[:, 1] += np.sin(6 * x)
        >>> table = rpkrr.distance_test(x, y).to_frame(adjust="fdr")
        >>> table.query("adjusted < 0.01")["response"].tolist()
        ['y[1]']
        """
        multiplicity.check_adjustment(adjust)
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas") from None
        adjusted = np.exp(multiplicity.log_adjusted(np.atleast_1d(self.log_pvalue), adjust))
        others = ("log_pvalue", "statistic", "zscore", "lam", "df", "noise_var", "component")
        columns = {"response": self.y_names, "pvalue": self.pvalue, "adjusted": adjusted}
        columns |= {name: getattr(self, name) for name in others}
        if self._distance is not None:
            lower, upper = self.distance_interval()
            columns |= {"distance": self.distance, "distance_lower": lower, "distance_upper": upper}
        return pandas.DataFrame(columns)

    def plot(
        self, column: int | str = pictures.EVERY_COLUMN, response: int | str = 0, **options: Any
    ) -> Any:
        """Draw the curve with its band against the null fit; see `rpkrr.plot.curve`."""
        k = pictures.index("response", response, self.y_names)
        title = f"p = {display.probability(np.atleast_1d(self.log_pvalue)[k])}, n = {self.n:,}"
        return self._drawable_fit()._draw(column, k, null=self.null, title=title, **options)

    def _columns(self) -> dict[str, list[str]]:
        shown = slice(display.ROWS)
        logs = np.atleast_1d(self.log_pvalue)[shown]
        columns = {"p-value": list(map(display.probability, logs))}
        if self._distance is not None:
            distance = Distance(*self._distance.table[:, shown])
            columns["distance"] = display.figures(distance.estimate, 3)
            columns["95% interval"] = display.intervals(*distance.interval(0.95))
        if (
            self._family not in ("", "gaussian")
            and self.errors == "iid"
            and self._dispersion is not None
        ):
            columns["dispersion"] = display.figures(np.atleast_1d(self._dispersion)[shown], 3)
        if self._shape is not None and (name := DISTRIBUTIONS[self._family.split()[0]].shape):
            columns[name] = display.figures(np.atleast_1d(self._shape)[shown], 3)
        carriers = np.atleast_1d(self.component if self._carriers is None else self._carriers)
        untested = "could not be tested"
        return columns | {
            "carried by": np.where(np.isnan(logs), untested, carriers[shown]).tolist()
        }

    def _summary(self, kind: str = "Distance") -> display.Summary:
        y, x = display.names(self.y_names), display.names(self.x_names)
        within = f", to within {self.tolerance:g}" if self.tolerance else ""
        title = f"{kind} test of {y} on {x} (null: {self.null}{within})"
        setting = display.setting(self.n, self._omitted, self.errors, self._family)
        notes = [f"{setting}, {self.method} p-value"]
        return display.Summary(title, [display.by_response(self.y_names, self._columns())], notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveResult(DistanceResult):
    """The outcome of `adaptive_test`: a `DistanceResult` for the order that won.

    Its `fit` is of the order nearest 2, and `lams` and `log_pvalues` run over `orders`.

    Attributes
    ----------
    order : *
        The order with the strongest evidence.
    statistics, zscores : *
        Each order's T and its standardised value τ.
    sketch_sizes : tuple of int
        Each order's sketch size.
    """

    __module__ = "rpkrr"
    order: PerResponse
    orders: tuple[int, ...]
    statistics: Array
    zscores: Array
    sketch_sizes: tuple[int, ...]

    def _summary(self, kind: str = "Adaptive") -> display.Summary:
        return super()._summary(kind)
