"""The Python around the compiled steps is thin."""

import sys
from pathlib import Path

import pytest

import rpkrr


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
