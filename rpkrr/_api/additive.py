"""Additive models: a curve for each column, each tested given the others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._api import calls, steps
from rpkrr._api.roles import roles
from rpkrr._bases import sketches
from rpkrr._bases.kernels import Kernel
from rpkrr._inference import diagnostics, lam_rules, resolution
from rpkrr._inference.diagnostics import Fault
from rpkrr._inference.error_models.interface import FitRequest, Noise, checked_noise
from rpkrr._inference.evidence import Question
from rpkrr._input.dataframe import DataTable
from rpkrr._model import additive, builders
from rpkrr._model.additive import Additive, Effect
from rpkrr._model.families import checked_family
from rpkrr._model.hypotheses import hypothesis
from rpkrr._model.likelihood import likelihood
from rpkrr._model.regression import Problem, Regression
from rpkrr._model.ridge import Ridge
from rpkrr._passes.survey import Survey
from rpkrr._results import multiplicity, tables
from rpkrr._results.additive import AdditiveFit, Source
from rpkrr._results.assembly import additive_fit, degrees_of_freedom, summary_fields
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Data, Errors, FamilyName, NanPolicy, Progress, Seed
from rpkrr._runtime.warnings import listed, warn
from rpkrr._runtime.workers import start_workers


def _place(table: DataTable, tested: list[int], argument: str, label: Any) -> int:
    position = table.position(argument, label)
    if position not in tested:
        raise ValueError(f"{argument} names {label!r}, which is not among the model's columns")
    return tested.index(position)


def _pairs(table: DataTable, tested: list[int], interactions: Any) -> list[tuple[int, int]]:
    if isinstance(interactions, str) or not isinstance(interactions, Iterable):
        raise TypeError(
            f'interactions must be pairs of columns, such as [("a", "b")]; got {interactions!r}'
        )
    pairs = []
    for pair in interactions:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f'interactions must be pairs of columns, such as [("a", "b")]; got {pair!r}'
            )
        first, second = (_place(table, tested, "interactions", label) for label in pair)
        pairs.append((first, second))
    distinct = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    if len(distinct) < len(pairs):
        raise ValueError("interactions must pair different columns, and give no pair twice")
    return pairs


@dataclass(frozen=True)
class _Tested:
    """A row of the table, and the λ that the error model chose for the term's penalised part."""

    row: tables.Row
    lam: float | None = None


def _test(fit: Additive, effect: Effect, noise: Noise) -> _Tested:
    """Test an effect given the others, and then what it has beyond a line."""
    found = _Tested(tables.Row(effect.tested.name, fit.space.n))
    for keep_line in (False, True):
        if keep_line and effect.line is None:
            kind = "a factor" if effect.tested.classical else "an interaction"
            return replace(found, row=replace(found.row, note=f"linearity: {kind} has no line"))
        regression = fit.against_others(effect, keep_line)
        if reason := _untestable(regression, keep_line):
            return replace(found, row=replace(found.row, note="linearity: " * keep_line + reason))
        question = Question(lam_rules.scan(regression))
        analysis = steps.analysed(regression, noise, question, FitRequest())
        log_pvalue = analysis.evidence[0].log_pvalue
        if keep_line:
            row = replace(found.row, linearity_log_pvalue=log_pvalue)
        else:
            size = float(summary_fields(regression, analysis)["explained"][0])
            row = replace(found.row, effect_log_pvalue=log_pvalue, effect_size=size)
        found = _Tested(row, float(analysis.ridge.lam[0]))
    return found


def _untestable(regression: Regression, keep_line: bool) -> str | None:
    if not regression.spectra[0].rank:
        return "a line fits its few values" if keep_line else "the other terms determine it"
    unfit = steps.noiseless(regression)
    return str(unfit[0].error) if unfit else None


def _diagnose(
    whole: Regression, ridge: Ridge, effects: Sequence[Effect], dfs: Array, noise: Noise
) -> None:
    """Warn of curves that have too few knots, or else of faults in the noise."""
    residuals, x = whole.pilot.less(ridge.on_data), whole.pilot.x
    limited = []
    for effect, df in zip(effects, dfs, strict=True):
        term = effect.tested
        if term.single and not term.complete and df > resolution.SATURATED * term.sketch_size:
            order = np.argsort(x[:, effect.columns[0]])
            missed = resolution.along_one_column(residuals, order, term.sketch_size)
            material = ridge.rss > resolution.NEGLIGIBLE * whole.null.rss
            limited += [term.name] if (missed * material > resolution.LIMITING).any() else []
    if limited:
        warn(Fault.SKETCH.value.format(listed(limited)))
    elif noise.errors == "iid":
        for fault, found in diagnostics.noise_faults(
            whole, ridge, residuals, np.zeros(1, bool)
        ).items():
            if found.any():
                warn(fault.value.format(whole.response_names[0]))


def additive_model(
    data: Data,
    response: Any,
    *,
    columns: Sequence[Any] | None = None,
    covariates: Data = None,
    interactions: Iterable[tuple[Any, Any]] = (),
    kernels: Mapping[Any, Kernel] | None = None,
    family: FamilyName = "gaussian",
    offset: Data = None,
    adjust: multiplicity.Adjustment = "holm",
    sketch_size: int | None = None,
    noise_var: float | None = None,
    errors: Errors = "iid",
    groups: Data = None,
    max_lag: int | None = None,
    weights: Data = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
    progress: Progress = "auto",
) -> AdditiveFit:
    """Fit a sum of curves, one for each column, and test each given all the others.

    The linear predictor is offset + covariates @ β + Σ fⱼ(xⱼ) + Σ fⱼₖ(xⱼ, xₖ). Each curve has its
    own λ, chosen by REML.

    Parameters
    ----------
    data : pandas, Polars, PyArrow or Dask table
    response : column label
    columns : sequence of labels, optional
        Each gets a curve, or an effect for each level if it is categorical. By default, all that
        are not otherwise used.
    covariates : labels, or shape (n,) or (n, p), optional
        Linear terms, which are adjusted for and not tested.
    interactions : pairs of labels
        Each pair of `columns` gets a surface, beside the two columns' own curves.
    kernels : dict, optional
        A kernel for some columns, such as {"hour": rpkrr.PeriodicSobolev(domain=(0, 24))}.
    adjust : "holm" or "fdr"
        As in `screen`.
    sketch_size : int, optional
        Knots for each curve. By default they grow with n.

    The other parameters are those of `distance_test`. `offset`, `groups` and `weights` may name
    columns. With nan_policy="omit", a row is dropped if it lacks any column that the model uses.

    Returns
    -------
    AdditiveFit

    Examples
    --------
    >>> import pandas as pd
    >>> rng = np.random.default_rng(2)
    >>> data = pd.DataFrame(rng.standard_normal((2000, 4)), columns=["a", "b", "c", "y"])
    >>> data["c"] += data["b"] ** 2
    >>> data["y"] += data["a"] + data["b"] ** 2 / 2
    >>> table = rpkrr.additive_model(data, "y").table
    >>> (table["effect_adjusted"] < 0.01).tolist(), (table["linearity_adjusted"] < 0.01).tolist()
    ([True, True, False], [False, True, False])
    """
    multiplicity.check_adjustment(adjust)
    distribution, null = checked_family(family), hypothesis("constant")
    table, size = DataTable(data), sketches.checked_size(sketch_size)
    options = {"covariates": covariates, "offset": offset, "groups": groups, "weights": weights}
    parts = roles(table, response, columns, options)
    if table.position("response", response) in parts.tested:
        raise ValueError("columns must not hold the response")
    noise = checked_noise(errors, noise_var, parts.arguments.get("groups"), max_lag)
    pairs = _pairs(table, parts.tested, interactions)
    if not isinstance(kernels, Mapping | None):
        raise TypeError(f"kernels must map columns to kernels; got {type(kernels).__name__}")
    named = {_place(table, parts.tested, "kernels", k): one for k, one in (kernels or {}).items()}
    names = {option: tuple(table.names[j] for j in used) for option, used in parts.named.items()}
    source = Source(table.library, names.get("covariates", ()), names.get("offset", ()))

    def work(rows: Survey) -> AdditiveFit:
        builders.require_variation(rows)
        model, effects = additive.build(rows, pairs, named, size, rng)
        fit = additive.fit(
            Problem(rows, model), effects, likelihood(rows, distribution, null, noise.variance)
        )
        if not np.ptp(rows.ranges["y"]):
            raise DataValueError("y", "response is constant, so nothing can explain it")
        tested = calls.each(
            rows, lambda effect: _test(fit, effect, noise), effects, "testing terms"
        )
        request = FitRequest()
        if noise.errors in ("cluster", "hac"):
            # REML takes the rows for independent, and dependence bears on each curve differently.
            lams = {one.fitted: found.lam for one, found in zip(effects, tested, strict=True)}
            fit, request = fit.at_lams(lams), FitRequest(lam=1.0)
        whole = fit.whole()
        analysis = steps.analysed(whole, noise, None, request)
        dfs = degrees_of_freedom(whole, analysis.ridge, effects)
        _diagnose(whole, analysis.ridge, effects, dfs, noise)
        table_rows = [one.row for one in tested]
        return additive_fit(whole, analysis, effects, table_rows, dfs, adjust, errors, source)

    with start_workers(n_threads, progress) as workers:
        arguments = {"x": table.select(parts.tested)} | parts.arguments
        aliases = {"x": "data", "y": "response"}
        return calls.run(
            calls.read(workers, nan_policy, True, arguments, aliases, distribution), work
        )
