"""`distance_test` of a shape. It fits the curve, and tests that fit as `shape_test` does."""

from dataclasses import replace

import numpy as np

from rpkrr._api import engine
from rpkrr._families.families import Family
from rpkrr._fit.outcome import outcome
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models import settled
from rpkrr._inference.evidence import Evidence
from rpkrr._inference.score_test import TestOptions, TestResults
from rpkrr._results import shapes
from rpkrr._results.assembly import FitOfSome
from rpkrr._results.variables import Variable
from rpkrr._results.windows import Curve
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Seed
from rpkrr._sweep.survey import Survey
from rpkrr._terms import term_lists
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import Hypothesis
from rpkrr._terms.terms import Term


def require_defaults(null: Hypothesis, **options: object) -> None:
    """A shape is read in the windows of the default curve, so the paper's options do not apply."""
    defaults = {"kernel": "auto", "sketch": "auto", "lam": "scan", "method": "exact"}
    for name, value in options.items():
        if not (isinstance(value, str) and value == defaults[name]):
            raise ValueError(f'null="{null.name}" needs {name} to be left at "{defaults[name]}"')


def require_one_number(survey: Survey, null: Hypothesis) -> None:
    x = survey.encodings["x"]
    if len(x.codes) > 1 or x.labelled:
        fault = f"has {len(x.codes)} columns" if len(x.codes) > 1 else "is categorical"
        raise DataValueError(
            "x",
            f'null="{null.name}" is the shape of one numeric column, but x {fault}; put any others '
            "in given or covariates, and give ordered levels their numbers",
        )
    if survey.has_sparse_y:
        raise DataValueError(
            "y",
            f'null="{null.name}" fits each response, so y cannot be sparse; make the columns in '
            "question dense",
        )


def _require_testable(fit: RidgeFit) -> None:
    engine.require_testable(fit.working.with_terms(fit.terms[1:]).fitted(), fit.terms[:1], [])
    survey = fit.survey
    for j in fit.responses[np.ptp(survey.ranges["y"][:, fit.responses], axis=0) == 0].tolist():
        with fit.working.outcome.refusing(j):
            where = survey.encodings["y"].where(j)
            raise DataValueError("y", f"{where} is constant, so it has no shape to judge")


def _evidence(part: FitOfSome, place: int, null: str, tolerance: float) -> Evidence:
    """One response's. Its statistic is the squared distance, and it has no λ."""
    fitted = part.fitted
    target = Variable("x", 0, fitted)
    found = shapes.evidence_of(Curve(fitted, place, target, {}), null, tolerance)
    start, end = (target.label(one) for one in (found.start, found.end))
    own = slice(place, place + 1)
    return Evidence(
        responses=fitted.responses[own],
        log_pvalue=np.array([found.log_pvalue]),
        best=np.zeros(1, np.intp),
        log_pvalues=np.array([[found.log_pvalue]]),
        zscores=np.array([[found.zscore]]),
        statistics=found.distance.estimate[None] ** 2,
        lams=np.zeros((1, 1)),
        dfs=np.full((1, 1), np.nan),
        components=[target.name],
        noise_var=part.fields["noise_var"][own],
        explained=part.fields["explained"][own],
        sketch_size=part.model.terms[0].sketch_size,
        carriers=np.array([f"{target.name} from {start} to {end}"], object),
        shape=np.array([fitted.curve.family.shape]),
        dispersion=part.fields["noise_var"][own],
        distance=found.distance.table,
    )


async def test(
    survey: Survey,
    null: Hypothesis,
    curve: Term,
    family: Family,
    noise_var: float | None,
    options: TestOptions,
    rng: Seed,
) -> engine.Tested:
    base = base_of(survey, 0)
    terms = (curve, *term_lists.smooth_null_terms(survey, null, rng))
    y = await outcome(survey, family, noise_var=noise_var)
    errors, y = await settled(options.errors, y, base, terms)
    y = replace(y, asks_shape=True)
    request = engine.FitRequest(base, terms, survey.responses, "reml", require=_require_testable)
    parts = await request.parts(y, errors)
    fit = engine.kernel_ridge_fit(y, errors, parts)
    evidence = [
        _evidence(part.fit, place, null.name, options.tolerance)
        for part in parts
        for place, response in enumerate(part.fit.fitted.responses.tolist())
        if response not in y.refusals
    ]
    return engine.Tested(TestResults(evidence), lambda: fit, None, errors.name)
