"""Programs written against a release keep working, and keep their numbers."""

import json
from pathlib import Path

import pinned
import pytest
from numpy.testing import assert_allclose

RECORDS = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]
CALLS = pinned.calls()
#: Defaults that name an automatic choice, which may improve.
AUTOMATIC = {("rpkrr.kernel_ridge", "lam"), ("rpkrr.sklearn.SketchedKernelRidge", "lam")}


@pytest.mark.parametrize("record", RECORDS, ids=range(len(RECORDS)))
def test_released_calls_are_still_accepted(record):
    today = pinned.interface()
    assert set(record["interface"]) <= set(today)
    for path, released in record["interface"].items():
        if released is None:
            continue
        current = {name: (kind, default) for name, kind, default in today[path]}
        for place, (name, kind, default) in enumerate(released):
            now_kind, now_default = current.pop(name)
            assert now_kind == kind, (path, name)
            automatic = (path, name) in AUTOMATIC or now_default == "'auto'"
            assert now_default == default or automatic, (path, name)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert today[path][place][0] == name, (path, name)
        required = [name for name, (_, default) in current.items() if default is None]
        assert not required, path


@pytest.mark.parametrize(
    "name, released",
    [pytest.param(*item, id=item[0]) for one in RECORDS for item in one["numbers"].items()],
)
def test_released_numbers_stay(name, released):
    assert_allclose(pinned.numbers(*CALLS[name]), released, rtol=1e-6, atol=1e-10)
