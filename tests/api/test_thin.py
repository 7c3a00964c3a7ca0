"""The Python around the compiled steps is thin."""

import sys
from pathlib import Path

import pytest
import scipy.special

import rpkrr
from rpkrr._inference import alternative
from rpkrr._inference.error_models import independent, row_test


def package_calls(work):
    """Every frame of the package's Python counts: functions, properties and comprehensions."""
    folder, calls = str(Path(rpkrr.__file__).parent), []

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(folder):
            calls.append(frame.f_code.co_name)

    work()  # The first call in a process also fills some caches.
    before = sys.getprofile()
    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(before)
    return calls


@pytest.mark.parametrize("errors", ["auto", "iid"])
@pytest.mark.parametrize("law", ["uniform", "normal", "lognormal"])
@pytest.mark.parametrize("slope", [0, 0.2])
def test_one_column_of_a_thousand_rows_takes_at_most_300_calls(rng, errors, law, slope):
    x = getattr(rng, law)(size=1000)
    y = rng.normal(slope * x)
    calls = package_calls(lambda: rpkrr.distance_test(x, y, errors=errors).pvalue)
    assert "score_test" in calls
    assert len(calls) <= 300


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("errors", ["auto", "iid"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_one_compiled_call_goes_from_a_nulls_sums_to_its_pvalue(
    rng, monkeypatch, errors, family, rate
):
    """Rare events go on from the sandwich to the family's variance, and to the guard."""
    steps = []

    def noting(cls, name):
        def method(self, *given):
            steps.append(name)
            return getattr(cls, name)(self, *given)

        return type(cls.__name__, (cls,), {name: method})

    monkeypatch.setattr(alternative, "Tested", noting(alternative.Tested, "prepare"))
    monkeypatch.setattr(row_test, "RowTest", noting(row_test.RowTest, "run"))
    monkeypatch.setattr(independent, "PlainTest", noting(independent.PlainTest, "run"))
    x = rng.normal(size=2000)
    y = rng.random(2000) < rate * scipy.special.expit(2 * x)
    result = rpkrr.distance_test(x, y, family=family, errors=errors)
    assert result.pvalue < 0.01 and result.distance > 0
    # Copying a figure out is the only `prepare`, and finds nothing left to do.
    assert steps[0] == "run" and set(steps[1:]) == {"prepare"}
