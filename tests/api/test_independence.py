"""A p-value rests on neither the test's fit nor its warnings."""

import warnings

import numpy as np
import pytest

import rpkrr
from rpkrr._api import engine
from rpkrr._inference import diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")

CASES = ["iid", "robust", "cluster", "hac", "poisson", "given", "detail", "adaptive"]


def call(rng, case, n=600):
    x, z = rng.random((2, n))
    y = rng.poisson(np.exp(np.sin(50 * np.pi * x) if case == "detail" else np.sin(6 * x) / 4))
    options = {
        "iid": {"errors": "iid"},
        "robust": {"errors": "robust"},
        "cluster": {"errors": "cluster", "groups": np.arange(n) % 50},
        "hac": {"errors": "hac"},
        "poisson": {"family": "poisson"},
        "given": {"given": z},
    }.get(case, {})
    test = rpkrr.adaptive_test if case == "adaptive" else rpkrr.distance_test
    return lambda: test(x, y, **options)


@pytest.mark.parametrize(
    "case, n", [*((case, 600) for case in CASES), ("iid", 8192), ("robust", 8192)]
)
def test_a_fit_that_fails_leaves_the_pvalue_alone(monkeypatch, rng, case, n):
    def fail(*_):
        raise ArithmeticError("no fit")

    test = call(rng, case, n)
    expected = test().log_pvalue
    monkeypatch.setattr(engine.FitRequest, "parts", fail)
    result = test()
    assert result.log_pvalue == expected < np.log(0.05)
    with pytest.raises(ArithmeticError, match="no fit"):
        result.fit.predict([0.5])


@pytest.mark.parametrize("case, n", [*((case, 600) for case in CASES), ("detail", 10_000)])
def test_every_fault_at_once_leaves_the_pvalue_alone(monkeypatch, rng, case, n):
    def every_fault(regression, *_):
        return {j: list(diagnostics.Fault) for j in regression.responses.tolist()}

    test = call(rng, case, n)
    expected = test()
    monkeypatch.setattr(diagnostics, "faults", every_fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = test()
    texts = {f.value.format(responses="y", way_out="raise sketch_size") for f in diagnostics.Fault}
    assert {str(one.message) for one in caught} >= texts
    assert (result.log_pvalue, result.sketch_size) == (expected.log_pvalue, expected.sketch_size)
