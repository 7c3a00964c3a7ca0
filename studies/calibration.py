"""Size and power of both tests, under the constant and linear nulls, for each kind of noise."""

import itertools
from dataclasses import dataclass

import numpy as np

import rpkrr

from . import designs
from .common import batches, generator, read_beijing

N = 2000
CASES = list(itertools.product([rpkrr.distance_test, rpkrr.adaptive_test], ["constant", "linear"]))


@dataclass(frozen=True)
class Row:
    """Power is against `amplitude` times `designs.wave`."""

    noise: str
    design: str
    errors: str = "iid"
    amplitude: float = 0.11
    rho: float = 0.0
    x: np.ndarray | None = None

    def draw(self, rng, k):
        if self.errors == "hac":
            return self.x, designs.autoregressive(rng, len(self.x), k, self.rho), {}
        if self.errors == "cluster":
            return designs.clustered(rng, N, k)
        if self.noise in designs.NOISES:
            return designs.independent(rng, N, k, self.design, self.noise)
        return designs.unequal(rng, N, k)


def rows(beijing):
    for noise, design in itertools.product(designs.NOISES, ["uniform", "lognormal", "10 values"]):
        yield Row(noise, design)
    yield Row("Gaussian", "uniform", "robust")
    yield Row("sd 1 + abs(x)", "normal", "robust", 0.22)
    yield Row("50 clusters", "clustered", "cluster", 0.2)
    if beijing is not None:
        temperature = read_beijing(beijing)["TEMP"]
        yield Row("AR(1), ρ = 0.5", "`TEMP`", "hac", 0.065, 0.5, temperature)
        yield Row("AR(1), ρ = 0.96", "`TEMP`", "hac", 0.2, 0.96, temperature)


def _pvalues(task):
    row, batch, k, signal = task
    x, y, extra = row.draw(generator(row.noise, row.design, batch, signal), k)
    y = y + signal * row.amplitude * designs.wave(x)[:, None]
    options = {"errors": row.errors, "rng": batch, **extra}
    return np.array([test(x, y, null=null, **options).pvalue for test, null in CASES])


def rate_cells(null, alternative):
    """The sizes at 0.05 and 0.001, and the power at 0.05, from a row of p-values for each test."""
    return [
        " ".join(f"{rate:.{digits}f}" for rate in (p <= level).mean(axis=1))
        for p, level, digits in ((null, 0.05, 3), (null, 0.001, 4), (alternative, 0.05, 2))
    ]


def _line(settings, row):
    # The robust test on i.i.d. noise is here for its power, on the default row's data.
    nulls = 2000 if (row.noise, row.errors) == ("Gaussian", "robust") else 10_000
    sizes = batches(settings.replications(nulls), 250), batches(settings.replications(500), 125)
    tasks = [(row, i, k, signal) for signal in (0, 1) for i, k in enumerate(sizes[signal])]
    null, power = np.split(np.hstack(list(settings.map(_pvalues, tasks))), [sum(sizes[0])], axis=1)
    return [row.noise, row.design, row.errors, *rate_cells(null, power)]


def run(settings):
    header = ["Noise", "x", "`errors`", "At 0.05", "At 0.001", "Power"]
    settings.report("calibration", header, (_line(settings, row) for row in rows(settings.beijing)))
