"""Size and power with 5 to 50 events in several columns, under the Gaussian family."""

import itertools

import numpy as np

import rpkrr

from . import designs
from .calibration import N, rate_cells
from .common import batches, generator

#: For each number of events, how much likelier the alternative makes one in a corner of x.
RARE = {5: 30.0, 15: 8.0, 50: 3.5}


def _pvalues(task):
    case, batch, k, ratio = task
    x, y = designs.rare_events(generator("rare", *task), N, k, *case, ratio)
    tests = [
        rpkrr.distance_test(x, y, null=null, errors="iid", rng=batch)
        for null in ("constant", "linear")
    ]
    return np.array([one.pvalue for one in tests])


def _line(settings, case):
    design, columns, events, counts = case
    found = []
    for ratio, replications in ((1.0, 10_000), (RARE[events], 500)):
        sizes = batches(settings.replications(replications), 500)
        tasks = [(case, i, k, ratio) for i, k in enumerate(sizes)]
        found.append(np.hstack(list(settings.map(_pvalues, tasks))))
    return ["counts" if counts else "0/1", events, f"{columns} {design}", *rate_cells(*found)]


def run(settings):
    cases = itertools.product(["uniform", "normal"], [2, 3], RARE, [False, True])
    header = ["y", "Events", "Columns", "At 0.05", "At 0.001", "Power"]
    settings.report("rare", header, (_line(settings, case) for case in cases))
