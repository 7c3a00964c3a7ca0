"""Assemble the public results from fits and evidence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from rpkrr._fit.constraints import ConstrainedFit
from rpkrr._fit.likelihood import likelihoods
from rpkrr._fit.outcome import Outcome
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import explained_share
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models import FitWithErrors
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.incidental import warn_if_biased
from rpkrr._inference.variance_components import covariances
from rpkrr._results import tables
from rpkrr._results.additive import AdditiveFit, Call, TableSource
from rpkrr._results.binned_means import binned_means
from rpkrr._results.coefficients import (
    absorbed_levels,
    coefficients,
    level_effects,
    spelled_out,
    with_shares,
)
from rpkrr._results.digest import digest
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.linear_coefficients import linear_coefficients
from rpkrr._results.linearised import linearised
from rpkrr._results.one_pvalue import reconciled
from rpkrr._results.prediction import Fitted, Predictor
from rpkrr._results.responses import Fields, joined
from rpkrr._results.spread import spread
from rpkrr._results.stored_terms import stored_terms
from rpkrr._results.tallies import tallies
from rpkrr._runtime.types import Array
from rpkrr._sweep.points import KnownMean
from rpkrr._sweep.survey import Survey
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term


@dataclass(frozen=True)
class NullCurve:
    """What a picture needs of a null's fit to some `responses`: X @ `coef`, `effects` and f₀."""

    responses: Array
    model: Model
    coef: Array
    effects: Array | None
    known: KnownMean | None


def null_curve(null: Regression) -> NullCurve:
    coef, known = null.residuals.coef, null.residuals.offset.known
    effects = None if null.working.sums.levels is None else level_effects(null, coef)
    return NullCurve(null.responses, null.model, coef, effects, known)


@dataclass(frozen=True)
class FitOfSome:
    """The fit of some responses: its figures, and what predicts from it, laid out as `model`."""

    fields: dict[str, Array]
    fitted: Fitted
    model: Model
    coef_names: tuple[str, ...]
    gcv_lams: Array


async def fit_of_some(
    found: FitWithErrors,
    null: NullCurve | None = None,
    before: Sequence[Term] | None = None,
    constrained: ConstrainedFit | None = None,
) -> FitOfSome:
    """`explained` is of the variance that the terms `before` leave, or else all but the first.

    A `constrained` fit gives the estimates, and the free one their errors.
    """
    fit = constrained or found.fit
    dispersion = found.dispersion
    if constrained is not None and fit.working.variance is None:
        dispersion = dispersion * fit.pearson / np.maximum(found.fit.pearson, np.finfo(float).tiny)
    rest, ridge, survey, responses = fit.rest, fit.ridge, fit.working.survey, fit.working.responses
    before = fit.terms[1:] if before is None else before
    factor, working = fit.working.model.eliminated, fit.working
    if factor is not None and factor not in before:
        working = working.without_levels()
    baseline = working.with_terms(before).fitted()
    null = null or null_curve(baseline)
    places, encodings = null.responses.searchsorted(responses), survey.encodings
    # A result reports each of its own terms' levels, so there they all have columns.
    terms = [replace(term, eliminated=False) if term is factor else term for term in fit.terms]
    model = Model.of(rest.model.base, terms, null.model.terms, for_any_rows=True)
    coef, to_coordinates = fit.whole_coef, found.fit.functions
    null_effects = None if null.effects is None else null.effects[:, places]
    noise = found.dispersion if found.level_noise is None else found.level_noise
    function = FittedFunction(
        encodings=tuple(
            encodings[k] for k in ("x", "y", "covariates", "given", "offset") if k in encodings
        ),
        kernel=fit.terms[0].description,
        design=model.design,
        origin=encodings["y"].origins[responses],
        coef=model.taken_from(rest.model, coef),
        null_coef=model.taken_from(null.model, null.coef[:, places]),
        to_coordinates=model.taken_from(rest.model, to_coordinates),
        uncertainty=found.uncertainty,
        family=rest.residuals.family,
        absorbed=absorbed_levels(rest, coef, null_effects, to_coordinates, noise),
        aliases=model.taken_from(rest.model, rest.fit.aliases) if rest.fit.aliases.size else None,
    )
    if factor is not None:
        function = spelled_out(function, model.columns(terms[fit.terms.index(factor)]))
    spreads = await tallies(survey)
    if function.absorbed is not None and model.design.factors.fixed:
        function = with_shares(function, spreads)
    table = coefficients(rest, function)
    # A penalised baseline's squares hold its penalties, and so do the ridge's.
    after = ridge.rss / np.maximum(ridge.dof, 1) if baseline.fit.is_penalised else fit.pearson
    fields = {
        "coef": table.values,
        "coef_stderr": table.errors,
        "df": fit.df,
        "noise_var": dispersion,
        "explained": explained_share(baseline.fit.rss / max(baseline.fit.dof, 1), after),
        "lam": ridge.lam * bool(fit.working.model.penalised),
        "gcv_scores": ridge.path.gcv(ridge.path.grid[None]).T,
    }
    fields["_likelihoods"] = await likelihoods(fit, fields["df"], dispersion)
    if shape := function.family.distribution.shape:
        fields[shape] = np.array([function.family.shape])
    if found.max_lag is not None:
        fields["max_lag"] = found.max_lag
    warn_if_biased(fit, found.dispersion, table.values, table.errors)
    fitted = Fitted(
        responses,
        function,
        digest(
            survey,
            responses,
            spreads,
            await binned_means(fit),
            null.known,
            model.design.factors.columns,
        ),
        spread(survey, fit.at_pilot[1], bool(model.random)) if function.family.linear else None,
        weighted="weights" in encodings,
        has_offset="offset" in encodings,
        terms=await stored_terms(fit, model),
        library=survey.library,
        sums=linearised(found, model) if fit.working.outcome.keeps_sums else None,
    )
    return FitOfSome(fields, fitted, model, tuple(table.names), ridge.path.grid)


def _on_grid(part: FitOfSome, grid: Array) -> Fields:
    """Its fields, with the GCV scores along a grid of λ that all the parts share."""
    fields, wanted, own = part.fields, -np.log(grid), -np.log(part.gcv_lams)
    if part.gcv_lams is not grid:
        scores = [np.interp(wanted, own, one) for one in fields["gcv_scores"].T]
        fields = fields | {"gcv_scores": np.array(scores).T}
    return part.fitted.responses, fields


def kernel_ridge_fit(outcome: Outcome, errors: str, parts: Sequence[FitOfSome]) -> KernelRidgeFit:
    grid = parts[-1].gcv_lams
    fields: dict[str, Any] = {"max_lag": None} | joined(
        outcome.survey, [_on_grid(part, grid) for part in parts]
    )
    return KernelRidgeFit(
        **fields,
        n=outcome.survey.n,
        sketch_size=max(part.model.terms[0].sketch_size for part in parts),
        errors=errors,
        family=outcome.family.name,
        coef_names=parts[0].coef_names,
        gcv_lams=grid,
        _omitted=outcome.survey.omitted,
        _predictor=Predictor(tuple(part.fitted for part in parts)),
    )


def additive_fit(
    found: FitWithErrors,
    part: FitOfSome,
    rows: Sequence[tables.Row],
    names: Sequence[str],
    errors: str,
    source: TableSource,
    call: Call,
) -> AdditiveFit:
    """`names` are those of the fit's terms in the table."""
    fit, survey = found.fit, found.fit.working.survey
    fields = {k: v for k, v in part.fields.items() if k not in ("lam", "gcv_scores")}
    figures: dict[str, Any] = {"max_lag": None} | joined(survey, [(survey.responses, fields)])
    terms = tuple(
        replace(term, name=name) for term, name in zip(part.fitted.terms or (), names, strict=True)
    )
    fitted, coef_names = replace(part.fitted, terms=terms, library=source.library), part.coef_names
    listed, estimates = linear_coefficients(fitted, 0.95)
    if errors != "iid":
        separated = bool(fit.working.diverged.size)
        rows, log_pvalues = reconciled(rows, fitted, listed, estimates, separated)
        # Under a tolerance the table asks another question.
        figures["_log_pvalues"] = () if call.tolerance else log_pvalues
    columns = tables.columns_of(rows, call.adjust)
    columns |= {"df": [row.df for row in rows], "note": columns.pop("note")}
    if survey.encodings["x"].recipe:  # A formula's linear terms stand for covariates.
        own = slice(fitted.curve.design.has_mean, None)
        coef_names = tuple(listed[own])
        figures |= {"coef": estimates.estimate[own], "coef_stderr": estimates.std_error[own]}
    random = covariances(fit, found.dispersion[0])
    return AdditiveFit(
        **figures,
        n=survey.n,
        family=fit.working.outcome.family.name,
        errors=errors,
        coef_names=coef_names,
        _random_sd=tuple(
            (name, math.sqrt(max(variance, 0.0)))
            for names, matrix in random.values()
            for name, variance in zip(names, matrix.diagonal().tolist(), strict=True)
        ),
        _random_covariance=tuple((name, matrix) for name, (_, matrix) in random.items()),
        _table=tuple(columns.items()),
        _omitted=survey.omitted,
        _call=call,
        _source=source,
        _predictor=Predictor((fitted,)),
    )


def _fields_of(evidence: Evidence) -> Fields:
    count, best = len(evidence.responses), evidence.best
    # As objects, since NumPy's text would copy each name for every response.
    components = np.array(evidence.components, object)[:, None].repeat(count, axis=1)
    own = best, np.arange(count)
    return evidence.responses, {
        "statistic": evidence.statistics[own],
        "zscore": evidence.zscores[own],
        "lam": evidence.lams[own],
        "df": evidence.dfs[own],
        "statistics": evidence.statistics,
        "zscores": evidence.zscores,
        "lams": evidence.lams,
        "log_pvalues": evidence.log_pvalues,
        "log_pvalue": evidence.log_pvalue,
        "pvalue": np.exp(evidence.log_pvalue),
        "components": components,
        "component": np.array(evidence.components)[best],
        "noise_var": evidence.noise_var,
        "best": best,
        "_distance": evidence.distance,
        "_carriers": evidence.carriers,
        "_shape": evidence.shape,
        "_dispersion": evidence.dispersion,
    }


def test_fields(
    survey: Survey,
    evidence: Sequence[Evidence],
    term: Term,
    fit: Callable[[], KernelRidgeFit] | None,
    family: str,
) -> dict[str, Any]:
    """What the results of both tests hold; and the place of each response's `best` candidate."""
    fields = joined(survey, list(map(_fields_of, evidence)))
    return fields | {
        "_distance": Distance(*fields["_distance"].reshape(len(fields["_distance"]), -1)),
        "_omitted": survey.omitted,
        "n": survey.n,
        "sketch_size": max(map(attrgetter("sketch_size"), evidence)),
        "_fit": fit,
        "_x_names": survey.encodings["x"].labels,
        "_y_names": survey.response_names,
        "_kernel": term.description,
        "_family": family,
    }
