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
from functools import partial
from pathlib import Path

import inputs
import numpy as np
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


def both(own, peer):
    return f"{own:.3g} s, {peer:.3g} s"


def by_law(measure):
    """The times that `measure(law)` returns, each as an array over the laws of x."""
    return np.transpose([measure(law) for law in inputs.LAWS])


@pytest.fixture
def compare(record):
    """Record a time over another if it has a `most`, and else how many times as fast it is.

    Of times `by_law`, the worst law's are recorded.
    """

    def add(name, own, other, *, least=None, most=None):
        owns, others = np.atleast_1d(own, other)
        worst = np.argmax(owns / others)
        ratio = float(owns[worst] / others[worst])
        law = f", {list(inputs.LAWS)[worst]}" if np.ndim(own) else ""
        detail = both(owns[worst], others[worst]) + law
        record(name, ratio if most else 1 / ratio, detail, least=least, most=most)

    return add


def iid_and_default(call):
    """A call as it is compared with a peer that takes the variance to be equal, and as it comes."""
    return partial(call, errors="iid"), call


@pytest.fixture
def against(compare):
    """Record the times of `iid_and_default` beside the peer's."""

    def add(work, peer_name, iid, default, peer, *, least, least_by_default=None):
        compare(f"{work}, iid: times {peer_name}", iid, peer, least=least)
        compare(f"{work}, default: times {peer_name}", default, peer, least=least_by_default)

    return add


@pytest.fixture
def race():
    """Time our call and its peers in turn, and return the best time of each, ours first.

    Before every call, and outside its time, `draw` makes its arguments anew. One more round than
    `rounds` is run, since the first warms up.
    """

    def seconds(draw, call):
        arguments = draw()
        start = time.perf_counter()
        call(*arguments)
        return time.perf_counter() - start

    def run(draw, ours, *peers, rounds=5):
        times = []
        for _ in range(rounds + 1):
            theirs = [seconds(draw, peer) for peer in peers]
            time.sleep(0.3)  # Idle BLAS threads spin for a moment.
            times.append([seconds(draw, ours), *theirs])
        return np.min(times, axis=0).tolist()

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
        terminalreporter.line(f"{name:72}{figure.value:8.3g}  {figure.verdict:16}{figure.detail}")
    if config.getoption("--write-docs"):
        write_table(Path(__file__).with_name("README.md"))
    if path := config.getoption("--save-baseline"):
        path.parent.mkdir(parents=True, exist_ok=True)
        saved = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(saved | {k: v.value for k, v in FIGURES.items()}, indent=1))
