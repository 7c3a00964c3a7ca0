"""Report each figure beside its target, and compare with a saved baseline.

Seconds on a shared machine mean little, so figures are ratios within one run. A missed target
is reported; only a regression against a baseline fails the run.
"""

import json
import os
import platform
import re
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from threadpoolctl import threadpool_limits

from rpkrr._ext import loops

#: How much worse than its baseline a figure may be.
TOLERANCE = 1.3
FIGURES = {}


@dataclass(frozen=True)
class Figure:
    value: float
    more_is_better: bool
    target: float | None
    detail: str

    def falls_short_of(self, mark, tolerance=1.0):
        return (
            self.value * tolerance < mark if self.more_is_better else self.value > mark * tolerance
        )

    @property
    def verdict(self):
        if not self.target:
            return ""
        met = "MISSED" if self.falls_short_of(self.target) else "met"
        return f"{'>=' if self.more_is_better else '<='} {self.target:g}, {met}"


def pytest_addoption(parser):
    parser.addoption("--save-baseline", type=Path, help="write the figures to this file")
    parser.addoption("--check-baseline", type=Path, help="fail on a regression against this file")
    parser.addoption("--write-docs", action="store_true", help="update README.md's table")


def pytest_configure(config):
    path = config.getoption("--check-baseline")
    if path and not path.exists():
        raise pytest.UsageError(f"there is no baseline at {path}; run `make bench-save` first")


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2):
        yield


@pytest.fixture
def record(request):
    path = request.config.getoption("--check-baseline")
    baseline = json.loads(path.read_text()) if path else {}

    def add(name, value, detail="", *, least=None, most=None):
        figure = FIGURES[name] = Figure(value, most is None, least or most, detail)
        if name in baseline and figure.falls_short_of(baseline[name], TOLERANCE):
            pytest.fail(f"{name} regressed from {baseline[name]:.3g} to {value:.3g}")

    return add


def public(name):
    path = Path(os.environ.get("RPKRR_DATA") or "data") / name
    if not path.exists():
        pytest.skip(f"{name} is not in the folder that RPKRR_DATA names")
    return pd.read_csv(path)


def both(own, peer):
    return f"{own:.3g} s, {peer:.3g} s"


@pytest.fixture
def race(benchmark):
    """Time our call and its peers in turn, and return the best time of each, ours first.

    Before every call, and outside its time, `draw` makes its arguments anew.
    """

    def run(draw, ours, *peers, rounds=5):
        times = [[] for _ in peers]

        def others():
            for peer, seconds in zip(peers, times, strict=True):
                arguments = draw()
                start = time.perf_counter()
                peer(*arguments)
                seconds.append(time.perf_counter() - start)
            time.sleep(0.3)  # Idle BLAS threads spin for a moment.
            return tuple(draw()), {}

        benchmark.pedantic(ours, setup=others, rounds=rounds, warmup_rounds=1)
        return [benchmark.stats["min"], *map(min, times)]

    return run


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured by `make bench` on two threads of {model[1] if model else platform.machine()} "
        f"({os.cpu_count()} cores, {loops.selected()}),\nwith NumPy {np.__version__} and SciPy "
        f"{scipy.__version__}. Two times are those of the call and of what it is compared with."
    )


def write_table(page):
    """Update the rows between the page's two markers. Those of another machine are dropped."""
    start, end = "<!-- figures -->", "<!-- end of figures -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(start)
    old, _, after = rest.partition(end)
    kept = re.findall(r"^\| (.*) \|$", old, re.MULTILINE) if machine() in old else []
    rows = {"Work": "Work | Figure | Detail | Target", "---": "--- | --- | --- | ---"}
    rows |= {row.partition(" | ")[0]: row for row in kept}
    for name, one in FIGURES.items():
        rows[name] = f"{name} | {one.value:.3g} | {one.detail} | {one.verdict}"
    table = "".join(f"| {row} |\n" for row in rows.values())
    page.write_text(f"{before}{start}\n{machine()}\n\n{table}{end}{after}", encoding="utf-8")


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("figures beside targets")
    for name, figure in FIGURES.items():
        terminalreporter.line(f"{name:62}{figure.value:8.3g}  {figure.verdict:16}{figure.detail}")
    if config.getoption("--write-docs"):
        write_table(Path(__file__).with_name("README.md"))
    if path := config.getoption("--save-baseline"):
        path.parent.mkdir(parents=True, exist_ok=True)
        saved = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(saved | {k: v.value for k, v in FIGURES.items()}, indent=1))
