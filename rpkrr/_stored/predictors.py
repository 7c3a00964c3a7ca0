"""The stored form of what predicts: the inputs, and a model for each set of responses.

A model's X is its basis, a column of ones and its linear terms. Each term holds its own rows of the
coefficients, and the model's "coef" holds the rest.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._inference.uncertainty import GroupInfluence, LevelNoise, Uncertainty
from rpkrr._input.encoding import Encoding
from rpkrr._results.digest import DataDigest, Marginal
from rpkrr._results.fitted_function import Absorbed, Crossing, FittedFunction, SparseRows
from rpkrr._results.linearised import Linearised
from rpkrr._results.prediction import Fitted, Predictor
from rpkrr._results.spread import Spread
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._runtime.types import Array
from rpkrr._stored.bases import DESIGN
from rpkrr._stored.families import FAMILY
from rpkrr._stored.forms import VALUE, Form, each, record
from rpkrr._stored.inputs import INPUT, with_names, with_positions
from rpkrr._terms.shaped import Shape

_INFLUENCE = record(GroupInfluence, "directions unfitted group precision")
_MARGINAL = record(Marginal, "argument column points shares ends labelled")
_TERM = record(
    StoredTerm,
    "name argument columns start centre coef_names occupied",
    contrasts=VALUE.at("coefficients"),
    shape=record(Shape, "order sign"),
)
_SPARSE = record(SparseRows, "values columns starts")
_FUNCTION = record(
    dict,
    "kernel origin null_coef to_coordinates aliases",
    family=FAMILY,
    design=DESIGN,
    uncertainty=record(
        Uncertainty,
        "covariance dof doubt for_bands",
        influence=each(_INFLUENCE),
        levels=record(LevelNoise, "variances dof start"),
    ),
    absorbed=record(
        Absorbed,
        "effects null_effects coordinates variances aliases changes shares",
        root=_SPARSE,
        crossing=record(Crossing, "weights arbitrary", cells=_SPARSE),
    ),
)
_FITTED = record(
    dict,
    "responses weighted has_offset library",
    terms=each(_TERM),
    sums=record(
        Linearised,
        "gram between random cross columns owners penalties dispersion sandwich dofs events n",
        functions=_SPARSE,
    ),
    spread=record(Spread, "quantiles coef"),
    digest=record(DataDigest, "quantiles covariates given means known", marginals=each(_MARGINAL)),
)


def _in_no_term(design: Design, terms: Sequence[StoredTerm]) -> Array:
    """Which functions of the basis no term owns, such as a covariate's or the null's."""
    free = np.ones(design.constant, bool)
    for term in terms:
        free[term.own] = False
    return np.flatnonzero(free)


def _write_model(fitted: Fitted) -> dict[str, Any]:
    stored = _FITTED.write(fitted) | _FUNCTION.write(fitted.curve)
    coef = fitted.curve.coef
    design = fitted.curve.design
    terms = fitted.terms or ()
    for term, stored_term in zip(terms, stored["terms"] or (), strict=True):
        stored_term["coef"] = coef[term.own]
    stored["coef"] = {
        "in_no_term": coef[_in_no_term(design, terms)],
        "intercept": coef[design.constant],
        "linear": coef[design.constant + 1 :],
    }
    return stored


def _read_model(stored: dict[str, Any], encodings: tuple[Encoding, ...]) -> Fitted:
    fitted = _FITTED.read(stored)
    function = _FUNCTION.read(stored)
    design = function["design"]
    terms = fitted["terms"] or ()
    if design.width != len(function["to_coordinates"]):
        raise ValueError("its terms and its coefficients differ in number")
    coef = np.empty((design.width, len(stored["responses"])))
    for term, stored_term in zip(terms, stored["terms"] or (), strict=True):
        coef[term.own] = stored_term["coef"]
    coef[_in_no_term(design, terms)] = stored["coef"]["in_no_term"]
    coef[design.constant] = stored["coef"]["intercept"]
    coef[design.constant + 1 :] = stored["coef"]["linear"]
    return Fitted(curve=FittedFunction(encodings=encodings, coef=coef, **function), **fitted)


def _write(predictor: Predictor) -> dict[str, Any]:
    inputs = predictor.inputs
    return {
        "inputs": each(INPUT).write(inputs.values()),
        "models": with_names([_write_model(part) for part in predictor.parts], inputs),
    }


def _read(stored: dict[str, Any]) -> Predictor:
    encodings = each(INPUT).read(stored["inputs"])
    inputs = {encoding.argument: encoding for encoding in encodings}
    models = with_positions(stored["models"], inputs)
    return Predictor(tuple(_read_model(model, encodings) for model in models))


PREDICTOR = Form(_write, _read)
