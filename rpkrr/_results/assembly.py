"""Assemble the public fits from regressions and their analyses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._inference.error_models.interface import Analysis
from rpkrr._model.additive import Effect
from rpkrr._model.null_fit import NullFit
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge
from rpkrr._model.terms import Model
from rpkrr._passes.survey import Survey
from rpkrr._results import tables
from rpkrr._results.additive import AdditiveFit, Source, StoredTerm
from rpkrr._results.coefficients import absorbed_levels, coefficients
from rpkrr._results.curve import Curve
from rpkrr._results.digest import digest
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.pieces import Piece, best_for_each, joined
from rpkrr._results.prediction import Fitted, Predictor
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class FitPiece:
    """The fit of some responses: its figures, and what predicts from it."""

    piece: Piece
    fitted: Fitted
    coef_names: tuple[str, ...]
    sketch_size: int
    gcv_lams: Array


def _null_coef(null: Regression, model: Model, responses: Array) -> Array:
    """The null model's own fit, as coefficients of a model that holds it."""
    coef = np.zeros((model.design.width, len(responses)))
    own = null.residuals.coef[:, null.responses.searchsorted(responses)]
    coef[model.design.constant :] = own[null.model.design.constant :]
    for term in null.model.adjusting:
        coef[model.columns(term)] = own[null.model.columns(term)]
    return coef


def _variance(regression: Regression, ridge: Ridge) -> Array:
    estimated, known = ridge.noise_variance, regression.variance
    return estimated if known is None else np.full_like(estimated, known)


def make_curve(
    regression: Regression, model: Model, analysis: Analysis, null: Regression, description: str
) -> Curve:
    """The fit of some of the regression's terms, which make up `model`, for use at any rows."""
    encodings, portable = regression.rows.encodings, model.off_data()
    places, ridge = regression.model.places(portable, model.terms), analysis.ridge
    coef, to_coordinates = (
        regression.residuals.coef + ridge.on_curve,
        ridge.to_coordinates(on_data=False),
    )
    return Curve(
        encodings=tuple(encodings[k] for k in ("x", "y", "covariates", "given") if k in encodings),
        kernel=description,
        design=portable.design,
        origin=encodings["y"].origins[regression.responses],
        coef=coef[places],
        null_coef=_null_coef(null, regression.model, regression.responses)[places],
        to_coordinates=to_coordinates[places],
        uncertainty=analysis.uncertainty,
        family=regression.residuals.family,
        absorbed=absorbed_levels(
            regression, null, coef, to_coordinates, _variance(regression, ridge)
        ),
    )


def covariate_fields(
    regression: Regression, curve: Curve, ridge: Ridge
) -> tuple[tuple[str, ...], dict[str, Array]]:
    found = coefficients(regression, curve, _variance(regression, ridge))
    return tuple(found.names), {"coef": found.values, "coef_stderr": found.errors}


def explained_share(null: NullFit, ridge: Ridge) -> Array:
    """Of the null model's residual variance, adjusted for the degrees of freedom."""
    before, after = null.rss / null.dof, ridge.noise_variance
    return np.maximum(before - after, 0.0) / np.where(before > 0, before, 1)


def summary_fields(regression: Regression, analysis: Analysis) -> dict[str, Array]:
    null, ridge, family = regression.null, analysis.ridge, regression.residuals.family
    fields = {
        "df": null.n - ridge.dof,
        "noise_var": _variance(regression, ridge),
        "explained": explained_share(null, ridge),
    }
    if family.has_theta:
        fields["theta"] = np.array([family.theta])
    if analysis.max_lag is not None:
        fields["max_lag"] = analysis.max_lag
    return fields


def fit_piece(
    regression: Regression, shown: int, analysis: Analysis, null: Regression, residuals: Array
) -> FitPiece:
    """The fit of the tested term `shown`, which leaves these weighted `residuals` at the pilot.

    `null` is the regression about the null model's fit.
    """
    term, ridge, responses = regression.tested[shown], analysis.ridge, regression.responses
    curve = make_curve(regression, regression.model.testing(term), analysis, null, term.description)
    names, fields = covariate_fields(regression, curve, ridge)
    fields |= summary_fields(regression, analysis) | {
        "lam": ridge.lam,
        "gcv_scores": ridge.gcv_scores,
    }
    data = digest(regression, residuals, null.residuals.offset.known)
    fitted = Fitted(responses, curve, data)
    return FitPiece(Piece(responses, fields), fitted, names, term.sketch_size, ridge.gcv_lams)


def _on_grid(fit: FitPiece, grid: Array) -> Piece:
    """The piece, with its GCV scores along a grid of λ that all the pieces share."""
    if fit.gcv_lams is grid:
        return fit.piece
    wanted, own = -np.log(grid), -np.log(fit.gcv_lams)
    scores = [np.interp(wanted, own, one) for one in fit.piece.fields["gcv_scores"].T]
    return replace(fit.piece, fields=fit.piece.fields | {"gcv_scores": np.array(scores).T})


def assemble_fit(
    survey: Survey, fits: Sequence[FitPiece], errors: str, family: str
) -> KernelRidgeFit:
    """Where fits overlap, the last holds."""
    count, grid = len(survey.rows.encodings["y"].codes), fits[-1].gcv_lams
    ranks = [np.full(len(fit.piece.responses), -j) for j, fit in enumerate(fits)]
    pieces = best_for_each([_on_grid(fit, grid) for fit in fits], ranks, count)
    kept = [fit for fit, piece in zip(fits, pieces, strict=True) if len(piece.responses)]
    fields: dict[str, Any] = {"max_lag": None} | joined(survey, pieces)
    return KernelRidgeFit(
        **fields,
        n=survey.n,
        sketch_size=max(fit.sketch_size for fit in kept),
        errors=errors,
        family=family,
        coef_names=kept[0].coef_names,
        gcv_lams=grid,
        _predictor=Predictor(tuple(fit.fitted for fit in kept)),
    )


def degrees_of_freedom(whole: Regression, ridge: Ridge, effects: Sequence[Effect]) -> Array:
    """Each effect's share in the trace of the smoother, (XᵀWX + penalty)⁻¹ XᵀWX."""
    model, to_coordinates = whole.model, ridge.to_coordinates(on_data=False)
    diagonal = np.sum(to_coordinates / ridge.precision * (whole.null.gram @ to_coordinates), axis=1)
    return np.array([diagonal[model.columns(model.adjusting[one.fitted])].sum() for one in effects])


def additive_fit(
    whole: Regression,
    analysis: Analysis,
    effects: Sequence[Effect],
    tested: Sequence[tables.Row],
    dfs: Array,
    adjust: str,
    errors: str,
    source: Source,
) -> AdditiveFit:
    """`tested` and `dfs` have an entry for each effect. A constant column has no effect."""
    survey, model, null = whole.survey, whole.model, whole.null
    curve = make_curve(whole, model, analysis, whole, "additive")
    names, fields = covariate_fields(whole, curve, analysis.ridge)
    data = digest(whole, whole.pilot.less(analysis.ridge.on_data), None)

    labels = curve.inputs["x"].labels
    rows = {(j,): (tables.Row(name, note="it is constant"), 0.0) for j, name in enumerate(labels)}
    found = {
        one.columns: pair for one, pair in zip(effects, zip(tested, dfs, strict=True), strict=True)
    }
    ordered = list((rows | found).values())
    columns = tables.columns_of([row for row, _ in ordered], adjust)
    note = columns.pop("note")

    portable, gram = (
        model.off_data(),
        null.gram if null.between is None else null.gram + null.between,
    )
    means = gram[whole.design.constant] / null.weight
    places = [portable.columns(portable.adjusting[one.fitted]) for one in effects]
    centres = means[model.places(portable, model.terms)]
    summary = Piece(whole.responses, fields | summary_fields(whole, analysis))
    figures: dict[str, Any] = {"max_lag": None} | joined(survey, [summary])
    return AdditiveFit(
        **figures,
        n=survey.n,
        family=curve.family.name,
        errors=errors,
        coef_names=names,
        _table=tuple((columns | {"df": [float(df) for _, df in ordered], "note": note}).items()),
        _terms=tuple(
            StoredTerm(one.tested.name, one.columns, place.start, centres[place])
            for one, place in zip(effects, places, strict=True)
        ),
        _source=source,
        _predictor=Predictor((Fitted(whole.responses, curve, data),)),
    )
