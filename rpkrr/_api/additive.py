"""Additive models: a curve for each column, each tested given the others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rpkrr._api import calls, engine
from rpkrr._api.table_arguments import table_arguments
from rpkrr._bases import sketches
from rpkrr._bases.kernels import Kernel
from rpkrr._inference import diagnostics, lam_rules
from rpkrr._inference.error_models import checked_errors, checked_noise_var
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.score_test import NothingLeftError, TestOptions, score_test, with_noise
from rpkrr._input.dataframe import DataTable
from rpkrr._model import estimation, nulls, term_lists
from rpkrr._model.families import checked_family
from rpkrr._model.fits import adequate_fits
from rpkrr._model.hypotheses import hypothesis
from rpkrr._model.outcome import outcome
from rpkrr._model.terms import Term
from rpkrr._model.working_model import WorkingModel
from rpkrr._passes.survey import Survey
from rpkrr._results import multiplicity, tables
from rpkrr._results.additive import AdditiveFit, TableSource
from rpkrr._results.assembly import additive_fit
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Data, Errors, FamilyName, NanPolicy, Progress, Seed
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


def _evidence(
    whole: WorkingModel,
    kept: Sequence[Term],
    coarse: Sequence[Term],
    term: Term,
    options: TestOptions,
) -> Evidence:
    """The test of a term, at the fit of the null that has the terms that are `kept`."""
    (null,) = nulls.refitted(whole, kept, [term], whole.penalties)
    with_noise(null)
    diagnostics.warn_if_confounded(null, term, [one for one in coarse if one in kept])
    return score_test(null, [term], options).evidence[-1]


def _row(
    whole: WorkingModel, terms: Sequence[Term], coarse: Sequence[Term], options: TestOptions, j: int
) -> tables.Row:
    """Test the j-th term given the whole model's others, and then what it has beyond a line.

    `terms` are as they started, and `coarse` are the whole model's that could not grow enough.
    """
    term, others = terms[j], [one for k, one in enumerate(whole.model.terms) if k != j]
    row, prefix = tables.Row(term.name, whole.survey.n), ""
    try:
        if nulls.determined(whole, [term], others):
            return replace(row, note="the other terms determine it")
        effect = _evidence(whole, others, coarse, term, options)
        row = replace(row, effect_log_pvalue=effect.log_pvalue[0], effect_size=effect.explained[0])
        prefix = "linearity: "
        if term.line is None:
            kind = "a factor" if len(term.columns) == 1 else "an interaction"
            return replace(row, note=f"{prefix}{kind} has no line")
        calls.check_link(whole.survey, hypothesis("linear"), whole.outcome.family)
        linearity = _evidence(whole, [*others, term.line], coarse, term, options)
        return replace(row, linearity_log_pvalue=linearity.log_pvalue[0])
    except NothingLeftError:
        reason = "a line fits its few values" if prefix else "the other terms determine it"
        return replace(row, note=prefix + reason)
    except DataValueError as error:
        if error.argument not in ("x", "y"):
            raise
        return replace(row, note=f"{prefix}{error}")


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
        Knots for each curve. By default there are as many as the detail in y calls for.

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
    parts = table_arguments(table, response, columns, options)
    if table.position("response", response) in parts.tested:
        raise ValueError("columns must not hold the response")
    error_model = checked_errors(errors, parts.arguments.get("groups"), max_lag)
    variance = checked_noise_var(noise_var, error_model)
    pairs = _pairs(table, parts.tested, interactions)
    if not isinstance(kernels, Mapping | None):
        raise TypeError(f"kernels must map columns to kernels; got {type(kernels).__name__}")
    named = {_place(table, parts.tested, "kernels", k): one for k, one in (kernels or {}).items()}
    names = {option: tuple(table.names[j] for j in used) for option, used in parts.named.items()}
    source = TableSource(table.library, names.get("covariates", ()), names.get("offset", ()))

    def work(survey: Survey) -> AdditiveFit:
        terms = term_lists.additive_terms(survey, pairs, named, size, rng)
        y, linear = (
            outcome(survey, distribution, noise_var=variance),
            engine.linear_terms_of(survey, null),
        )
        # The design holds what the rows of the table need, so that they can share its sums.
        beside = [*terms, *(term.line for term in terms if term.line)]
        (fit,) = adequate_fits(y, linear, terms, survey.responses, beside=beside)
        if not np.ptp(survey.ranges["y"]):
            raise DataValueError("y", "response is constant, so nothing can explain it")
        estimation.require_unseparated(fit.working)
        fit.working.with_terms([term.fixed_part for term in fit.terms]).fitted().require_dof()

        test = TestOptions(error_model, partial(lam_rules.candidates, "scan"), projected=True)
        coarse = fit.lack_of_fit.coarse_terms(survey.responses) if error_model.independent else []
        row = partial(_row, nulls.undersmoothed(fit.working), terms, coarse, test)
        rows = calls.each(survey, row, range(len(terms)), "testing terms")
        found, faults = engine.with_errors(fit, terms, error_model, "reml")
        engine.report(y, faults)
        return additive_fit(found, rows, adjust, errors, source)

    with start_workers(n_threads, progress) as workers:
        arguments = {"x": table.select(parts.tested)} | parts.arguments
        aliases = {"x": "data", "y": "response"}
        return calls.run(
            calls.read(workers, nan_policy, True, arguments, aliases, distribution), work
        )
