"""Assemble the tests' public results from their evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rpkrr._inference.candidates import coefficients_of
from rpkrr._inference.evidence import Evidence
from rpkrr._model.regression import Regression
from rpkrr._passes.survey import Survey
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.pieces import Piece, best_for_each, joined, per_response
from rpkrr._results.tests import AdaptiveResult, DistanceResult


class Asked(NamedTuple):
    """The options that a result repeats."""

    null: str
    method: str
    errors: str


def evidence_piece(regression: Regression, evidence: Sequence[Evidence]) -> Piece:
    """The tests of some responses. Tables have a row for each candidate."""
    null, z = regression.null, np.concatenate([one.z for one in regression.spectra])
    best, each = np.array([one.best for one in evidence]), np.arange(len(evidence))
    # Only GCV gives each response candidates of its own.
    shared = all(one.candidates is evidence[0].candidates for one in evidence)
    lists = [evidence[0].candidates] if shared else [one.candidates for one in evidence]
    if shared:
        statistics = coefficients_of(lists[0], len(z)) @ z**2
    else:
        statistics = np.array([[c.value(z[:, i]) for c in one] for i, one in enumerate(lists)]).T
    winners = [one.candidates[one.best] for one in evidence]
    names, factors = [term.name for term in regression.tested], regression.residuals.weight_factors
    # As objects, since NumPy's text would copy each name for every response.
    components = np.array([[names[c.term] for c in one] for one in lists], object)

    tables = {
        "statistics": statistics / null.n,
        "zscores": np.array([one.zscores for one in evidence]).T,
        "lams": np.array([[c.lam for c in one] for one in lists]).T * factors,
        "log_pvalues": np.array([one.log_pvalues for one in evidence]).T,
        "components": components.T.repeat(len(each) // len(lists), axis=1),
    }
    chosen = {name: tables[name + "s"][best, each] for name in ("statistic", "zscore", "lam")}
    chosen["component"] = np.array([names[c.term] for c in winners])
    variance = null.rss / null.dof
    others = {
        "log_pvalue": np.array([one.log_pvalue for one in evidence]),
        "df": np.array([c.df for c in winners]),
        "noise_var": variance
        if regression.variance is None
        else np.full(len(each), regression.variance),
        "best": best,
        "sketch_size": np.full(len(each), regression.tested[0].sketch_size),
    }
    return Piece(regression.responses, tables | chosen | others)


def _test_fields(
    survey: Survey, tests: Sequence[Piece], fit: KernelRidgeFit | None, asked: Asked
) -> dict[str, Any]:
    """Where a response was tested on several sketches, its least p-value holds."""
    count = len(survey.rows.encodings["y"].codes)
    fields = joined(
        survey, best_for_each(tests, [one.fields["log_pvalue"] for one in tests], count)
    )
    pvalue = per_response(survey, np.exp(np.atleast_1d(fields["log_pvalue"])))
    fields.pop("best")
    return fields | {
        "pvalue": pvalue,
        "n": survey.n,
        **asked._asdict(),
        "fit": fit,
        "_x_names": () if fit else survey.rows.encodings["x"].labels,
        "_y_names": () if fit else survey.rows.encodings["y"].labels,
    }


def distance_result(
    survey: Survey, tests: Sequence[Piece], fit: KernelRidgeFit | None, asked: Asked
) -> DistanceResult:
    fields = _test_fields(survey, tests, fit, asked)
    del fields["statistics"], fields["zscores"]
    fields["sketch_size"] = fit.sketch_size if fit else int(np.nanmax(fields["sketch_size"]))
    return DistanceResult(**fields)


def adaptive_result(
    survey: Survey,
    tests: Sequence[Piece],
    fit: KernelRidgeFit | None,
    asked: Asked,
    orders: tuple[int, ...],
    sizes: tuple[int, ...],
) -> AdaptiveResult:
    def with_order(piece: Piece) -> Piece:
        best = piece.fields["best"]
        more = {"order": np.array(orders)[best], "sketch_size": np.array(sizes)[best]}
        return replace(piece, fields=piece.fields | more)

    fields = _test_fields(survey, list(map(with_order, tests)), fit, asked)
    return AdaptiveResult(**fields, orders=orders, sketch_sizes=sizes)
