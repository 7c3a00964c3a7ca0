"""The stored form of each public result and fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rpkrr._api.gram import SketchGram
from rpkrr._inference.distance import Distance
from rpkrr._results.additive import AdditiveFit, TableSource
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.independence import IndependenceResult
from rpkrr._results.tests import AdaptiveResult, DistanceResult
from rpkrr._runtime.warnings import collected
from rpkrr._stored.calls import CALL
from rpkrr._stored.forms import LIST, VALUE, Choice, Form, by_name, record
from rpkrr._stored.inputs import with_names, with_positions
from rpkrr._stored.predictors import PREDICTOR
from rpkrr.theory import EigenTail, Rates, Satisfiability

RESULT = Choice()

_FIT_KEYS = "n df noise_var explained family theta power errors max_lag coef coef_stderr coef_names"
_FIT_FORMS = {
    "omitted": VALUE.at("_omitted"),
    "likelihoods": VALUE.at("_likelihoods"),
    "predictor": PREDICTOR.at("_predictor"),
}
_ADDITIVE = record(
    AdditiveFit,
    _FIT_KEYS,
    table=by_name(LIST).at("_table"),
    source=record(TableSource, "library y covariates offset weights groups").at("_source"),
    random_sd=by_name(VALUE).at("_random_sd"),
    random_covariance=by_name(VALUE).at("_random_covariance"),
    log_pvalues=by_name(VALUE).at("_log_pvalues"),
    **_FIT_FORMS,
)


def _write_additive(fit: AdditiveFit) -> dict[str, Any]:
    call = CALL.write(fit._call)
    if call is not None:
        call["terms"] = with_names(call["terms"], fit._predictor.inputs)
    return _ADDITIVE.write(fit) | {"call": call}


def _read_additive(stored: dict[str, Any]) -> AdditiveFit:
    fit = _ADDITIVE.read(stored)
    call = stored["call"]
    if call is not None:
        call = call | {"terms": with_positions(call["terms"], fit._predictor.inputs)}
    return replace(fit, _call=CALL.read(call))


def _write_fit_of_test(fit: KernelRidgeFit | Callable[[], KernelRidgeFit]) -> dict[str, Any]:
    """A fit that has not yet been read is made here, and keeps its warnings for its reader."""
    with collected():
        return RESULT.write(fit() if callable(fit) else fit)


_TEST_KEYS = (
    "n null method errors tolerance statistic pvalue log_pvalue zscore lam df noise_var "
    "sketch_size component components lams log_pvalues"
)
_DISTANCE = record(Distance, "squares trace spread along dof unit least zscore undecided")
_TEST_FORMS = {
    "x_names": VALUE.at("_x_names"),
    "y_names": VALUE.at("_y_names"),
    "omitted": VALUE.at("_omitted"),
    "kernel": VALUE.at("_kernel"),
    "family": VALUE.at("_family"),
    "shape": VALUE.at("_shape"),
    "dispersion": VALUE.at("_dispersion"),
    "carriers": VALUE.at("_carriers"),
    "distance": _DISTANCE.at("_distance"),
    "fit": Form(_write_fit_of_test, RESULT.read).at("_fit"),
}

RESULT.add(
    "kernel ridge fit",
    KernelRidgeFit,
    f"{_FIT_KEYS} lam sketch_size gcv_lams gcv_scores",
    **_FIT_FORMS,
)
RESULT.add_form("additive fit", AdditiveFit, Form(_write_additive, _read_additive))
RESULT.add("distance test", DistanceResult, _TEST_KEYS, **_TEST_FORMS)
RESULT.add(
    "adaptive test",
    AdaptiveResult,
    f"{_TEST_KEYS} order orders statistics zscores sketch_sizes",
    **_TEST_FORMS,
)
RESULT.add("independence test", IndependenceResult, "log_pvalue component n")
RESULT.add("sketch gram", SketchGram, "SK2St SKSt SKy n")
RESULT.add("rates", Rates, "lam sketch_size rate")
RESULT.add("eigen tail", EigenTail, "count tail_sum eigenvalues")
RESULT.add("satisfiability", Satisfiability, "holds distortion constant count")
