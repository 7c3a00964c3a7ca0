import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from rpkrr._ext import loops

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot warns once 20 are open, which would fail whichever test came next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=loops.available())
def isa(request):
    """Run the test on every vector path that this processor has."""
    before = loops.selected()
    loops.select(request.param)
    yield request.param
    loops.select(before)


@pytest.fixture
def public_data():
    """Find a public data file under RPKRR_DATA, or skip."""

    def find(name):
        path = Path(os.environ.get("RPKRR_DATA") or "data") / name
        if not path.exists():
            pytest.skip(f"{name} is not in the folder that RPKRR_DATA names")
        return path

    return find


def pytest_make_parametrize_id(val):
    """Name kernels and options by their text, unless it holds an address."""
    text = str(val)
    return text if len(text) < 60 and "0x" not in text else None


def pytest_collection_finish():
    """Else each full collection of garbage would walk all the libraries that the tests import."""
    gc.freeze()
