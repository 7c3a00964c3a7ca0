"""What the tests return."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rpkrr._results import display, multiplicity, pictures
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._runtime.types import Array, PerResponse
from rpkrr._runtime.warnings import collected, warn
from rpkrr._storage import Stored, renamed


@dataclass(frozen=True, eq=False, repr=False)
class DistanceResult(Stored, tag="distance"):
    """The outcome of `distance_test`. With k responses, fields marked * have a last axis of k.

    Attributes
    ----------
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
        Every component and λ that was tried, and the log p-value that each would have alone. Where
        responses tried different numbers of them, the rest are NaN.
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

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        # Format 1 tried one kernel, or one for each order.
        names = fields["fit"].x_names
        components = np.full(
            np.shape(fields["lams"]), names[0] if len(names) == 1 else "all columns"
        )
        component = components[0]
        if "orders" in fields:
            component = np.char.add("order ", np.asarray(fields["order"]).astype(str))
            labels = [f"order {order}" for order in fields["orders"]]
            components = np.broadcast_to(labels, components.shape[::-1]).T
        component = component if np.ndim(component) else str(component)
        return fields | {"component": component, "components": components}

    @classmethod
    def _from_format_2(cls, fields: dict[str, Any]) -> dict[str, Any]:
        # It kept the names, the kernel and the family in the fit, if there was one.
        fields, fit = renamed(fields, fit="_fit") | {"_kernel": "", "_family": ""}, fields["fit"]
        if fit is None:
            return fields
        names = {"_x_names": fit.x_names, "_y_names": fit.y_names}
        return fields | names | {"_kernel": fit._kernel, "_family": fit.family}

    def __reduce__(self) -> tuple[Any, ...]:
        with collected():  # A pickle holds the fit itself, and so makes it.
            fit = self._fit() if callable(self._fit) else self._fit
        return Stored.__reduce__(replace(self, _fit=fit))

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

    def _drawable_fit(self) -> KernelRidgeFit:
        if self.fit is None:
            raise ValueError(
                "the test of a sparse y keeps no fit to draw; test one response as a dense array"
            )
        return self.fit

    def to_frame(self, adjust: multiplicity.Adjustment = "holm") -> Any:
        """Return a pandas table with a row for each response.

        Its columns are `response`, `pvalue`, `adjusted`, `log_pvalue`, `statistic`, `zscore`,
        `lam`, `df`, `noise_var` and `component`. `adjusted` controls the chance of any false alarm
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
        adjusted = multiplicity.adjusted(np.atleast_1d(self.log_pvalue), adjust)
        others = ("log_pvalue", "statistic", "zscore", "lam", "df", "noise_var", "component")
        columns = {"response": self.y_names, "pvalue": self.pvalue, "adjusted": adjusted}
        return pandas.DataFrame(columns | {name: getattr(self, name) for name in others})

    def plot(self, column: int | str = 0, response: int | str = 0, **options: Any) -> Any:
        """Draw the curve with its band against the null fit; see `rpkrr.plot.curve`."""
        k = pictures.index("response", response, self.y_names)
        title = f"p = {display.probability(np.atleast_1d(self.log_pvalue)[k])}, n = {self.n:,}"
        return self._drawable_fit()._draw(column, k, null=self.null, title=title, **options)

    def _columns(self) -> dict[str, list[str]]:
        pvalues = [
            display.probability(value) for value in np.atleast_1d(self.log_pvalue)[: display.ROWS]
        ]
        fields = {"statistic": self.statistic, "zscore": self.zscore, "lam": self.lam}
        return {"pvalue": pvalues} | display.numbers(fields | {"df": self.df})

    def _title(self, kind: str) -> str:
        y, x = display.names(self.y_names), display.names(self.x_names)
        return f"{kind} test of {y} on {x} (null: {self.null})"

    def _summary(self) -> display.Summary:
        setting = display.setting(self.n, self.sketch_size, self._kernel, self.errors, self._family)
        notes = [f"{setting}, {self.method} p-value"]
        columns = self._columns()
        if len(set(np.ravel(self.components)) - {""}) > 1:
            columns["component"] = np.atleast_1d(self.component).tolist()
        return display.Summary(self._title("Distance"), self.y_names, columns, notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveResult(DistanceResult, tag="adaptive"):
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

    def _summary(self) -> display.Summary:
        columns = self._columns() | display.numbers({"order": self.order})
        for order, zscore in zip(self.orders, self.zscores, strict=True):
            columns |= display.numbers({f"tau{order}": zscore})
        notes = [f"n = {self.n:,}, {self.errors} errors, {self.method} p-value"]
        return display.Summary(self._title("Adaptive"), self.y_names, columns, notes)
